"""A smooth curve over time: a kernel-weighted mean of heights at knots ten years apart.

The slope between knots wanders about a drift. Given that drift and the `curve_roughness` the
heights are Gaussian, and whatever is read off the curve is linear in them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesmort.priors.prior import POSITIVE, Parameter, Prior, lognormal

Hyperparameters = Mapping[str, Any]

SPACING = 10
# These priors keep the curve falling. If it could turn, one level would have several delays.
PARAMETERS = {
    "curve_drift": Parameter.of(Prior("Normal", mu=-0.015, sigma=0.004)),
    "curve_roughness": Parameter.of(lognormal(0.005, 0.1), POSITIVE),
}
# The slope keeps this much of its departure from the drift, from one knot to the next.
_SLOPE_KEPT = 0.5
# The kernel's width, in knot spacings. A narrower kernel would make the curve ripple. The curve
# bends within three widths of its ends.
_WIDTH = 0.65
# The curve reaches this many years before and after the data.
_BEFORE, _AFTER = 60, 40
# Only lagging countries reach the curve before the data's first year. So that a few odd ones cannot
# shape it there, or set its future drift, it has a fixed drift and this share of the roughness.
_EARLY_DRIFT = -0.015
_EARLY_ROUGHNESS = 0.3


def knots_around(years: np.ndarray) -> np.ndarray:
    """Return the curve's knots, which reach beyond the years to leave room for delays."""
    return np.arange(years[0] - _BEFORE, years[-1] + _AFTER + SPACING, SPACING)


def basis(knots: np.ndarray, time: Any, xp: Any = np) -> Any:
    """Return each knot's weight (knot, ...) in the curve at the given times."""
    place = xp.clip((time - float(knots[0])) / SPACING, -3, len(knots) + 2)
    distance = place - np.arange(float(len(knots))).reshape(-1, *[1] * time.ndim)
    weights = xp.exp(distance**2 * (-0.5 / _WIDTH**2))
    return weights / weights.sum(0)


def curve_at(curve: np.ndarray, knots: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Evaluate the curve with heights (..., knot) at the times (..., country, year).

    It works through one year at a time, to save memory.
    """
    columns = [
        (np.moveaxis(basis(knots, times), 0, -1) * curve[..., None, :]).sum(-1)
        for times in np.moveaxis(time, -1, 0)
    ]
    return np.stack(columns, -1)


def continued(
    curve: np.ndarray, parameters: Hyperparameters, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the heights, followed by `count` more that are drawn from their prior."""
    values = list(np.moveaxis(curve, -1, 0))
    drift = parameters["curve_drift"]
    for _ in range(count):
        slope = drift + _SLOPE_KEPT * ((values[-1] - values[-2]) / SPACING - drift)
        values.append(values[-1] + SPACING * rng.normal(slope, parameters["curve_roughness"]))
    return np.stack(values, -1)


@dataclass(frozen=True, eq=False)
class FittedCurvePrior:
    """A normal prior from an earlier fit: `whitener @ (heights - start)` is standard normal."""

    knots: np.ndarray
    start: np.ndarray
    shifts: np.ndarray
    whitener: np.ndarray

    def rows(self, parameters: Hyperparameters, xp: Any = np) -> tuple[Any, Any]:
        """Return the whitening rows and the log normaliser, as `DriftingCurvePrior.rows` does."""
        return np.pad(self.whitener, [(0, 0), (0, 1)]), 0


@dataclass(frozen=True, eq=False)
class DriftingCurvePrior:
    """The prior of the heights, under which the curve's slope is an AR(1) about its drift.

    Attributes:
        start: Starting heights. The prior's mean height is within about 1 of theirs.
        shifts: Contrasts (contrast, country). Each, times `shift_spread` and a standard normal, is
            added to the countries' vertical shifts.
        first_year: The data's first year.
    """

    knots: np.ndarray
    start: np.ndarray
    shifts: np.ndarray
    first_year: int

    def rows(self, parameters: Hyperparameters, xp: Any = np) -> tuple[Any, Any]:
        """Return rows (..., row, knot + 1) and the prior's log normaliser.

        The rows times the vector [heights - start, -1] are standard normal.
        """
        drift, roughness = (parameters[name][..., None, None] for name in PARAMETERS)
        steps = self._steps
        size = len(self.knots)
        line = steps @ self.knots
        fixed = np.column_stack([steps, _EARLY_DRIFT * line * self._early - steps @ self.start])
        per_drift = np.outer(line * ~self._early, np.arange(size + 1) == size)
        level = np.zeros_like(fixed)
        level[0, :size] = 1 / size
        normaliser = (1 - size) * xp.log(parameters["curve_roughness"])
        return (fixed + drift * per_drift) / roughness + level, normaliser

    def heights(self, parameters: Hyperparameters, noise: Any, xp: Any = np) -> Any:
        """Return the heights that `rows` whitens to the standard normal `noise`."""
        level = np.arange(len(self.knots)) == 0
        inverse = np.linalg.inv(self._steps + level[:, None] / len(level))
        spreads = 1.0 * level + 1.0 * ~level * parameters["curve_roughness"]
        return self.start + inverse @ (spreads * (self.rows(parameters, xp)[0][:, -1] + noise))

    @property
    def _early(self) -> np.ndarray:
        return self.knots <= self.first_year

    @cached_property
    def _steps(self) -> np.ndarray:
        """The matrix from heights to the slopes' innovations. Row 0 is left free for the level."""
        slopes = np.diff(np.eye(len(self.knots)), axis=0) / SPACING
        first = np.sqrt(1 - _SLOPE_KEPT**2) * slopes[0]
        steps = np.vstack([0 * first, first, slopes[1:] - _SLOPE_KEPT * slopes[:-1]])
        return steps / np.where(self._early, _EARLY_ROUGHNESS, 1)[:, None]


CurvePrior = FittedCurvePrior | DriftingCurvePrior
