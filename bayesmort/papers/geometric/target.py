"""One target's deaths as evidence of its difference from the group. Arrays are (age, year)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import optimize

from bayesmort.data.censored import Bounds
from bayesmort.data.observations import Observations
from bayesmort.inference.laplace.expansion import Expansion
from bayesmort.likelihoods.base import NUMPY, Likelihood
from bayesmort.likelihoods.censoring import information_share
from bayesmort.likelihoods.families import Poisson
from bayesmort.papers.geometric import box_cox, differences
from bayesmort.papers.geometric.bumps import Geometry
from bayesmort.papers.geometric.search import search

# The target's share of its group is capped, which keeps the weight of its likelihood finite.
_LARGEST_SHARE = 0.9
# In a cell with this many deaths, the crude rate and a first guess at it count equally.
_GUESS_WORTH = 30
# The prior centres of the two units, in log rates. They decide where the counts say little.
_TYPICAL_DIFFERENCE = 0.1
_TYPICAL_RESIDUAL = 0.03
_AGE_SPACING = 20
# Differences persist, so this many years count as one observation of their size.
_PERSISTENCE = 10
_STARTS = 4
_POISSON = Poisson()


@dataclass(frozen=True, eq=False)
class Counts(Poisson):
    """The likelihood of a target's deaths, with its difference from the group as the predictor.

    The target's deaths are among the group's. Given those, their variance is Poisson's times one
    less the target's share, so each cell's log-likelihood has the inverse of that as its `weight`.
    """

    group_rate: np.ndarray
    weight: np.ndarray
    scale: str
    of_log_rates: Likelihood = _POISSON

    def censored(self, bounds: Bounds | None, exposure: np.ndarray) -> Likelihood:
        return replace(self, of_log_rates=_POISSON.censored(bounds, exposure))

    def log_rate(self, predictor: Any, xp: Any = NUMPY) -> Any:
        library = np if xp is NUMPY else xp
        return differences.log_rate(self.group_rate, predictor, self.scale, library)

    def elasticity(self, predictor: Any) -> Any:
        """Return the derivative of the log rate with respect to the difference."""
        step = 1e-4 * self.group_rate
        return (self.log_rate(predictor + step) - self.log_rate(predictor - step)) / (2 * step)

    def log_density(self, deaths: Any, predictor: Any, exposure: Any, *, xp: Any = NUMPY) -> Any:
        log_rate = self.log_rate(predictor, xp)
        return self.of_log_rates.log_density(deaths, log_rate, exposure, xp=xp) * self.weight

    def score_and_weight(self, deaths: Any, *arguments: Any) -> tuple[Any, Any]:
        predictor, exposure = arguments
        score, weight = self.of_log_rates.score_and_weight(
            deaths, self.log_rate(predictor), exposure
        )
        slope = self.elasticity(predictor)
        return self.weight * score * slope, self.weight * weight * slope**2

    def draw(self, rng: np.random.Generator, predictor: Any, exposure: Any) -> np.ndarray:
        return super().draw(rng, self.log_rate(predictor), exposure)


class PseudoData(NamedTuple):
    """Normal observations of the differences, whose likelihood matches the counts' near `at`."""

    values: np.ndarray
    precision: np.ndarray
    at: np.ndarray


class Units(NamedTuple):
    """The scales in difference = age_scale (trend + residual_size residual).

    `age_scale` and `residual_size` have the shape (age, 1).
    """

    age_scale: np.ndarray
    residual_size: np.ndarray
    box_cox_shift: float

    def residuals(self, difference: np.ndarray, trend: np.ndarray) -> np.ndarray:
        return (difference / self.age_scale - trend) / self.residual_size


class Target:
    """One target's deaths, and their likelihood given its group's observed rates.

    Attributes:
        informative: Whether each cell says anything about the difference.
    """

    def __init__(self, observations: Observations, group: Observations, scale: str) -> None:
        # Where the group has no deaths the target can have none, whatever its difference.
        self.informative = observations.observed & (group.deaths > 0)
        exposure = np.where(self.informative, group.exposure, np.inf)
        rate = np.where(
            self.informative, group.deaths / exposure, group.deaths.sum() / group.exposure.sum()
        )
        # A censored count enters the group's total only with the share of it that is known.
        share = (
            observations.exposure
            / exposure
            * information_share(_POISSON, observations, np.log(rate))
        )
        weight = self.informative / (1 - np.minimum(share, _LARGEST_SHARE))
        self.observations = observations
        self.likelihood = Counts(rate, weight, scale)

    def expanded(self, at: np.ndarray, variance: np.ndarray) -> PseudoData:
        """Return the pseudo-data, given the posterior mean and variance of each difference."""
        counts = self.likelihood
        by_period = replace(counts, group_rate=counts.group_rate.T, weight=counts.weight.T)
        quadratic = Expansion(self.observations, by_period, at.T, variance.T).quadratic({})
        score = quadratic.score[0].T
        precision = quadratic.weight[0].T
        return PseudoData(at + score / np.where(self.informative, precision, 1), precision, at)

    def near(self, guess: np.ndarray | float = 0.0) -> PseudoData:
        """Return pseudo-data expanded at a guess, or near the crude value where deaths are many."""
        expected = self.observations.exposure * np.exp(self.likelihood.log_rate(guess))
        step = (
            np.log((self.observations.deaths + _GUESS_WORTH) / (expected + _GUESS_WORTH))
            * self.informative
        )
        return self.expanded(guess + step / self.likelihood.elasticity(guess), 0 * step)

    def sampling_error(self) -> np.ndarray:
        """Return the typical standard error of an observed difference at each age."""
        expected = self.observations.exposure * self.likelihood.group_rate
        # `differences.observed` adds half a death before it takes a logarithm.
        added_deaths = 0.5 if self.likelihood.scale == "log" else 0.0
        slope = self.likelihood.elasticity(0.0) * (expected + added_deaths)
        variances = np.divide(
            expected, self.likelihood.weight * slope**2, out=0 * expected, where=self.informative
        )
        return np.sqrt(variances.sum(1) / np.maximum(self.informative.sum(1), 1))

    def units(self, geometry: Geometry) -> Units:
        """Estimate the size of the differences, and of their residuals from a fitted trend."""
        values, precision, _ = self.near()
        noise = 1 / np.where(self.informative, precision, np.nan)
        age_scale = self._size(values, noise, _TYPICAL_DIFFERENCE)
        weights = np.nan_to_num(
            1 / (noise / age_scale**2 + (_TYPICAL_RESIDUAL / _TYPICAL_DIFFERENCE) ** 2)
        )
        trend = search(geometry, values / age_scale, _STARTS, weights).surface
        residuals = values - age_scale * trend
        size = self._size(residuals, noise, _TYPICAL_RESIDUAL)
        return Units(
            age_scale, size / age_scale, box_cox.shift_for(residuals * size / (size**2 + noise))
        )

    def _size(self, values: np.ndarray, noise: np.ndarray, typical: float) -> np.ndarray:
        """Return the values' root mean square net of the variance `noise`, smoothed over age.

        It is the posterior mode under Student's t, so that one extreme cell cannot dominate it.
        """
        ages = self.observations.ages
        informative = self.informative
        gaps = ages[:, None] / _AGE_SPACING - np.arange(ages[-1] // _AGE_SPACING + 2)
        basis = np.column_stack([np.ones(len(ages)), np.exp(-(gaps**2)) / 2])
        per_log_rate = np.ma.array(1 / self.likelihood.elasticity(0.0), mask=~informative).mean(1)
        has_data = informative.any(1)
        centre = typical * np.interp(ages, ages[has_data], per_log_rate.compressed())

        def size(coefficients: np.ndarray) -> np.ndarray:
            return (centre * np.exp(basis @ coefficients))[:, None]

        def loss(coefficients: np.ndarray) -> float:
            # With this factor, the Student-t estimate is a normal sample's standard deviation.
            scale = 0.83 * np.sqrt(size(coefficients) ** 2 + noise)[informative]
            fit = scipy.stats.t.logpdf(values[informative], 4, 0, scale).sum()
            return coefficients @ coefficients / 2 - fit / min(_PERSISTENCE, informative.shape[1])

        return size(optimize.minimize(loss, np.zeros(basis.shape[1]), tol=1e-2).x)
