"""The paper's smoothing of the indices, and its least squares for their alignment.

A theta holds a country's scale, delay, stretch and shift. `free` marks those that are estimated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmort.errors import ConvergenceWarning, warn_the_caller

THETA = ("scale", "delay", "stretch", "shift")
NEUTRAL = np.array([1.0, 0, 1, 0])
_BOUNDS = np.array([[0.05, -200, 0.5, -np.inf], [20, 200, 2, np.inf]])
# The typical size of a change in each element of theta.
_UNITS = np.array([0.1, 3, 0.1, 3])
_BANDWIDTH = 3.0
_MOST_ROUNDS = 100


class Curve(NamedTuple):
    """A function of time, given by its values in some years."""

    years: np.ndarray
    values: np.ndarray

    @classmethod
    def without_gaps(cls, years: np.ndarray, values: np.ndarray) -> "Curve":
        """Return the curve through those values that are not NaN."""
        finite = np.isfinite(values)
        return cls(years[finite], values[finite])

    @property
    def middle(self) -> float:
        return self.years[[0, -1]].mean()

    def smoothed(self, years: np.ndarray | None = None) -> "Curve":
        """Smooth by local linear regression with a normal kernel, by default in the same years."""
        years = self.years if years is None else years
        gaps = self.years - years[:, None]
        weights = _kernel(self.years, years)
        centre = (weights * gaps).sum(1, keepdims=True)
        spread = (weights * (gaps - centre) ** 2).sum(1, keepdims=True) + 1e-9
        return Curve(years, (weights * (1 - centre * (gaps - centre) / spread)) @ self.values)


def curve_time(years: np.ndarray, middle: float, theta: np.ndarray) -> np.ndarray:
    """Return the times on the common curve that correspond to a country's years."""
    return middle - theta[1] + (years - middle) / theta[2]


def align(
    index: Curve, curve: Curve, free: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """Return the theta that best aligns an index with the curve, by the paper's equation 10.

    Only years that fall on the curve count. The default start is the best delay on its own.
    """

    def full_theta(values: np.ndarray) -> np.ndarray:
        theta = NEUTRAL.copy()
        theta[free] = values
        return theta

    def misfit(theta: np.ndarray) -> np.ndarray:
        time = curve_time(index.years, middle, theta)
        # Fading out over a year keeps the loss continuous as years leave the common region.
        inside = np.clip(np.minimum(time - curve.years[0], curve.years[-1] - time) + 1, 0, 1)
        residuals = index.values - theta[0] * np.interp(time, *curve) - theta[3]
        return residuals * np.sqrt(inside / max(inside.sum(), 1e-9)) + 1e3 * (inside.sum() < 3)

    middle = index.middle
    if start is None:
        delays = middle - np.linspace(curve.years[0], curve.years[-1], 200)
        start = min((np.array([1, d, 1, 0]) for d in delays), key=lambda x: (misfit(x) ** 2).sum())
    best = optimize.least_squares(
        lambda x: misfit(full_theta(x)),
        np.clip(start, *_BOUNDS)[free],
        bounds=_BOUNDS[:, free],
        x_scale=_UNITS[free],
    )
    return full_theta(best.x)


def alternate(indices: Sequence[Curve], free: np.ndarray) -> tuple[np.ndarray, list[Curve]]:
    """Align the countries and average them into a curve, in turn, until the thetas converge.

    Return the thetas, and the common curve at the start and after each round.
    """
    lengths = np.array([len(index.years) for index in indices])
    low, high = np.quantile(lengths, [0.25, 0.75], method="nearest")
    middling = [
        index for index, length in zip(indices, lengths, strict=True) if low <= length <= high
    ]
    curves = [_mean_curve(middling, np.tile(NEUTRAL, (len(middling), 1)))]
    thetas = np.array([align(index, curves[0], free) for index in indices])
    for _ in range(_MOST_ROUNDS):
        previous = thetas
        normalised = thetas.copy()
        normalised[:, ::2] /= thetas[:, ::2].mean(0)
        normalised[:, 1::2] -= thetas[:, 1::2].mean(0)
        curves.append(_mean_curve(indices, normalised))
        pairs = zip(indices, normalised, strict=True)
        thetas = np.array([align(index, curves[-1], free, start) for index, start in pairs])
        if np.median(np.abs(thetas - previous) / _UNITS, axis=0).max() < 0.01:
            return normalised, curves
    warn_the_caller(
        f"The alternation had not settled after {_MOST_ROUNDS} rounds. Nearly straight indices "
        "leave scale and stretch undetermined: name a reference, pass stretch=False, or use fit().",
        ConvergenceWarning,
    )
    return normalised, curves


def _mean_curve(indices: Sequence[Curve], thetas: np.ndarray) -> Curve:
    """Return the mean of the aligned indices, by the paper's equation 12.

    It is a ratio of two smooths, because not every country reaches every year.
    """
    pairs = list(zip(indices, thetas, strict=True))
    times = np.concatenate([curve_time(index.years, index.middle, theta) for index, theta in pairs])
    values = np.concatenate([index.values - theta[3] for index, theta in pairs])
    scales = np.concatenate([np.full(len(index.years), theta[0]) for index, theta in pairs])
    years = np.arange(np.floor(times.min()), times.max() + 1)
    return Curve(
        years, Curve(times, values).smoothed(years).values / (_kernel(times, years) @ scales)
    )


def _kernel(times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return normal kernel weights (at, time) that sum to one over the times."""
    squares = ((times - at[:, None]) / _BANDWIDTH) ** 2
    weights = np.exp((squares.min(1, keepdims=True) - squares) / 2)
    return weights / weights.sum(1, keepdims=True)
