"""The PyMC model of the changes in one population's log rates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmort.data.observations import Observations
from bayesmort.deferred import pm, pt
from bayesmort.errors import ConvergenceWarning, warn_the_caller
from bayesmort.inference.problem import Problem
from bayesmort.inference.run import Run, Settings
from bayesmort.likelihoods.base import Likelihood
from bayesmort.papers.mortality_change.start import Start, starting_values
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.curves import add_curve, add_roughness, stretched
from bayesmort.terms.bilinear.period import Period
from bayesmort.terms.shocks.shock import Shock

_SECOND_MODE = (
    "The posterior seems to have two modes: k2 can follow k in two ways, which fit about equally "
    "well. The chains may all stay in one, and R-hat would not show it. Name the extreme years in "
    'shocks, or use factors=1 or innovations="normal".'
)


@dataclass(frozen=True, eq=False)
class ChangeProblem(Problem):
    """A steady change at each age, plus factors, plus a random walk at each age.

    This is the paper's model of the observed rates. `counts.CountsProblem` makes them latent.

    Attributes:
        factors: The period terms, whose indices are the running sums of the paper's k.
        likelihood: The distribution of counts about latent rates, or of the observed changes.
    """

    factors: list[Period]
    likelihood: Likelihood
    shock: Shock

    def declare(self, builder: Builder) -> None:
        _observe_changes(builder, *self._add_mean(builder))

    def sample(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        if self._start.second_mode and settings.engine != "pymc":
            warn_the_caller(_SECOND_MODE, ConvergenceWarning)
        return super().sample(settings, seed)

    @cached_property
    def _ordinary(self) -> Observations:
        return self.observations.without(self.shock.years)

    @cached_property
    def _start(self) -> Start:
        return starting_values(self.factors, self._ordinary, self.likelihood.of_counts)

    def _add_mean(self, builder: Builder) -> tuple[Tensor, Tensor]:
        """Add the steady changes and the factors, and return their sum and the walks' scales."""
        start = self._start
        builder.second_mode = start.second_mode
        alpha, sigma = _add_age_curves(builder, start)
        mean = alpha[:, None] * constant(np.arange(len(self.observations.years)))
        for i, term in enumerate(self.factors):
            mean += term.add(builder, start.initials[i], start.index_uncertainty(i, sigma))
        return mean, sigma


def _add_age_curves(builder: Builder, start: Start) -> tuple[Tensor, Tensor]:
    """Add each age's steady change `alpha` and volatility `sigma`, both smooth over age."""
    positions = stretched(builder.observations.ages)
    step = builder.observations.step
    alpha = add_curve(
        "alpha",
        ("age",),
        positions,
        start=start.alpha,
        size=0.02 * step,
        roughness=add_roughness(builder, "alpha", ()),
        mean=(0, 0.05 * step),
    )
    log_sigma = add_curve(
        "log_sigma",
        ("age",),
        positions,
        start=np.full(len(positions), np.log(np.median(start.sigma) + 0.01)),
        size=1,
        roughness=add_roughness(builder, "sigma", ()),
        mean=(np.log(0.02 * np.sqrt(step)), 1),
    )
    return alpha, pm.Deterministic("sigma", pt.exp(log_sigma), dims="age")


def _observe_changes(builder: Builder, mean: Tensor, sigma: Tensor) -> None:
    """Add the paper's likelihood, in which the changes in the observed log rates are normal."""
    observations = builder.observations
    expected = mean[:, 1:] - mean[:, :-1]
    observed = np.log(observations.deaths / observations.exposure)
    builder.model.add_coord("change_year", observations.years[1:])
    dims = ("age", "change_year")
    pm.Normal("change", expected, sigma[:, None], observed=np.diff(observed), dims=dims)
    fitted = constant(observed)[:, 1:].set(observed[:, :-1] + expected)
    pm.Deterministic("log_rate", fitted, dims=("age", "year"))
