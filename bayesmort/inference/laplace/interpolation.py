"""Kriging of a smooth function from its values y at a few points.

The estimate at u is mean(y) + k(u)ᵀ (K + nugget I)⁻¹ (y - mean(y)), where the kernel k is a squared
exponential. Its length scale and the nugget maximise the likelihood over a small grid, so values
that are only noise give their mean.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

# Squared length scales, in units of the mean squared distance between points.
_LENGTHS = (1.0, 4.0, 16.0)
_NUGGETS = 10.0 ** np.arange(-6, 3)


class Interpolated(NamedTuple):
    """The estimate at each point, and the variance of the leave-one-out errors."""

    values: np.ndarray
    error: float


def interpolate(
    points: np.ndarray, observed: np.ndarray, importance: np.ndarray | None = None
) -> Interpolated:
    """Estimate the function at all points (point, coordinate) from its values at the first few.

    `importance` weighs those points in the variance of the errors.
    """
    count = len(observed)
    centred = observed - observed.mean()
    scaled = points / points.std(0)
    squares = cdist(scaled, scaled[:count], "sqeuclidean") / (2 * points.shape[1])

    def covariance(length: float, nugget: float) -> np.ndarray:
        return np.exp(-squares[:count] / length) + nugget * np.eye(count)

    def profile_deviance(kernel: tuple[float, float]) -> float:
        matrix = covariance(*kernel)
        sum_of_squares = centred @ np.linalg.solve(matrix, centred)
        return count * np.log(sum_of_squares + 1e-300) + np.linalg.slogdet(matrix)[1]

    length, nugget = min(product(_LENGTHS, _NUGGETS), key=profile_deviance)
    precision = np.linalg.inv(covariance(length, nugget))
    weights = precision @ centred
    errors = weights / precision.diagonal()
    values = observed.mean() + np.exp(-squares / length) @ weights
    return Interpolated(
        values, float(np.average(errors**2, weights=importance) * count / (count - 1))
    )
