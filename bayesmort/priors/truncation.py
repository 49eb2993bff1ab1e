"""Sampling a truncated normal whose bounds may lie far from its mass."""

from typing import Any

import numpy as np
import scipy

from bayesmort.deferred import pm

# In standard deviations. No chain meets a bound that is further out than this.
_FAR = 10


def median(mu: Any, sigma: Any, lower: Any = -np.inf, upper: Any = np.inf) -> np.ndarray:
    """Where to start. PyMC starts midway between the bounds, however unlikely that is."""
    return np.asarray(
        scipy.stats.truncnorm.median((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)
    )


def transform(mu: Any, sigma: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Any:
    """Onto the near bounds only, since a far one would squeeze the posterior into a spike.

    The density still keeps to both. Zero always counts as near, so a scale stays on its log.
    """
    mode = np.clip(mu, lower, upper)
    reach = np.abs(mode) + _FAR * sigma
    near_lower = lower if np.any(mode - lower <= reach) else None
    near_upper = upper if np.any(upper - mode <= reach) else None
    if near_lower is None and near_upper is None:
        return None
    return pm.distributions.transforms.Interval(bounds_fn=lambda *inputs: (near_lower, near_upper))
