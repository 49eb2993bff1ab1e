"""Priors' quantiles, by SciPy."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from scipy import special

from bayesmort.priors.prior import Prior

# From PyMC's arguments to SciPy's distributions.
_FAMILIES: dict[str, Callable[..., Any]] = {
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
    """Where the prior has as much below it as a standard normal has below `scores`."""
    given = {name: np.asarray(value) for name, value in prior.arguments}
    if prior.family in ("Normal", "LogNormal"):
        normal = given["mu"] + given["sigma"] * scores
        return np.asarray(np.exp(normal) if prior.family == "LogNormal" else normal)
    if prior.family == "HalfStudentT":
        return np.asarray(
            scipy.stats.t.isf(special.ndtr(-scores) / 2, given["nu"], 0, given["sigma"])
        )
    # Each tail is reached from its own side, where small probabilities keep their digits.
    tail, frozen = special.ndtr(-np.abs(scores)), _distribution(prior)
    return np.where(scores < 0, frozen.ppf(tail), frozen.isf(tail))


@lru_cache(maxsize=64)
def _distribution(prior: Prior) -> Any:
    return _FAMILIES[prior.family](**{name: np.asarray(value) for name, value in prior.arguments})
