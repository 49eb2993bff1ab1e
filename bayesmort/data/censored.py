"""Censored counts, which are known only to lie in a range, and rough imputations of them."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmort.data.lowest_rates import lowest_rates

_NEWTON_STEPS = 40
# Each Newton step is solved by this many sweeps over the effects.
_SWEEPS = 3
_TOLERANCE = 0.01
# The prior standard deviation of a log rate's change from one age or period to the next.
_CHANGE = 0.05
# The prior standard deviation of a population's departure from the common log rates.
_DEPARTURE = 0.5
# `lowest_rates` gives infants the rate of small children. Theirs is about this many times as high.
_INFANT_FACTOR = 15


class Bounds(NamedTuple):
    """The smallest and the largest possible count of each cell, which are equal unless censored."""

    least: np.ndarray
    most: np.ndarray

    @property
    def censored(self) -> np.ndarray:
        return self.most > self.least

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Bounds":
        """Return the bounds with a function applied to both arrays."""
        return Bounds(change(self.least), change(self.most))

    def ranges(self) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
        """Yield (positions, counts) for the censored cells with each length of range.

        The counts are (cell, possible count).
        """
        lengths = np.where(self.censored, np.floor(self.most - self.least + 1e-9) + 1, 0)
        for length in np.unique(lengths[lengths > 0]):
            cells = np.nonzero(lengths == length)
            yield cells, self.least[cells][:, None] + np.arange(length)


def imputed_counts(bounds: Bounds, exposure: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Return the counts, with each censored one at its conditional mean under a rough, smooth fit.

    They serve where counts must be numbers: in starting values, the centres of priors, and sums.
    """
    return _imputed(bounds, exposure, ages)[0]


def imputation_variances(bounds: Bounds, exposure: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Return each count's variance about its imputed value, which is zero unless it is censored."""
    return _imputed(bounds, exposure, ages)[1]


def _imputed(bounds: Bounds, exposure: np.ndarray, ages: np.ndarray) -> np.ndarray:
    packed = np.array([*bounds, exposure], float)
    return _conditional_moments(packed.tobytes(), packed.shape, tuple(ages)).copy()


@lru_cache(maxsize=4)  # One fit asks many times for the same counts.
def _conditional_moments(
    packed: bytes, shape: tuple[int, ...], ages: tuple[int, ...]
) -> np.ndarray:
    """Fit a penalised Poisson model by Newton's method, and return the counts' moments.

    These are the mean and the variance of each count, given its range.

    The model has smooth effects of age and of year, both common and population-specific. They
    multiply a standard age pattern, which so gives the shape where all counts are censored.
    """
    least, most, exposure = np.frombuffer(packed).reshape(3, -1, *shape[-2:])
    ranges = list(Bounds(least, most).ranges())
    deaths = (least + most) / 2
    variance = np.zeros(least.shape)
    penalties = _penalties(np.array(ages, float), shape[-1])
    effects = dict.fromkeys(penalties, np.zeros(()))
    standard = _standard_pattern(np.array(ages))[:, None]
    level = (deaths.sum() + 1) / ((exposure * standard).sum() + 1)
    log_rate = np.log(standard * level) + np.zeros(least.shape)
    for _ in range(_NEWTON_STEPS):
        mean = exposure * np.exp(log_rate)
        for cells, counts in ranges:
            logs = special.xlogy(counts, mean[cells][:, None]) - special.gammaln(counts + 1)
            probabilities = special.softmax(logs, -1)
            deaths[cells] = (probabilities * counts).sum(-1)
            variance[cells] = (probabilities * (counts - deaths[cells][:, None]) ** 2).sum(-1)
        score = deaths - mean
        weight = np.maximum(mean - variance, 0)
        change = np.zeros(least.shape)
        for axes, penalty in [*penalties.items()] * _SWEEPS:
            gradient = score.sum(axes, keepdims=True)
            rows = len(gradient), -1, 1
            curvature = np.eye(len(penalty)) * weight.sum(axes, keepdims=True).reshape(rows)
            effect = (effects[axes] + np.zeros_like(gradient)).reshape(rows)
            step = np.linalg.solve(penalty + curvature, gradient.reshape(rows) - penalty @ effect)
            step = step.reshape(gradient.shape) / max(np.abs(step).max(), 1)
            effects[axes] = effects[axes] + step
            score = score - weight * step
            change = change + step
        log_rate += change
        if np.abs(change).max() < _TOLERANCE:
            break
    return np.reshape([deaths, variance], (2, *shape[1:]))


def _standard_pattern(ages: np.ndarray) -> np.ndarray:
    widths = np.append(np.diff(ages), 1)
    middles = ages + (widths - 1) / 2
    rates = np.sqrt(lowest_rates(middles, "female") * lowest_rates(middles, "male"))
    return rates * (1 + (ages == 0) * (_INFANT_FACTOR - 1) / widths)


def _penalties(ages: np.ndarray, periods: int) -> dict[tuple[int, ...], np.ndarray]:
    """Return each effect's prior precision, by the axes of (population, age, year) it lacks."""
    by_age = np.eye(len(ages))
    by_year = np.eye(periods)
    rises = np.diff(by_age, axis=0) / (_CHANGE * np.sqrt(np.diff(ages)[:, None]))
    rises[ages[:-1] == 0] *= _CHANGE  # Infant mortality is hardly tied to that of the next age.
    changes = np.diff(by_year, axis=0) / _CHANGE
    return {
        (0, 2): rises.T @ rises + by_age * 1e-4,
        (0, 1): changes.T @ changes + by_year / periods,
        (2,): rises.T @ rises + by_age / (len(ages) * _DEPARTURE**2),
        (1,): changes.T @ changes + by_year / _DEPARTURE**2,
    }
