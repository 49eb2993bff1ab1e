"""A cheap surrogate for the hyperparameters' likelihood, which proposes importance draws.

Its logarithm is gᵀ t - tᵀ H t / 2, with the true gradient g and information H at the mode. For most
hyperparameters t is the distance from the mode in normal scores. But a scale's likelihood is far
from normal there: data bound it from above, and say nothing once it falls below the noise. Data
see a total variance x, which is the sum of the noise's and those of all scales with similar
effects, and their likelihood is nearly normal in its inverse cube root (Wilson and Hilferty 1931).
So, with x equal to 1 at the mode, a scale has

    t = (the change of its variance) 3 (1 - x^(-1/3)) / (x - 1)

Far from the mode that likelihood falls too slowly. Importance weights that are interpolated from a
few points seldom see so far, and yet the largest scales set the width of a forecast. So each tail
of the most uncertain scale is corrected by one exact value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates

# The distances from the mode, in normal scores, at which the scales are tabulated.
_GRID = np.linspace(-8, 8, 641)
_CENTRE = len(_GRID) // 2
_SWEEPS = 30
# A heavy-tailed prior's quantiles may be infinite at the end of the grid.
_LARGEST_RATIO = 1e6
# A scale is left out of another's total variance if it has less than this share of it.
_SMALLEST_SHARE = 0.05
# The noise keeps this share of each total variance.
_LEAST_NOISE = 1e-6
# The tails are corrected at these quantiles, if the scale differs by this factor between them.
_TAILS = 0.1, 0.99
_WIDE = 4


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
        is_scale = derivatives.signal > 0
        # On the grid, each scale's ratio to its value at the point.
        self._ratios = np.ones((len(point), len(_GRID)))
        values = coordinates.values(point + _GRID[:, None])
        for name, places in coordinates.places.items():
            for i, scales in zip(places.flat, values[name].reshape(len(_GRID), -1).T, strict=True):
                if is_scale[i]:
                    self._ratios[i] = np.minimum(scales / scales[_CENTRE], _LARGEST_RATIO)
        growth = self._ratios**2 - 1
        rise = growth[:, _CENTRE + 1] - growth[:, _CENTRE - 1]
        slopes = np.where(is_scale, rise / (2 * _GRID[_CENTRE + 1]), 1)
        # On the grid, each coordinate's change. It is 0 at the point, with a slope of 1.
        self._changes = np.where(is_scale[:, None], growth / slopes[:, None], _GRID)
        # The total variances are 1 + effects @ changes.
        self._effects = _shares(derivatives, slopes) * slopes
        # On the grid, what each coordinate adds to the log-likelihood.
        self._corrections = np.zeros_like(self._changes)

    def correct_tails(self, log_likelihoods: Callable[[np.ndarray], np.ndarray]) -> None:
        """Match the exact log-likelihoods, a function of points, in the widest scale's tails."""
        gradient, information, _ = self._derivatives
        t = _transformed(self._changes, 1 + self._effects.diagonal()[:, None] * self._changes)
        along_axes = (gradient[:, None] - information.diagonal()[:, None] * t / 2) * t
        density = special.softmax(along_axes - (self._point[:, None] + _GRID) ** 2 / 2, axis=1)
        ends = (density.cumsum(1)[..., None] > _TAILS).argmax(1)
        lowest, highest = np.take_along_axis(self._ratios, ends, 1).T
        widths = np.where((lowest < 1) & (highest > 1), highest / lowest, 0)
        if widths.max(initial=0) < _WIDE:
            return
        i = widths.argmax()
        points = np.tile(self._point, (3, 1))
        points[1:, i] += _GRID[ends[i]]
        at_point, *in_tails = log_likelihoods(points)
        for end, exact in zip(ends[i], in_tails, strict=True):
            error = exact - at_point - along_axes[i, end]
            # A correction upwards could outgrow the prior's fall, and leave no proper posterior.
            if -np.inf < error < 0:
                reach = (self._ratios[i] - 1) / (self._ratios[i, end] - 1)
                self._corrections[i] += error * reach.clip(0) ** 2

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """Return the log-likelihood at points (draw, coordinate), less its value at the mode."""
        gradient, information, _ = self._derivatives
        changes = self._at_points(self._changes, points.T)
        t = _transformed(changes, 1 + self._effects @ changes).T
        corrections = self._at_points(self._corrections, points.T).sum(0)
        return ((gradient - t @ information / 2) * t).sum(1) + corrections

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw points from the surrogate posterior, each by its own Metropolis-within-Gibbs run."""
        gradient, information, _ = self._derivatives
        precision = information + np.eye(len(gradient))
        noise = rng.standard_normal((len(gradient), count))
        points = self._point[:, None] + np.linalg.solve(np.linalg.cholesky(precision).T, noise)
        changes = self._at_points(self._changes, points)
        totals = 1 + self._effects @ changes
        t = _transformed(changes, totals)
        for i in np.tile(np.arange(len(gradient)), _SWEEPS):
            proposed = points[i] + rng.normal(0, 2 / np.sqrt(precision[i, i]), count)
            # The first of the rows that move is the coordinate's own.
            rows = np.append(i, np.setdiff1d(np.flatnonzero(self._effects[:, i]), i))
            moved = changes[rows]
            moved[0] = self._at(self._changes, i, proposed)
            growth = self._effects[rows, i, None] * (moved[0] - changes[i])
            step = _transformed(moved, totals[rows] + growth) - t[rows]
            slope = information[rows] @ t + information[np.ix_(rows, rows)] @ step / 2
            log_ratio = (step * (gradient[rows, None] - slope)).sum(0)
            log_ratio -= (proposed**2 - points[i] ** 2) / 2
            if self._corrections[i].any():
                log_ratio += self._at(self._corrections, i, proposed)
                log_ratio -= self._at(self._corrections, i, points[i])
            accepted = rng.exponential(size=count) > -log_ratio
            points[i] = np.where(accepted, proposed, points[i])
            changes[i] = np.where(accepted, moved[0], changes[i])
            totals[rows] += growth * accepted
            t[rows] += step * accepted
        return points.T

    def _at(self, tables: np.ndarray, i: int, scores: np.ndarray) -> np.ndarray:
        """Interpolate a coordinate's table. On an even grid that needs no search."""
        position = ((scores - self._point[i]) / _GRID[-1] + 1).clip(0, 2) * _CENTRE
        below = np.minimum(position.astype(int), len(_GRID) - 2)
        return tables[i][below] + (position - below) * np.diff(tables[i])[below]

    def _at_points(self, tables: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.array([self._at(tables, i, scores) for i, scores in enumerate(points)])


def _shares(derivatives: Derivatives, slopes: np.ndarray) -> np.ndarray:
    """Return, in each scale's row, the shares that all scales have of its total variance.

    `slopes` are those of the log variances in the normal scores.
    """
    _, information, signal = derivatives
    is_scale = signal > 0
    shares = np.zeros_like(information)
    np.divide(information, np.outer(signal, slopes), shares, where=np.outer(is_scale, is_scale))
    diagonal = np.eye(len(signal), dtype=bool)
    shares[(shares < _SMALLEST_SHARE) & ~diagonal | (shares < 0)] = 0
    shares /= np.maximum(shares.sum(1, keepdims=True), 1) + _LEAST_NOISE
    # A scale governs many values, and the best observed ones set the likelihood's shape. These are
    # their shares, if the values' shares fall off geometrically.
    return 2 * shares / (1 + shares.sum(1, keepdims=True))


def _transformed(changes: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return t, in a form that has no 0 / 0 where a total variance is 1."""
    root = np.cbrt(totals)
    return 3 * changes / (root * (1 + root + root * root))
