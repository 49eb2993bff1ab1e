"""A smooth curve over time: a kernel-weighted mean of heights at knots ten years apart.

The slope between knots wanders about a drift. Given that drift and the `curve_roughness` the
heights are Gaussian, and whatever is read off the curve is linear in them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesmort.priors.prior import POSITIVE, Parameter, Prior, around

Hyperparameters = Mapping[str, Any]

SPACING = 10
# These keep the curve falling. Were it free to turn, a level would have several delays.
PARAMETERS = {
    "curve_drift": Parameter.of(Prior("Normal", mu=-0.015, sigma=0.004)),
    "curve_roughness": Parameter.of(around(0.005, 0.1), POSITIVE),
}
# The slope keeps this much of its departure from the drift, from one knot to the next.
_SLOPE_KEPT = 0.5
# In knots. A narrower kernel would ripple. Within three of its widths of the ends the curve bends.
_WIDTH = 0.65
_BEFORE, _AFTER = 60, 40
# Only laggards reach the curve before the data's first year. So that a few odd ones cannot shape
# it there, or set its future drift, it has a drift of its own and this share of the roughness.
_EARLY_DRIFT, _EARLY_ROUGHNESS = -0.015, 0.3


def knots_around(years: np.ndarray) -> np.ndarray:
    """With room for delays in both directions."""
    return np.arange(years[0] - _BEFORE, years[-1] + _AFTER + SPACING, SPACING)


def basis(knots: np.ndarray, time: Any, xp: Any = np) -> Any:
    """Each knot's share (knot, ...) in the curve at those times."""
    place = xp.clip((time - float(knots[0])) / SPACING, -3, len(knots) + 2)
    apart = place - np.arange(float(len(knots))).reshape(-1, *[1] * time.ndim)
    weights = xp.exp(apart**2 * (-0.5 / _WIDTH**2))
    return weights / weights.sum(0)


def curve_at(curve: np.ndarray, knots: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Heights (..., knot) read at times (..., country, year), a year at a time."""
    columns = [
        (np.moveaxis(basis(knots, one), 0, -1) * curve[..., None, :]).sum(-1)
        for one in np.moveaxis(time, -1, 0)
    ]
    return np.stack(columns, -1)


def continued(
    curve: np.ndarray, given: Hyperparameters, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The heights with so many more, drawn from their prior."""
    values, drift = list(np.moveaxis(curve, -1, 0)), given["curve_drift"]
    for _ in range(count):
        slope = drift + _SLOPE_KEPT * ((values[-1] - values[-2]) / SPACING - drift)
        values.append(values[-1] + SPACING * rng.normal(slope, given["curve_roughness"]))
    return np.stack(values, -1)


@dataclass(frozen=True, eq=False)
class Learnt:
    """A normal prior for the heights: `whitener @ (heights - start)` is standard normal."""

    knots: np.ndarray
    start: np.ndarray
    shifts: np.ndarray
    whitener: np.ndarray

    def rows(self, given: Hyperparameters, xp: Any = np) -> tuple[Any, Any]:
        """Rows (..., row, knot + 1) that whiten [heights - start, -1], and the log normaliser."""
        return np.pad(self.whitener, [(0, 0), (0, 1)]), 0


@dataclass(frozen=True, eq=False)
class Wandering:
    """The curve's own prior. Its mean height is within about 1 of that of `start`.

    Attributes:
        shifts: Rows over the countries. Each, times `shift_spread` and a standard normal, is added
            to their vertical shifts.
        first_year: Where the data begin.
    """

    knots: np.ndarray
    start: np.ndarray
    shifts: np.ndarray
    first_year: int

    def rows(self, given: Hyperparameters, xp: Any = np) -> tuple[Any, Any]:
        drift, roughness = (given[name][..., None, None] for name in PARAMETERS)
        steps, size = self._steps, len(self.knots)
        line = steps @ self.knots
        fixed = np.column_stack([steps, _EARLY_DRIFT * line * self._early - steps @ self.start])
        per_drift = np.outer(line * ~self._early, np.arange(size + 1) == size)
        level = np.zeros_like(fixed)
        level[0, :size] = 1 / size
        normaliser = (1 - size) * xp.log(given["curve_roughness"])
        return (fixed + drift * per_drift) / roughness + level, normaliser

    def heights(self, given: Hyperparameters, noise: Any, xp: Any = np) -> Any:
        """Those that `rows` whitens to `noise`."""
        level = np.arange(len(self.knots)) == 0
        inverse = np.linalg.inv(self._steps + level[:, None] / len(level))
        spreads = 1.0 * level + 1.0 * ~level * given["curve_roughness"]
        return self.start + inverse @ (spreads * (self.rows(given, xp)[0][:, -1] + noise))

    @property
    def _early(self) -> np.ndarray:
        return self.knots <= self.first_year

    @cached_property
    def _steps(self) -> np.ndarray:
        """From heights to the slopes' innovations, below a row that is left for the level."""
        slopes = np.diff(np.eye(len(self.knots)), axis=0) / SPACING
        first = np.sqrt(1 - _SLOPE_KEPT**2) * slopes[0]
        steps = np.vstack([0 * first, first, slopes[1:] - _SLOPE_KEPT * slopes[:-1]])
        return steps / np.where(self._early, _EARLY_ROUGHNESS, 1)[:, None]


CurvePrior = Learnt | Wandering
