"""The normal inverse Gaussian by maximum likelihood."""

from itertools import product

import numpy as np
from scipy import optimize

from bayesmort.likelihoods.families import NUMPY
from bayesmort.priors.dynamics import nig

# Of log scale, log tail and atanh skew. A light-tailed sample's likelihood rises all the way to
# the normal or the inverse Gaussian, and the search stops just short of them.
_BOUNDS = [(-8, 2), (-12, 10), (-5, 5)]
_STARTS = list(product([-0.5], [-3, 0, 3], [-0.5, 0.5]))
_LEAST_SPREAD = 1e-12


def maximum_likelihood(sample: np.ndarray) -> tuple[float, float, float, float]:
    """mu, delta, theta and lam.

    At the maximum the distribution has the sample's mean, which leaves three parameters to seek.
    """
    mean, spread = sample.mean(), max(sample.std(), _LEAST_SPREAD)
    standard = (sample - mean) / spread

    def parameters(x: np.ndarray, unit: float = 1) -> tuple[float, float, float, float]:
        scale = unit * np.exp(x[0])
        mu, delta, theta, lam = nig.from_shape(np.exp(x[1]), np.tanh(x[2]))
        return mu / scale, delta * scale, theta * scale**2, lam * scale**2

    def loss(x: np.ndarray) -> float:
        return -nig.log_density(standard, *parameters(x), NUMPY).sum()

    searches = (optimize.minimize(loss, start, bounds=_BOUNDS) for start in _STARTS)
    mu, delta, theta, lam = parameters(min(searches, key=lambda search: search.fun).x, spread)
    return mu, delta + mean, theta, lam
