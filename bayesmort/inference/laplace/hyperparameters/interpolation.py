"""Kriging of a smooth function from its values y at a few points.

The estimate at u is mean(y) + k(u)ᵀ (K + nugget I)⁻¹ (y - mean(y)), where the kernel k is a squared
exponential. Its length scale and the nugget maximise the likelihood over a small grid, so values
that are only noise give their mean.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.spatial.distance import cdist

from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates

# Squared length scales, in units of the mean squared distance between points.
_LENGTHS = (1.0, 4.0, 16.0)
_NUGGETS = 10.0 ** np.arange(-6, 3)

# A posterior is interpolated at many candidates. Few are kept, since a forecast factorises each.
_CANDIDATES = 12_000
_KEPT = 550
# Points whose log posterior is this far below the highest would only spoil the interpolation.
_FAR_BELOW = 12
# An interpolated log weight is trusted to exceed the largest exact one by no more than this.
_EXTRAPOLATION = 1.5
# Beyond this normal score, a prior's quantile may not be finite.
_FARTHEST = 8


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


def interpolated_draws(
    coordinates: Coordinates,
    points: np.ndarray,
    log_posterior: np.ndarray,
    weights: np.ndarray,
    proposal: Any,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Draw from a posterior whose log density is interpolated between importance-weighted points.

    `proposal` is a multivariate Student-t near the posterior. Returns the draws, their log weights,
    which are nearly equal, and the variance of the interpolation's errors.
    """
    known = log_posterior > log_posterior.max() - _FAR_BELOW
    count = known.sum()
    new = proposal.rvs(_CANDIDATES, rng).reshape(_CANDIDATES, -1)
    # Beyond the exact points the estimate can be far too high, and would make outlying draws.
    new = new[((new >= points[known].min(0)) & (new <= points[known].max(0))).all(1)]
    both = np.vstack([points[known], new])
    # A likelihood is often far smoother in a scale itself than in its normal score.
    values = coordinates.values(both.clip(-_FARTHEST, _FARTHEST)).values()
    features = np.hstack([both, *(one.reshape(len(both), -1) for one in values)])
    # Far from the points the estimate returns to this normal density, and not to a constant.
    normal = scipy.stats.multivariate_normal(proposal.loc, proposal.shape).logpdf(both)
    departures, error = interpolate(features, log_posterior[known] - normal[:count], weights[known])
    # Rejection sampling evens out the weights up to the largest exact one (rejection control).
    largest = (log_posterior - proposal.logpdf(points)).max()
    log_weights = (normal + departures)[count:] - proposal.logpdf(new) - largest
    kept = np.flatnonzero(rng.exponential(size=len(new)) > -log_weights)[:_KEPT]
    return new[kept], log_weights[kept].clip(0, _EXTRAPOLATION), error
