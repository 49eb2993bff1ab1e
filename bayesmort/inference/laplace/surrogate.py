"""A stand-in for the hyperparameters' likelihood that costs nothing to evaluate.

It has the true gradient and curvature at the mode. But a scale's likelihood is far from normal in
its logarithm: data bound it from above, and are silent once it falls below the noise. So each is
treated as one variance beside that noise, whose likelihood is normal in the inverse cube root of
their sum (Wilson and Hilferty 1931).
"""

from typing import NamedTuple

import numpy as np

from bayesmort.inference.laplace.hyperparameters import Coordinates

_GRID = np.linspace(-8, 8, 641)
_SWEEPS = 30


class Derivatives(NamedTuple):
    """Of the log evidence, in the priors' normal scores.

    Attributes:
        information: Its negative curvature.
        signal: For a scale, the part of the gradient that is owed to the squares of the fitted
            values which it governs. For any other hyperparameter, zero.
    """

    gradient: np.ndarray
    information: np.ndarray
    signal: np.ndarray


class Surrogate:
    def __init__(self, coordinates: Coordinates, point: np.ndarray, found: Derivatives) -> None:
        self._point, self._found = point, found
        values = coordinates.values(point + _GRID[:, None])
        # For each coordinate, what the likelihood is normal in: 0 at the point, with a slope of 1.
        self._axes = np.tile(_GRID, (len(point), 1))
        for name, places in coordinates.places.items():
            for i, scales in zip(places.flat, values[name].reshape(len(_GRID), -1).T, strict=True):
                if found.signal[i] > 0:
                    ratios = (scales / scales[len(_GRID) // 2]) ** 2
                    slope = np.gradient(ratios, _GRID)[len(_GRID) // 2]
                    # The scale's share of the sum.
                    share = np.clip(found.information[i, i] / (found.signal[i] * slope), 1e-6, 1)
                    # It governs many values, and those that the data see best set the shape. If
                    # their shares fall off geometrically, this is the one that counts.
                    share = 2 * share / (1 + share)
                    self._axes[i] = (
                        3 * (1 - (1 + share * (ratios - 1)) ** (-1 / 3)) / (share * slope)
                    )

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """At points (draw, coordinate), less its value at the mode."""
        moved = np.transpose([self._along(i, scores) for i, scores in enumerate(points.T)])
        return ((self._found.gradient - moved @ self._found.information / 2) * moved).sum(1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """From its posterior: each is the end of a Metropolis chain of its own."""
        gradient, information, _ = self._found
        precision = information + np.eye(len(gradient))
        noise = rng.standard_normal((len(gradient), count))
        points = self._point[:, None] + np.linalg.solve(np.linalg.cholesky(precision).T, noise)
        moved = np.array([self._along(i, scores) for i, scores in enumerate(points)])
        for i in np.tile(np.arange(len(gradient)), _SWEEPS):
            fresh = points[i] + rng.normal(0, 2 / np.sqrt(precision[i, i]), count)
            step = self._along(i, fresh) - moved[i]
            rise = step * (gradient[i] - information[i] @ moved - information[i, i] * step / 2)
            taken = rng.exponential(size=count) > (fresh**2 - points[i] ** 2) / 2 - rise
            points[i, taken], moved[i] = fresh[taken], moved[i] + step * taken
        return points.T

    def _along(self, i: int, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores - self._point[i], _GRID, self._axes[i])
