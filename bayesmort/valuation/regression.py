"""Regressions of the paths' present values on features of those paths."""

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE

_MOST_FEATURES = 60
_MOST_BANDS = 12
_PATHS_FOR_A_FEATURE = 20
# A linear estimate that is more than this many standard deviations out gets a separate slope.
_LARGE_SURPRISE = 1.5


def in_bands(values: xr.DataArray) -> np.ndarray:
    """Return sums (path, population, band) over bands of neighbouring ages, ignoring NaN."""
    ordered = values.fillna(0).transpose(*SAMPLE, ..., "age").values
    ordered = ordered.reshape(ordered.shape[0] * ordered.shape[1], -1, ordered.shape[-1])
    count = np.clip(_MOST_FEATURES // ordered.shape[1], 1, min(_MOST_BANDS, ordered.shape[-1]))
    return np.add.reduceat(ordered, np.arange(count) * ordered.shape[-1] // count, -1, float)


def components(features: np.ndarray) -> np.ndarray:
    """Return the leading principal components (path, component), each of unit length."""
    flat = features.reshape(len(features), -1)
    centred = flat - flat.mean(0)
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    most = min(_MOST_FEATURES, len(flat) // _PATHS_FOR_A_FEATURE)
    return left[:, :most][:, sizes[:most] > 1e-9 * np.abs(flat).max()]


def explained_variance(values: np.ndarray, features: np.ndarray) -> float:
    """Return the variance that a linear regression explains, adjusted for degrees of freedom."""
    basis = components(features)
    centred = values - values.mean()
    freedom = max(len(values) - 1 - basis.shape[1], 1)
    unexplained = ((centred - basis @ (basis.T @ centred)) ** 2).sum() / freedom
    return max(float(centred @ centred / max(len(values) - 1, 1) - unexplained), 0)


def expected_given(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return each path's expected value given its features, whose components are `basis`.

    The first estimate is linear, as in an ensemble Kalman filter. It leaves each path out of its
    own regression, so that the path's future cannot leak in. A second regression gives large rises
    and large falls separate slopes, since values are convex and tails may be heavy. The slope of
    large rises is never below the central one, which matches a new fit by Laplace's method.
    """
    design = np.column_stack([np.ones(len(basis)), basis])
    centred = values - values.mean()
    solved = np.linalg.pinv(design.T @ design) @ design.T
    leverage = (design * solved.T).sum(1)
    residual = centred - design @ (solved @ centred)
    # The last term removes the bias that comes from leaving each path out of the mean.
    linear = centred - residual / (1 - leverage) + centred / (len(values) - 1)
    large = _LARGE_SURPRISE * linear.std()
    below = np.minimum(linear + large, 0)
    above = np.maximum(linear - large, 0)
    piecewise = np.column_stack([design[:, 0], linear, below, above])
    change = piecewise @ np.maximum(
        np.linalg.lstsq(piecewise, values)[0], [-np.inf, -np.inf, -np.inf, 0]
    )
    return values.mean() + change - change.mean()
