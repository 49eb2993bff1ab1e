"""Hyperparameters in coordinates where their prior is standard normal."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

from bayesmort.components.priors import Parameter, Prior

Values = dict[str, Any]

# From PyMC's arguments to SciPy's distributions.
_FAMILIES: dict[str, Callable[..., Any]] = {
    "StudentT": lambda nu, mu, sigma: stats.t(nu, mu, sigma),
    "TruncatedNormal": lambda mu, sigma, lower=-np.inf, upper=np.inf: stats.truncnorm(
        (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma
    ),
    "Uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    "Beta": lambda alpha, beta: stats.beta(alpha, beta),
    "HalfNormal": lambda sigma: stats.halfnorm(0, sigma),
    "HalfCauchy": lambda beta: stats.halfcauchy(0, beta),
    "Exponential": lambda lam: stats.expon(0, 1 / lam),
    "Gamma": lambda alpha, beta: stats.gamma(alpha, 0, 1 / beta),
    "InverseGamma": lambda alpha, beta: stats.invgamma(alpha, 0, beta),
}


class Coordinates:
    """Each hyperparameter is its prior's quantile at a normal score.

    Args:
        priors: By name, a prior and the population dimensions along which it has copies.
        sizes: Of those dimensions.

    Attributes:
        places: For each name, its coordinates in its own shape.
    """

    def __init__(
        self, priors: Mapping[str, tuple[Prior, tuple[str, ...]]], sizes: Mapping[str, int]
    ) -> None:
        self._priors, self.size = priors, 0
        self.places: dict[str, np.ndarray] = {}
        for name, (prior, dims) in priors.items():
            shape = tuple(sizes[dim] for dim in dims)
            prior.broadcast(name, dims, shape)
            self.places[name] = self.size + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            self.size += self.places[name].size

    @classmethod
    def of_scalars(
        cls, parameters: Mapping[str, Parameter], chosen: Mapping[str, Prior]
    ) -> "Coordinates":
        """With the user's `chosen` priors in place of the defaults."""
        priors = {name: chosen.get(name) or one.prior for name, one in parameters.items()}
        return cls({name: (prior, ()) for name, prior in priors.items() if prior}, {})

    def values(self, scores: np.ndarray) -> Values:
        """At a point, or at points (..., coordinate)."""
        return {
            name: quantile(self._priors[name][0], scores[..., place])[()]
            for name, place in self.places.items()
        }

    def draws(self, scores: np.ndarray) -> xr.Dataset:
        """From points (chain, draw, coordinate)."""
        sample = {"chain": np.arange(scores.shape[0]), "draw": np.arange(scores.shape[1])}
        values = self.values(scores).items()
        return xr.Dataset({k: ((*sample, *self._priors[k][1]), v) for k, v in values}, sample)


def quantile(prior: Prior, scores: np.ndarray) -> np.ndarray:
    given = {name: np.asarray(value) for name, value in prior.arguments}
    if prior.family in ("Normal", "LogNormal"):
        normal = given["mu"] + given["sigma"] * scores
        return np.asarray(np.exp(normal) if prior.family == "LogNormal" else normal)
    if prior.family == "HalfStudentT":
        return np.asarray(stats.t.isf(special.ndtr(-scores) / 2, given["nu"], 0, given["sigma"]))
    # Each tail is reached from its own side, where small probabilities keep their digits.
    tail, frozen = special.ndtr(-np.abs(scores)), _distribution(prior)
    return np.where(scores < 0, frozen.ppf(tail), frozen.isf(tail))


@lru_cache(maxsize=64)
def _distribution(prior: Prior) -> Any:
    return _FAMILIES[prior.family](**{name: np.asarray(value) for name, value in prior.arguments})
