"""The PyMC model of the changes in one population's log rates."""

from dataclasses import dataclass

import numpy as np

from bayesmort.deferred import pm, pt
from bayesmort.errors import ConvergenceWarning, warn_the_caller
from bayesmort.inference.problem import Problem
from bayesmort.likelihoods.base import Likelihood
from bayesmort.papers.mortality_change import walks
from bayesmort.papers.mortality_change.start import Start, starting_values
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.curves import add_curve, add_roughness, stretched
from bayesmort.terms.assembly import graph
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

    Attributes:
        factors: The period terms, whose indices are the running sums of the paper's k.
        likelihood: The distribution of counts about latent rates, or of the observed changes.
    """

    factors: list[Period]
    likelihood: Likelihood
    shock: Shock

    def declare(self, builder: Builder) -> None:
        likelihood = self.likelihood
        ordinary = self.observations.without(self.shock.years)
        start = starting_values(self.factors, ordinary, likelihood.of_counts)
        builder.second_mode = start.second_mode
        if start.second_mode and builder.preconditioned:
            warn_the_caller(_SECOND_MODE, ConvergenceWarning)

        time = np.arange(len(ordinary.years))
        alpha, sigma = _add_age_curves(builder, start)
        mean = alpha[:, None] * constant(time)
        for i, term in enumerate(self.factors):
            mean += term.add(builder, start.initials[i], start.index_uncertainty(i, sigma))
        if not likelihood.of_counts:
            _observe_changes(builder, mean, sigma)
            return

        pairs = zip(self.factors, start.initials, strict=True)
        factors = (term.start(ordinary, initial) for term, initial in pairs)
        start_mean = sum(factors, np.outer(start.alpha, time))
        parameters = likelihood.add_parameters(builder)
        smoothed = walks.smooth(ordinary, likelihood, start_mean, np.maximum(start.sigma, 0.03))
        pseudo_data = walks.pseudo_data(ordinary, likelihood, smoothed, *parameters)
        log_rate = walks.add_walks(builder, "log_rate", mean, sigma, smoothed, *pseudo_data)
        predictor = graph.add_shock(builder, self.shock, log_rate, smoothed)
        likelihood.add(builder, predictor, parameters)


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
