"""Fit the normal inverse Gaussian distribution by maximum likelihood."""

from itertools import product

import numpy as np
from scipy import optimize

from bayesmort.priors.dynamics import nig

# The search runs over log(scale), log(tail) and atanh(skew). The likelihood of a light-tailed
# sample rises all the way to a normal or inverse Gaussian limit, so the bounds stop just short.
_BOUNDS = [(-8, 2), (-12, 10), (-5, 5)]
_STARTS = list(product([-0.5], [-3, 0, 3], [-0.5, 0.5]))
_LEAST_SPREAD = 1e-12


def maximum_likelihood(sample: np.ndarray) -> tuple[float, float, float, float]:
    """Return the maximum likelihood estimates of mu, delta, theta and lam.

    At the maximum the distribution has the sample's mean, which leaves three parameters to search.
    """
    mean = sample.mean()
    spread = max(sample.std(), _LEAST_SPREAD)
    standard = (sample - mean) / spread

    def parameters(x: np.ndarray, unit: float = 1) -> tuple[float, float, float, float]:
        scale = unit * np.exp(x[0])
        mu, delta, theta, lam = nig.from_shape(np.exp(x[1]), np.tanh(x[2]))
        return mu / scale, delta * scale, theta * scale**2, lam * scale**2

    def loss(x: np.ndarray) -> float:
        return -nig.log_density(standard, *parameters(x), np).sum()

    searches = (optimize.minimize(loss, start, bounds=_BOUNDS) for start in _STARTS)
    mu, delta, theta, lam = parameters(min(searches, key=lambda search: search.fun).x, spread)
    return mu, delta + mean, theta, lam
