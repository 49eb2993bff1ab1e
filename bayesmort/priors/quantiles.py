"""The quantiles and densities of priors, computed by SciPy."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from scipy import special

from bayesmort.priors.prior import Prior

# For each family, a function from PyMC's arguments to SciPy's distribution.
_FAMILIES: dict[str, Callable[..., Any]] = {
    "Normal": lambda mu, sigma: scipy.stats.norm(mu, sigma),
    "LogNormal": lambda mu, sigma: scipy.stats.lognorm(sigma, 0, np.exp(mu)),
    "StudentT": lambda nu, mu, sigma: scipy.stats.t(nu, mu, sigma),
    "TruncatedNormal": lambda mu, sigma, lower=-np.inf, upper=np.inf: scipy.stats.truncnorm(
        (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma
    ),
    "Uniform": lambda lower, upper: scipy.stats.uniform(lower, upper - lower),
    "Beta": lambda alpha, beta: scipy.stats.beta(alpha, beta),
    "HalfNormal": lambda sigma: scipy.stats.halfnorm(0, sigma),
    "HalfCauchy": lambda beta: scipy.stats.halfcauchy(0, beta),
    "Exponential": lambda lam: scipy.stats.expon(0, 1 / lam),
    "Gamma": lambda alpha, beta: scipy.stats.gamma(alpha, 0, 1 / beta),
    "InverseGamma": lambda alpha, beta: scipy.stats.invgamma(alpha, 0, beta),
}


def quantile(prior: Prior, scores: np.ndarray) -> np.ndarray:
    """Return the prior's quantiles at the probabilities of standard normal `scores`."""
    arguments = {name: np.asarray(value) for name, value in prior.arguments}
    if prior.family in ("Normal", "LogNormal"):
        normal = arguments["mu"] + arguments["sigma"] * scores
        return np.asarray(np.exp(normal) if prior.family == "LogNormal" else normal)
    if prior.family == "HalfStudentT":
        return np.asarray(
            scipy.stats.t.isf(special.ndtr(-scores) / 2, arguments["nu"], 0, arguments["sigma"])
        )
    # The upper tail uses the survival function, in which small probabilities keep their digits.
    tail = special.ndtr(-np.abs(scores))
    if prior.family == "Beta":  # A default model has one, and scipy.stats is slow to import.
        shapes = arguments["alpha"], arguments["beta"], tail
        return np.where(scores < 0, special.betaincinv(*shapes), special.betainccinv(*shapes))
    distribution = _distribution(prior)
    return np.where(scores < 0, distribution.ppf(tail), distribution.isf(tail))


def log_density(prior: Prior, values: np.ndarray) -> np.ndarray:
    """Return the prior's log density at each value."""
    if prior.family == "HalfStudentT":
        whole = Prior("StudentT", prior.arguments)
        return np.where(values >= 0, np.log(2) + log_density(whole, values), -np.inf)
    return np.asarray(_distribution(prior).logpdf(values))


@lru_cache(maxsize=64)
def _distribution(prior: Prior) -> Any:
    return _FAMILIES[prior.family](**{name: np.asarray(value) for name, value in prior.arguments})
