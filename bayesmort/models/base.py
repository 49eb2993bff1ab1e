"""What every model does: build, fit and draw from its prior."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.data.draws import generator, on_grid
from bayesmort.data.limits import MOST_DRAWS, check_draws_size
from bayesmort.data.mortality import (
    MortalityData,
    count_bounds,
)
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm, pytensor
from bayesmort.errors import ConvergenceWarning, check_count
from bayesmort.inference import pymc_engine
from bayesmort.inference.laplace.hyperparameters import Coordinates
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.run import Run, Settings
from bayesmort.models import averaging, record, shock_option
from bayesmort.models.preparation import Preparation
from bayesmort.priors.builder import Builder, double_precision
from bayesmort.priors.prior import Parameter, Prior
from bayesmort.progress import quiet, step
from bayesmort.results.estimate import Estimate
from bayesmort.results.fit import Fit
from bayesmort.results.forecaster import Predictor, submodel_name
from bayesmort.terms.base import ForecastRequest, Term
from bayesmort.terms.bilinear.period import Period
from bayesmort.terms.shocks import shock_curves

Sample = Callable[[MortalityData, Settings, np.random.SeedSequence], Run]


class Model(Preparation):
    """An immutable description, with no data in it.

    Unless it is joint, a model that is given several populations fits each on its own.
    """

    @abstractmethod
    def declare(self, builder: Builder) -> None:
        """Add the variables and the likelihood to the builder's PyMC model."""

    @abstractmethod
    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        """The link of the rates in the given years."""

    @abstractmethod
    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        """The draws, with whatever moves through time continued into the future."""

    @abstractmethod
    def mle(self, data: MortalityData) -> Estimate:
        """The classical estimate."""

    def surface(self, draws: xr.Dataset) -> Predictor:
        """`predictor` for those draws, with whatever all years share done once."""
        return partial(self.predictor, draws)

    def with_aftermath(self, paths: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        """What `extend` gave, with the last year's shock carried on.

        It is drawn after all else, so that forecasts under different views share their other draws.
        """
        view = request.aftermath or self.aftermath
        if not view or "shock" not in paths:
            return paths
        return paths.assign(view.extend(paths["shock"], request))

    def build(self, data: MortalityData) -> "pm.Model":
        """The PyMC model. Separately fitted populations become sub-models, as in `male::k`."""
        return self._build(self._prepared(self._covered(data)))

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
            target_accept: Where the sampler starts; it raises this itself after divergences.
            cores: How many processors to use; by default all.
            progress: Whether to show progress.
            engine: "auto" is the model's own method. "pymc" runs `pm.sample` on `build(data)`:
                it makes no approximation, is far slower, and needs a `tune` of about 1000.
        """
        settings = Settings(draws, chains, tune, target_accept, cores, progress, engine)
        return self._fit(self._prepared(self._reviewed(data)), settings, seed)

    def sample_prior(
        self, data: MortalityData, draws: int = 500, seed: int | None = None
    ) -> xr.Dataset:
        """Prior draws of the parameters, the `rate`, and `deaths` at the data's exposures."""
        from bayesmort.inference.nuts.density import as_dataset

        check_count("draws", draws, 1, MOST_DRAWS)
        data, rng, samples = self._prepared(data), generator(seed), []
        for own, part in self._separately(data):
            model = own._builder(part).model
            variables = [*model.basic_RVs, *model.deterministics]
            with step("Drawing from the prior"):
                values = pm.draw(
                    variables, draws, rng, mode=pytensor.compile.Mode(linker="py", optimizer=None)
                )
            named = {
                variable.name: value[None] if draws > 1 else value[None, None]
                for variable, value in zip(variables, values, strict=True)
            }
            samples.append(as_dataset(model, named))
        prior = self._gathered(samples, data)
        # A model whose fit has other variables than its PyMC model says what its predictor is.
        predictor = (
            prior["predictor"] if "predictor" in prior else self.predictor(prior, data.years)
        )
        rates = self.observation.rate(on_grid(predictor, data))
        if "deaths" in prior:
            prior["deaths"] = prior["deaths"].where(count_bounds(data)[0].notnull())
        return prior.assign(rate=rates)

    def priors_in_posterior(self, data: MortalityData) -> dict[str, Prior]:
        """By their names in the posterior, the priors that `parameters` may call otherwise."""
        return {}

    def with_covariates(self, covariates: Mapping[str, Any]) -> "Model":
        """The same model, with further values of its covariates."""
        raise ValueError(f"{self.name} has no covariates. Leave covariates out.")

    def left_out(self, draws: xr.Dataset, data: MortalityData) -> tuple[np.ndarray, ...] | None:
        """For a model with a latent value in each cell: the predictor's mean and standard
        deviation given the other cells' deaths, (chain, draw, ..., age, year).

        `draws` holds the fit's constant data too.
        """
        return None

    def model_of_deaths(self, data: MortalityData) -> "pm.Model | None":
        """The PyMC model of a fit's deaths, if `build` gives one from the fit's own data."""
        years = {one.years for part in self._arrangements(data) for one in part}
        # Otherwise the posterior has shock years that a sub-model lacks.
        return self._build(self._prepared(data)) if len(years) == 1 else None

    @property
    def method(self) -> str:
        """How `fit` works, with any approximation named."""
        return "exact NUTS"

    def _build(
        self, data: MortalityData, name: str = "", parent: "pm.Model | None" = None
    ) -> "pm.Model":
        parts = self._separately(data)
        if len(parts) == 1:
            ((own, whole),) = parts
            return own._builder(whole, name, parent).model
        with pm.Model(name, model=parent) as model:
            for own, part in parts:
                own._builder(part, submodel_name(part), model)
        return model

    def _values_in_a_draw(self, data: MortalityData) -> int:
        """About as many as the posterior holds; by default, one for each cell."""
        return self._subject(data).deaths.size

    def _subject(self, data: MortalityData) -> MortalityData:
        """The populations that a fit is about."""
        return data

    def _known(self, data: MortalityData) -> xr.Dataset:
        """A fit's constant data."""
        chances = shock_option.labelled(self.shocks, data)
        each = [
            own._constants(Observations.of(part)) for own, part in self._separately(data, chances)
        ]
        known = data.exposure.to_dataset().assign(self._gathered(each, data).data_vars)
        if self.shocks:
            return known.assign(shock_probability=chances)
        shock_option.warn_of_an_outlying_end(data, self.observation)
        return known

    def _constants(self, observations: Observations) -> xr.Dataset:
        """What else a separate fit takes from its data, and a forecast needs again."""
        return xr.Dataset()

    def _fit(
        self, data: MortalityData, settings: Settings, seed: int | None, one: Sample | None = None
    ) -> Fit:
        """`one` samples a separately fitted part, in place of `_sample`."""
        check_draws_size("The fit", settings.chains, settings.draws, self._values_in_a_draw(data))
        seeds = np.random.SeedSequence(record.chosen_seed(seed))
        known, subject = self._known(data), self._subject(data)
        with quiet(not settings.progress), step("Fitting"):
            run = (
                self._sample_parts(data, settings, seeds, one)
                if one
                else self._sample_all(data, settings, seeds)
            )
        method = pymc_engine.METHOD if settings.engine == "pymc" else self.method
        if self.shocks == "auto":
            method = f"two stages: shock years, then {method.removeprefix('exact ')} given them"
        chances = known.get("shock_probability")
        if self.shocks and any(len(part) > 1 for part in self._arrangements(data, chances)):
            method += "; averaged over the doubtful shock years"
        idata = record.as_tree(run, subject, known, method, seeds)
        fit = Fit(self, subject, idata, run.diagnostics)
        if not fit.diagnostics.ok:
            warnings.warn(str(fit.diagnostics), ConvergenceWarning, stacklevel=3)
        return fit

    def _sample_all(
        self, data: MortalityData, settings: Settings, seeds: np.random.SeedSequence
    ) -> Run:
        return self._sample_parts(data, settings, seeds)

    def _sample_parts(
        self,
        data: MortalityData,
        settings: Settings,
        seeds: np.random.SeedSequence,
        one: Sample | None = None,
    ) -> Run:
        def given(part: MortalityData, years: tuple[int, ...], *arguments: Any) -> Run:
            own = self._given_shocks(years)
            usual = own._sample_plainly if settings.engine == "pymc" else own._sample
            return (one or usual)(part, *arguments)

        parts = self._parts(data)
        each = zip(parts, self._arrangements(data), seeds.spawn(len(parts)), strict=True)
        runs = [
            averaging.averaged(partial(given, part), arrangements, settings, seed)
            for part, arrangements, seed in each
        ]
        posteriors, statistics, diagnostics = zip(*runs, strict=True)
        known = diagnostics[0] if len(parts) == 1 else None
        return Run(self._gathered(posteriors, data), self._gathered(statistics, data), known)

    def _sample(self, data: MortalityData, settings: Settings, seed: np.random.SeedSequence) -> Run:
        from bayesmort.inference.nuts.density import Density
        from bayesmort.inference.nuts.sampler import sample

        return sample(Density(self._builder(data, tuned=True)), settings, seed)

    def _sample_plainly(
        self, data: MortalityData, settings: Settings, seed: np.random.SeedSequence
    ) -> Run:
        return pymc_engine.sample(self._build(data), settings, seed)

    def _extended(
        self, draws: xr.Dataset, terms: Sequence[Term], request: ForecastRequest
    ) -> xr.Dataset:
        """The draws with the terms' indices, and any shocks, continued."""
        periods = [term.dynamics for term in terms if isinstance(term, Period)]
        if request.drift_years and not any(index.drift and index.d == 1 for index in periods):
            raise ValueError(
                "drift_years needs a period index with drift and one difference, and this model "
                "has none. Leave drift_years out."
            )
        ordinary = replace(
            request, observations=shock_curves.as_missing(draws, request.observations)
        )
        moved = {k: v for term in terms for k, v in term.extend(draws, ordinary).items()}
        moved |= shock_curves.extend(draws, request)
        return draws.drop_dims(["year", "cohort"], errors="ignore").assign(moved)

    @double_precision()
    def _builder(
        self,
        data: MortalityData,
        name: str = "",
        parent: "pm.Model | None" = None,
        tuned: bool = False,
        declare: Callable[[Builder], object] | None = None,
    ) -> Builder:
        with pm.Model(name, model=parent), threadpool_limits(1), step("Building the model"):
            builder = Builder(Observations.of(data), dict(self.priors), tuned)
            (declare or self.declare)(builder)
        return builder

    def _hyperparameters(self, parameters: Mapping[str, Parameter]) -> HyperPosterior:
        """Scalar parameters, with the user's priors."""
        return HyperPosterior(Coordinates.of_scalars(parameters, dict(self.priors)))
