"""Counts that are known only to lie in a range, and rough values that can stand in for them."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

_STEPS, _SWEEPS, _SETTLED = 40, 3, 0.01
# Standard deviations in log rates: of the slope's change over a year of age, of a change from one
# age or period to the next, and of a population's departure from the rest.
_BEND, _CHANGE, _DEPARTURE = 0.01, 0.05, 0.5
# Below this age the slope changes fast.
_SCHOOL_AGE = 5


class Bounds(NamedTuple):
    """The smallest and the largest count of each cell. They are equal unless it is hidden."""

    least: np.ndarray
    most: np.ndarray

    @property
    def hidden(self) -> np.ndarray:
        return self.most > self.least

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Bounds":
        return Bounds(change(self.least), change(self.most))

    def ranges(self) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
        """For each length of range: its cells' positions, and their counts (cell, possibility)."""
        lengths = np.where(self.hidden, np.floor(self.most - self.least + 1e-9) + 1, 0)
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
    """By Newton's method, for smooth effects of age and year: common, and each population's."""
    least, most, exposure = np.frombuffer(packed).reshape(3, -1, *shape[-2:])
    ranges, deaths = list(Bounds(least, most).ranges()), (least + most) / 2
    penalties = _penalties(np.array(ages, float), shape[-1])
    effects = dict.fromkeys(penalties, np.zeros(()))
    log_rate = np.full(least.shape, np.log((deaths.sum() + 1) / (exposure.sum() + 1)))
    for _ in range(_STEPS):
        mean = exposure * np.exp(log_rate)
        weight = mean.copy()
        for cells, counts in ranges:
            logs = special.xlogy(counts, mean[cells][:, None]) - special.gammaln(counts + 1)
            chances = special.softmax(logs, -1)
            deaths[cells] = (chances * counts).sum(-1)
            weight[cells] -= (chances * (counts - deaths[cells][:, None]) ** 2).sum(-1)
        score, weight, moved = deaths - mean, np.maximum(weight, mean / 20), np.zeros(least.shape)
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


def _penalties(ages: np.ndarray, periods: int) -> dict[tuple[int, ...], np.ndarray]:
    """Each effect's prior precision, by the axes of (population, age, year) that it lacks."""
    gaps, by_age, by_year = np.diff(ages)[:, None], np.eye(len(ages)), np.eye(periods)
    slopes = np.diff(by_age, axis=0) / gaps
    bends = np.diff(slopes, axis=0) / np.sqrt(gaps[1:]) / _BEND
    bends[ages[:-2] < _SCHOOL_AGE] *= _BEND
    rises, changes = slopes * np.sqrt(gaps) / _CHANGE, np.diff(by_year, axis=0) / _CHANGE
    return {
        (0, 2): bends.T @ bends + by_age * 1e-6,
        (0, 1): changes.T @ changes + by_year / periods,
        (2,): rises.T @ rises + by_age / (len(ages) * _DEPARTURE**2),
        (1,): changes.T @ changes + by_year / _DEPARTURE**2,
    }
