"""The start and the transform for a truncated normal whose bounds may lie far from its mass."""

from typing import Any

import numpy as np
import scipy

from bayesmort.deferred import pm

# No chain reaches a bound that lies more than this many standard deviations away.
_FAR_DEVIATIONS = 10


def median(mu: Any, sigma: Any, lower: Any = -np.inf, upper: Any = np.inf) -> np.ndarray:
    """Return the median, to start sampling from. PyMC's own start, the midpoint, may be remote."""
    return np.asarray(
        scipy.stats.truncnorm.median((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)
    )


def transform(mu: Any, sigma: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Any:
    """Return PyMC's interval transform for the bounds that lie near the mass, or None if none do.

    Transforming by a far bound would squeeze the posterior into a spike. The density still respects
    both bounds. A bound of zero always counts as near, so a scale is sampled by its logarithm.
    """
    mode = np.clip(mu, lower, upper)
    reach = np.abs(mode) + _FAR_DEVIATIONS * sigma
    near_lower = lower if np.any(mode - lower <= reach) else None
    near_upper = upper if np.any(upper - mode <= reach) else None
    if near_lower is None and near_upper is None:
        return None
    return pm.distributions.transforms.Interval(bounds_fn=lambda *inputs: (near_lower, near_upper))
