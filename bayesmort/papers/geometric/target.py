"""One target's deaths as evidence of its difference from the group. Arrays are (age, year)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import optimize

from bayesmort.data.censored import Bounds
from bayesmort.data.observations import Observations
from bayesmort.inference.laplace.expansion import Expansion
from bayesmort.likelihoods.censoring import share_known
from bayesmort.likelihoods.families import NUMPY, Likelihood, Poisson
from bayesmort.papers.geometric import box_cox, differences
from bayesmort.papers.geometric.bumps import Geometry
from bayesmort.papers.geometric.search import search

_LARGEST_SHARE = 0.9
# With so many deaths, a cell's own rate and a first guess at it count equally.
_GUESS_WORTH = 30
# In log rates: what the units are where the counts cannot tell.
_USUAL_DIFFERENCE, _USUAL_RESIDUAL = 0.1, 0.03
_AGE_SPACING = 20
# Differences persist, so this many years count as one observation of their size.
_PERSISTENCE = 10
_STARTS = 4
_POISSON = Poisson()


@dataclass(frozen=True, eq=False)
class Counts(Poisson):
    """Deaths given the group's observed rates, with the difference as the predictor.

    The target's deaths are among the group's. Given those, their variance is Poisson's times one
    less the target's share, so each cell's log-likelihood has the inverse of that as its `weight`.
    """

    group_rate: np.ndarray
    weight: np.ndarray
    scale: str
    of_rates: Likelihood = _POISSON

    def censored(self, bounds: Bounds | None, exposure: np.ndarray) -> Likelihood:
        return replace(self, of_rates=_POISSON.censored(bounds, exposure))

    def log_rate(self, predictor: Any, xp: Any = NUMPY) -> Any:
        library = np if xp is NUMPY else xp
        return differences.log_rate(self.group_rate, predictor, self.scale, library)

    def elasticity(self, predictor: Any) -> Any:
        step = 1e-4 * self.group_rate
        return (self.log_rate(predictor + step) - self.log_rate(predictor - step)) / (2 * step)

    def log_density(self, deaths: Any, predictor: Any, exposure: Any, *, xp: Any = NUMPY) -> Any:
        log_rate = self.log_rate(predictor, xp)
        return self.of_rates.log_density(deaths, log_rate, exposure, xp=xp) * self.weight

    def score_and_weight(self, deaths: Any, *arguments: Any) -> tuple[Any, Any]:
        predictor, exposure = arguments
        score, weight = self.of_rates.score_and_weight(deaths, self.log_rate(predictor), exposure)
        slope = self.elasticity(predictor)
        return self.weight * score * slope, self.weight * weight * slope**2

    def draw(self, rng: np.random.Generator, predictor: Any, exposure: Any) -> np.ndarray:
        return super().draw(rng, self.log_rate(predictor), exposure)


class PseudoData(NamedTuple):
    """Normal observations of the differences, whose likelihood is the counts' near `at`."""

    values: np.ndarray
    precision: np.ndarray
    at: np.ndarray


class Units(NamedTuple):
    """difference = age_scale (trend + residual_size residual). The first two are columns."""

    age_scale: np.ndarray
    residual_size: np.ndarray
    box_cox_shift: float

    def residuals(self, difference: np.ndarray, trend: np.ndarray) -> np.ndarray:
        return (difference / self.age_scale - trend) / self.residual_size


class Target:
    def __init__(self, observations: Observations, group: Observations, scale: str) -> None:
        # Where the group has no deaths the target can have none, whatever its difference.
        self.seen = observations.observed & (group.deaths > 0)
        exposure = np.where(self.seen, group.exposure, np.inf)
        rate = np.where(
            self.seen, group.deaths / exposure, group.deaths.sum() / group.exposure.sum()
        )
        # A censored count reaches the group's only as far as it is known.
        share = observations.exposure / exposure * share_known(_POISSON, observations, np.log(rate))
        weight = self.seen / (1 - np.minimum(share, _LARGEST_SHARE))
        self.observations, self.likelihood = observations, Counts(rate, weight, scale)

    def expanded(self, at: np.ndarray, variance: np.ndarray) -> PseudoData:
        """Given the posterior mean and variance of each cell's difference."""
        own = self.likelihood
        by_period = replace(own, group_rate=own.group_rate.T, weight=own.weight.T)
        found = Expansion(self.observations, by_period, at.T, variance.T).quadratic({})
        score, precision = found.score[0].T, found.weight[0].T
        return PseudoData(at + score / np.where(self.seen, precision, 1), precision, at)

    def near(self, guess: np.ndarray | float = 0.0) -> PseudoData:
        """Expanded at a guess, or at its own difference where a cell has many deaths."""
        expected = self.observations.exposure * np.exp(self.likelihood.log_rate(guess))
        step = (
            np.log((self.observations.deaths + _GUESS_WORTH) / (expected + _GUESS_WORTH))
            * self.seen
        )
        return self.expanded(guess + step / self.likelihood.elasticity(guess), 0 * step)

    def sampling_error(self) -> np.ndarray:
        """The typical standard error of an observed difference at each age."""
        expected = self.observations.exposure * self.likelihood.group_rate
        # As in `differences.observed`, where half a death tames the logarithm of a small count.
        slope = self.likelihood.elasticity(0.0) * (
            expected + 0.5 * (self.likelihood.scale == "log")
        )
        variances = np.divide(
            expected, self.likelihood.weight * slope**2, out=0 * expected, where=self.seen
        )
        return np.sqrt(variances.sum(1) / np.maximum(self.seen.sum(1), 1))

    def units(self, geometry: Geometry) -> Units:
        """The sizes of the differences, and of what a least-squares trend leaves of them."""
        values, precision, _ = self.near()
        noise = 1 / np.where(self.seen, precision, np.nan)
        age_scale = self._size(values, noise, _USUAL_DIFFERENCE)
        weights = np.nan_to_num(
            1 / (noise / age_scale**2 + (_USUAL_RESIDUAL / _USUAL_DIFFERENCE) ** 2)
        )
        left = values - age_scale * search(geometry, values / age_scale, _STARTS, weights).surface
        size = self._size(left, noise, _USUAL_RESIDUAL)
        return Units(
            age_scale, size / age_scale, box_cox.shift_for(left * size / (size**2 + noise))
        )

    def _size(self, values: np.ndarray, noise: np.ndarray, usual: float) -> np.ndarray:
        """Their root mean square beyond the variance `noise`, as a smooth curve over age.

        It is the mode under Student's t, so that no one cell sets its own unit.
        """
        ages, seen = self.observations.ages, self.seen
        gaps = ages[:, None] / _AGE_SPACING - np.arange(ages[-1] // _AGE_SPACING + 2)
        basis = np.column_stack([np.ones(len(ages)), np.exp(-(gaps**2)) / 2])
        per_log_rate = np.ma.array(1 / self.likelihood.elasticity(0.0), mask=~seen).mean(1)
        known = seen.any(1)
        centre = usual * np.interp(ages, ages[known], per_log_rate.compressed())

        def size(coefficients: np.ndarray) -> np.ndarray:
            return (centre * np.exp(basis @ coefficients))[:, None]

        def loss(coefficients: np.ndarray) -> float:
            # With this factor it finds a normal sample's standard deviation.
            scale = 0.83 * np.sqrt(size(coefficients) ** 2 + noise)[seen]
            fit = scipy.stats.t.logpdf(values[seen], 4, 0, scale).sum()
            return coefficients @ coefficients / 2 - fit / min(_PERSISTENCE, seen.shape[1])

        return size(optimize.minimize(loss, np.zeros(basis.shape[1]), tol=1e-2).x)
