"""A cheap surrogate for the hyperparameters' likelihood, which proposes importance draws.

Its logarithm is gᵀ t - tᵀ H t / 2, with the true gradient g and information H at the mode. For most
hyperparameters t is the distance from the mode in normal scores. But a scale's likelihood is far
from normal there: data bound it from above, and say nothing once it falls below the noise. So t is
then linear in the inverse cube root of the scale's variance plus the noise's, in which the
likelihood of a variance is nearly normal (Wilson and Hilferty 1931).

Far above the mode that likelihood falls too slowly. Importance weights that are interpolated from a
few points seldom see so far, and yet the largest scales set the width of a forecast. So the tail of
the most uncertain scale is corrected by one exact value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmort.inference.laplace.hyperparameters import Coordinates

# The distances from the mode, in normal scores, at which t is tabulated.
_GRID = np.linspace(-8, 8, 641)
_CENTRE = len(_GRID) // 2
_SWEEPS = 30
# A tail is corrected at this quantile, if the scale there is at least so many times the mode's.
_TAIL = 0.99
_LONG_TAIL = 3


class Derivatives(NamedTuple):
    """The derivatives of the log evidence in the priors' normal scores.

    Attributes:
        information: The negative Hessian, or an approximation to it.
        signal: For a scale, the part of the gradient that comes from the squares of the fitted
            values which it governs. For any other hyperparameter, zero.
    """

    gradient: np.ndarray
    information: np.ndarray
    signal: np.ndarray


class Surrogate:
    """The surrogate likelihood that has these derivatives at `point`."""

    def __init__(
        self, coordinates: Coordinates, point: np.ndarray, derivatives: Derivatives
    ) -> None:
        self._point = point
        self._derivatives = derivatives
        _, information, signal = derivatives
        # Each coordinate's t on the grid. It is 0 at the point, with a slope of 1.
        self._tables = np.tile(_GRID, (len(point), 1))
        # Each coordinate's ratio to its value at the point, if it is a scale.
        self._ratios = np.ones_like(self._tables)
        # What is added to the log-likelihood, for each coordinate.
        self._corrections = np.zeros_like(self._tables)
        values = coordinates.values(point + _GRID[:, None])
        for name, places in coordinates.places.items():
            for i, scales in zip(places.flat, values[name].reshape(len(_GRID), -1).T, strict=True):
                if signal[i] > 0:
                    self._ratios[i] = scales / scales[_CENTRE]
                    self._tables[i] = _wilson_hilferty(scales, information[i, i], signal[i])

    def correct_tail(self, log_likelihoods: Callable[[np.ndarray], np.ndarray]) -> None:
        """Match the exact log-likelihood, of points (draw, coordinate), far up the widest scale."""
        gradient, information, _ = self._derivatives
        t = self._tables
        along_axes = (gradient[:, None] - information.diagonal()[:, None] * t / 2) * t
        density = special.softmax(along_axes - (self._point[:, None] + _GRID) ** 2 / 2, axis=1)
        ends = (density.cumsum(1) > _TAIL).argmax(1)
        ratios = self._ratios[np.arange(len(ends)), ends]
        if ratios.max(initial=0) < _LONG_TAIL:
            return
        i = ratios.argmax()
        points = np.array([self._point, self._point])
        points[1, i] += _GRID[ends[i]]
        (error,) = np.diff(log_likelihoods(points)) - along_axes[i, ends[i]]
        # A correction upwards would outgrow the prior's fall, and leave no proper posterior.
        if -np.inf < error < 0:
            self._corrections[i] = error * ((self._ratios[i] - 1).clip(0) / (ratios[i] - 1)) ** 2

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """Return the log-likelihood at points (draw, coordinate), less its value at the mode."""
        gradient, information, _ = self._derivatives
        t = np.transpose([self._transformed(i, scores) for i, scores in enumerate(points.T)])
        corrections = sum(self._correction(i, scores) for i, scores in enumerate(points.T))
        return ((gradient - t @ information / 2) * t).sum(1) + corrections

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw points from the surrogate posterior, each by its own Metropolis-within-Gibbs run."""
        gradient, information, _ = self._derivatives
        precision = information + np.eye(len(gradient))
        noise = rng.standard_normal((len(gradient), count))
        points = self._point[:, None] + np.linalg.solve(np.linalg.cholesky(precision).T, noise)
        t = np.array([self._transformed(i, scores) for i, scores in enumerate(points)])
        for i in np.tile(np.arange(len(gradient)), _SWEEPS):
            proposed = points[i] + rng.normal(0, 2 / np.sqrt(precision[i, i]), count)
            step = self._transformed(i, proposed) - t[i]
            log_ratio = step * (gradient[i] - information[i] @ t - information[i, i] * step / 2)
            log_ratio -= (proposed**2 - points[i] ** 2) / 2
            if self._corrections[i].any():
                log_ratio += self._correction(i, proposed) - self._correction(i, points[i])
            accepted = rng.exponential(size=count) > -log_ratio
            points[i, accepted] = proposed[accepted]
            t[i] += step * accepted
        return points.T

    def _transformed(self, i: int, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores - self._point[i], _GRID, self._tables[i])

    def _correction(self, i: int, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores - self._point[i], _GRID, self._corrections[i])


def _wilson_hilferty(scales: np.ndarray, information: float, signal: float) -> np.ndarray:
    """Return a scale's t on the grid, from its values there."""
    ratios = (scales / scales[_CENTRE]) ** 2
    slope = np.gradient(ratios, _GRID)[_CENTRE]
    # The scale's variance as a share of the total with the noise's.
    share = np.clip(information / (signal * slope), 1e-6, 1)
    # A scale governs many values, and the best observed ones set the likelihood's shape. This is
    # their share, if the values' shares fall off geometrically.
    share = 2 * share / (1 + share)
    return 3 * (1 - (1 + share * (ratios - 1)) ** (-1 / 3)) / (share * slope)
