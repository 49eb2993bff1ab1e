"""How much of a value some features of its path foretell."""

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE

_MOST_FEATURES = 60
_MOST_BANDS = 12
_PATHS_FOR_A_FEATURE = 20
# In standard deviations. Beyond it, a surprise has a slope of its own.
_LARGE_SURPRISE = 1.5


def in_bands(values: xr.DataArray) -> np.ndarray:
    """Sums (path, population, band) over neighbouring ages. NaN counts as nothing."""
    ordered = values.fillna(0).transpose(*SAMPLE, ..., "age").values
    ordered = ordered.reshape(ordered.shape[0] * ordered.shape[1], -1, ordered.shape[-1])
    count = np.clip(_MOST_FEATURES // ordered.shape[1], 1, min(_MOST_BANDS, ordered.shape[-1]))
    return np.add.reduceat(ordered, np.arange(count) * ordered.shape[-1] // count, -1, float)


def components(features: np.ndarray) -> np.ndarray:
    """The leading principal components (path, component), of unit length."""
    flat = features.reshape(len(features), -1)
    centred = flat - flat.mean(0)
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    most = min(_MOST_FEATURES, len(flat) // _PATHS_FOR_A_FEATURE)
    return left[:, :most][:, sizes[:most] > 1e-9 * np.abs(flat).max()]


def explained_variance(values: np.ndarray, features: np.ndarray) -> float:
    """By least squares, less what so many features would explain by chance."""
    basis, centred = components(features), values - values.mean()
    freedom = max(len(values) - 1 - basis.shape[1], 1)
    left = ((centred - basis @ (basis.T @ centred)) ** 2).sum() / freedom
    return max(float(centred @ centred / max(len(values) - 1, 1) - left), 0)


def expected_given(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The mean of the values given each path's features, which `basis` holds as components.

    The linear estimate is an ensemble Kalman filter's. Each path is left out of its own, so that
    its future cannot leak in. A second regression gives large rises and large falls slopes of their
    own, since values are convex and tails may be heavy. A large rise never counts for less than an
    ordinary one, as it would not in a fit by Laplace's method.
    """
    design, centred = np.column_stack([np.ones(len(basis)), basis]), values - values.mean()
    solved = np.linalg.pinv(design.T @ design) @ design.T
    leverage, residual = (design * solved.T).sum(1), centred - design @ (solved @ centred)
    # Without the mean's own share, which would make the estimate fall as its value rises.
    linear = centred - residual / (1 - leverage) + centred / (len(values) - 1)
    large = _LARGE_SURPRISE * linear.std()
    below, above = np.minimum(linear + large, 0), np.maximum(linear - large, 0)
    bent = np.column_stack([design[:, 0], linear, below, above])
    change = bent @ np.maximum(np.linalg.lstsq(bent, values)[0], [-np.inf, -np.inf, -np.inf, 0])
    return values.mean() + change - change.mean()
