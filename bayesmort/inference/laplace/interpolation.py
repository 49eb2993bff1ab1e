"""A smooth function between the few points at which it is known, by kriging."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

# The kernel's squared length scale, in mean squared distances, and the noise's share beside it.
_LENGTHS = (1.0, 4.0, 16.0)
_NUGGETS = 10.0 ** np.arange(-6, 3)


class Interpolated(NamedTuple):
    """`error` is the variance of the known values' errors, each left out in turn."""

    values: np.ndarray
    error: float


def interpolate(points: np.ndarray, known: np.ndarray) -> Interpolated:
    """At all points (point, coordinate), from the values at the first few.

    The kernel is the most likely of a few. Where those values are noise, the result is their mean.
    """
    count, gaps, scaled = len(known), known - known.mean(), points / points.std(0)
    squares = cdist(scaled, scaled[:count], "sqeuclidean") / (2 * points.shape[1])

    def covariance(length: float, nugget: float) -> np.ndarray:
        return np.exp(-squares[:count] / length) + nugget * np.eye(count)

    def deviance(kernel: tuple[float, float]) -> float:
        matrix = covariance(*kernel)
        size = gaps @ np.linalg.solve(matrix, gaps)
        return count * np.log(size + 1e-300) + np.linalg.slogdet(matrix)[1]

    length, nugget = min(product(_LENGTHS, _NUGGETS), key=deviance)
    precision = np.linalg.inv(covariance(length, nugget))
    weights = precision @ gaps
    left_out = weights / precision.diagonal()
    values = known.mean() + np.exp(-squares / length) @ weights
    return Interpolated(values, float(left_out @ left_out / (count - 1)))
