"""The base class of models: an immutable description that is compiled for data and fitted."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.age_sums import CELL_AGE, SINGLE_AGE
from bayesmort.data.draws import generator, in_chunks
from bayesmort.data.limits import MOST_DRAWS
from bayesmort.data.masks import count_bounds
from bayesmort.data.mortality import MortalityData, check_data
from bayesmort.data.refusals import refuse_causes, refuse_later
from bayesmort.data.review import drop_empty_ages, with_plausibility_notes
from bayesmort.deferred import pm
from bayesmort.display import as_html
from bayesmort.errors import check_choice, check_count
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.inference.run import Settings
from bayesmort.likelihoods.base import Likelihood
from bayesmort.models import shock_option
from bayesmort.models.fitting.plan import FitPlan, run_plan
from bayesmort.models.shock_option import Shocks
from bayesmort.priors.prior import Parameter, Prior
from bayesmort.results.cell_draws import CellDraws
from bayesmort.results.estimate import Estimate
from bayesmort.results.fit import Fit
from bayesmort.results.forecaster import Predictor
from bayesmort.spec import Spec
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.shocks.aftermath import Aftermath

Priors = Mapping[str, Prior] | tuple[tuple[str, Prior], ...]


class Model(Spec, ABC):
    """An immutable description of a mortality model, with no data in it.

    A subclass describes itself, compiles data into a `FitPlan`, and turns draws into a predictor
    for past and future years. Fitting, forecasts, life tables, LOO and saving follow from those.
    """

    name: str
    shocks: Shocks
    priors: Priors

    def __post_init__(self) -> None:
        self.set_fields(shocks=shock_option.canonical(self.shocks))
        parameters = self.parameters()
        priors = dict(self.priors or {})
        for name, prior in priors.items():
            check_choice("prior name", name, parameters)
            parameters[name].check(name, prior)
        self.set_fields(priors=tuple(sorted(priors.items())))

    # The description.

    @property
    @abstractmethod
    def observation(self) -> Likelihood:
        """The distribution of deaths, given the rates."""

    @property
    def method(self) -> str:
        """How `fit` samples the posterior, with any approximation named."""
        return "exact NUTS"

    @property
    def joint(self) -> bool:
        """Whether populations have parameters in common. If not, each is fitted separately."""
        return False

    @property
    def aftermath(self) -> Aftermath | None:
        """How a shock in the last year continues in forecasts, or None if it ends with the data."""
        return None

    @property
    def takes_later_counts(self) -> bool:
        """Whether the model describes single ages, and so can use what `data.extend` adds."""
        return False

    def check_later_counts(self, data: MortalityData) -> None:
        """Refuse data with later counts that the model cannot use."""
        if not self.takes_later_counts:
            refuse_later(data, self.name, "Fit bm.DynamicTrend(), which can")

    @property
    def takes_causes(self) -> bool:
        """Whether the model divides its rates among causes of death."""
        return False

    def check(self, data: MortalityData) -> None:
        """Refuse anything but data of a kind that the model can use."""
        check_data("data", data)
        self.check_later_counts(data)
        if not self.takes_causes:
            refuse_causes(data, self.name, "Fit bm.DynamicTrend(), which can")

    @abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters whose priors can be replaced through `priors`."""

    @abstractmethod
    def equations(self) -> list[str]:
        """Return the lines that define the predictor in a printed model."""

    @abstractmethod
    def constraints(self) -> list[str]:
        """Return the constraints that identify the parameters, in words."""

    def priors_in_posterior(self, data: MortalityData) -> dict[str, Prior]:
        """Return priors by their names in the posterior, where `parameters` may use others."""
        return {}

    # From data to a fit.

    def without_empty_ages(self, data: MortalityData) -> MortalityData:
        """Drop the youngest and oldest ages that the model cannot estimate for lack of data."""
        return drop_empty_ages(data)

    @abstractmethod
    def compile(self, data: MortalityData) -> FitPlan:
        """Check that the data suit the model, and set up the problems that are to be sampled."""

    def fit(
        self,
        data: MortalityData,
        seed: int | None = None,
        draws: int = Settings.draws,
        chains: int = Settings.chains,
        *,
        tune: int = Settings.tune,
        target_accept: float = Settings.target_accept,
        cores: int | None = None,
        progress: bool = True,
        engine: str = Settings.engine,
    ) -> Fit:
        """Sample the posterior, as `method` says. A poor fit raises a `ConvergenceWarning`.

        Args:
            seed: The same seed gives the same draws. If None, one is chosen and recorded.
            tune: Warm-up draws for each chain.
            target_accept: The sampler's first target, which it raises after divergences.
            cores: How many processors to use; by default all.
            progress: Whether to show progress.
            engine: "auto" is the model's own method. "pymc" runs `pm.sample` on `build(data)`:
                it makes no approximation, is far slower, and needs a `tune` of about 1000.
        """
        settings = Settings(draws, chains, tune, target_accept, cores, progress, engine)
        return run_plan(self, self.compile(reviewed_for(self, data)), settings, seed)

    def build(self, data: MortalityData) -> "pm.Model":
        """Return the PyMC model. Separately fitted populations are sub-models, as in `male::k`."""
        self.check(data)
        return self.compile(self.without_empty_ages(data)).build()

    def sample_prior(
        self, data: MortalityData, draws: int = 500, seed: int | None = None
    ) -> xr.Dataset:
        """Draw the parameters, the `rate`, and `deaths` at the data's exposures from the prior."""
        check_count("draws", draws, 1, MOST_DRAWS)
        self.check(data)
        plan = self.compile(data)
        rng = generator(seed)
        prior = plan.prior().draw(draws, rng)
        cells = CellDraws(self, plan.data)
        size = cells.values_per_draw
        rate = in_chunks(prior, size, lambda chunk: self.observation.rate(cells.predictor(chunk)))
        deaths = in_chunks(prior, size, lambda chunk: cells.deaths(chunk, rng), random=True)
        # The rates are by the data's age groups, so parameters by single age need another name.
        if CELL_AGE in prior.dims and SINGLE_AGE not in prior.dims:
            prior = prior.rename(age=SINGLE_AGE)
        counted = count_bounds(plan.data)[0].notnull()
        prior = prior.drop_dims(CELL_AGE, errors="ignore")
        return prior.assign(rate=rate, deaths=deaths.where(counted))

    def prior_of_fit(self, data: MortalityData, idata: xr.DataTree) -> JointPrior | None:
        """Return the prior of a fit with these data and draws, or None if they do not tell it."""
        return self.compile(data).prior()

    def mle(self, data: MortalityData) -> Estimate:
        """Return the classical estimate, if the model has one."""
        raise TypeError(f"{self.name} has no classical estimate, as it needs priors. Use fit().")

    # From draws to results.

    @abstractmethod
    def predictor(self, draws: xr.Dataset) -> Predictor:
        """Return a function from years to the draws' rates on the link scale, such as log m."""

    def single_age_predictor(self, draws: xr.Dataset) -> Predictor | None:
        """Return a function from years to log rates at single ages, from the data's first to 120.

        A model that describes only the data's age groups returns None.
        """
        return None

    def cause_shares(self, draws: xr.Dataset) -> Predictor | None:
        """Return a function from years to each cause's share, (chain, draw, cause, ..., age, year).

        A model that takes no causes returns None.
        """
        return None

    def without_shocks(self, draws: xr.Dataset) -> xr.Dataset:
        """Return a fit's draws without shocks, and without other effects that last for one year."""
        return draws.drop_vars("shock", errors="ignore")

    @abstractmethod
    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        """Return the draws, with each time-varying variable simulated over the future years."""

    def with_covariates(self, covariates: Mapping[str, Any]) -> "Model":
        """Return the same model, with further values of its covariates."""
        raise ValueError(f"{self.name} has no covariates. Leave covariates out.")

    def left_out(
        self, draws: xr.Dataset, data: MortalityData, constant_data: xr.Dataset
    ) -> tuple[np.ndarray, ...] | None:
        """Return the mean and standard deviation of each count's predictor, given all the others.

        Both are (chain, draw, ..., age, year). Only a model with a latent value for each count
        needs them for LOO; any other returns None.
        """
        return None

    def model_of_deaths(self, data: MortalityData) -> "pm.Model | None":
        """Return the PyMC model of a fit's deaths, if the fit's own data suffice to build one."""
        return None

    def __repr__(self) -> str:
        equations = [self.observation.equation, *self.equations()]
        if self.shocks:
            where = shock_option.in_words(self.shocks)
            equations.append(f"shock: an excess at each age in the years {where}; otherwise 0")
            if self.aftermath:
                equations.append(f"after a shock in the last year, {self.aftermath}")
        chosen = dict(self.priors)
        priors = [
            f"{name} ~ {chosen.get(name, parameter.default)}"
            for name, parameter in self.parameters().items()
        ]
        heading = "Priors"
        if any("unit" in line for line in priors):
            heading += " (a unit of an index moves a typical log rate by 1)"
        sections = {self.name: equations, heading: priors, "Constraints": self.constraints()}
        return "\n".join("\n  ".join([title, *body]) for title, body in sections.items())

    def _repr_html_(self) -> str:
        return as_html(repr(self))


def reviewed_for(model: Model, data: MortalityData) -> MortalityData:
    """Return the data at the ages that the model can estimate, and warn of implausible values."""
    model.check(data)
    return with_plausibility_notes(model.without_empty_ages(data))
