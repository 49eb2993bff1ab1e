"""Counts that are known only to lie in a range, and rough values that can stand in for them."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmort.data.lowest_rates import lowest_rates

_STEPS, _SWEEPS, _SETTLED = 40, 3, 0.01
# Standard deviations in log rates: of a change from one age or period to the next, and of a
# population's departure from the rest.
_CHANGE, _DEPARTURE = 0.05, 0.5
# Infants' rate over that of small children, which the lowest rates give them.
_INFANT_FACTOR = 15


class Bounds(NamedTuple):
    """The smallest and the largest count of each cell. They are equal unless it is hidden."""

    least: np.ndarray
    most: np.ndarray

    @property
    def censored(self) -> np.ndarray:
        return self.most > self.least

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Bounds":
        return Bounds(change(self.least), change(self.most))

    def ranges(self) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
        """For each length of range: its cells' positions, and their counts (cell, possibility)."""
        lengths = np.where(self.censored, np.floor(self.most - self.least + 1e-9) + 1, 0)
        for length in np.unique(lengths[lengths > 0]):
            cells = np.nonzero(lengths == length)
            yield cells, self.least[cells][:, None] + np.arange(length)


def stand_ins(bounds: Bounds, exposure: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The counts, with each hidden one at its mean within its range under a rough, smooth fit.

    They serve where counts must be numbers: in starting values, the centres of priors, and sums.
    """
    packed = np.array([*bounds, exposure], float)
    return _stand_ins(packed.tobytes(), packed.shape, tuple(ages)).copy()


@lru_cache(maxsize=4)  # A fit asks many times.
def _stand_ins(packed: bytes, shape: tuple[int, ...], ages: tuple[int, ...]) -> np.ndarray:
    """By Newton's method, for smooth effects of age and year: common, and each population's.

    They multiply a usual age pattern, which so gives the shape where all counts are hidden.
    """
    least, most, exposure = np.frombuffer(packed).reshape(3, -1, *shape[-2:])
    ranges, deaths = list(Bounds(least, most).ranges()), (least + most) / 2
    penalties = _penalties(np.array(ages, float), shape[-1])
    effects = dict.fromkeys(penalties, np.zeros(()))
    usual = _usual_pattern(np.array(ages))[:, None]
    level = (deaths.sum() + 1) / ((exposure * usual).sum() + 1)
    log_rate = np.log(usual * level) + np.zeros(least.shape)
    for _ in range(_STEPS):
        mean = exposure * np.exp(log_rate)
        weight = mean.copy()
        for cells, counts in ranges:
            logs = special.xlogy(counts, mean[cells][:, None]) - special.gammaln(counts + 1)
            chances = special.softmax(logs, -1)
            deaths[cells] = (chances * counts).sum(-1)
            weight[cells] -= (chances * (counts - deaths[cells][:, None]) ** 2).sum(-1)
        score, weight, moved = deaths - mean, np.maximum(weight, 0), np.zeros(least.shape)
        for summed, penalty in [*penalties.items()] * _SWEEPS:
            pull, firmness = (v.sum(summed, keepdims=True) for v in (score, weight))
            rows, eye = (len(pull), -1, 1), np.eye(len(penalty))
            slope = pull.reshape(rows) - penalty @ (effects[summed] + 0 * pull).reshape(rows)
            step = np.linalg.solve(penalty + eye * firmness.reshape(rows), slope)
            step = step.reshape(pull.shape) / max(np.abs(step).max(), 1)
            effects[summed] = effects[summed] + step
            score, moved = score - weight * step, moved + step
        log_rate += moved
        if np.abs(moved).max() < _SETTLED:
            break
    return deaths.reshape(shape[1:])


def _usual_pattern(ages: np.ndarray) -> np.ndarray:
    widths = np.append(np.diff(ages), 1)
    middles = ages + (widths - 1) / 2
    rates = np.sqrt(lowest_rates(middles, "female") * lowest_rates(middles, "male"))
    return rates * (1 + (ages == 0) * (_INFANT_FACTOR - 1) / widths)


def _penalties(ages: np.ndarray, periods: int) -> dict[tuple[int, ...], np.ndarray]:
    """Each effect's prior precision, by the axes of (population, age, year) that it lacks."""
    by_age, by_year = np.eye(len(ages)), np.eye(periods)
    rises = np.diff(by_age, axis=0) / (_CHANGE * np.sqrt(np.diff(ages)[:, None]))
    rises[ages[:-1] == 0] *= _CHANGE  # Infants go their own way.
    changes = np.diff(by_year, axis=0) / _CHANGE
    return {
        (0, 2): rises.T @ rises + by_age * 1e-4,
        (0, 1): changes.T @ changes + by_year / periods,
        (2,): rises.T @ rises + by_age / (len(ages) * _DEPARTURE**2),
        (1,): changes.T @ changes + by_year / _DEPARTURE**2,
    }
