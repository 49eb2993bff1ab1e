"""A likelihood of counts as normal pseudo-data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesmort.data.observations import Observations
from bayesmort.likelihoods.base import Likelihood

# Gauss-Hermite quadrature of a standard normal.
_NODES = np.sqrt(3) * np.array([-1.0, 0, 1]).reshape(3, 1, 1, 1)
_MASSES = np.array([1, 4, 1]) / 6


def by_period(surfaces: np.ndarray) -> np.ndarray:
    """From (..., age, year) to (population, period, age)."""
    return surfaces.reshape(-1, *surfaces.shape[-2:]).mT


class Quadratic(NamedTuple):
    """Each cell's log-likelihood is `height + score d - weight d² / 2`, at a distance d."""

    height: np.ndarray
    score: np.ndarray
    weight: np.ndarray

    def expected(self, distance: np.ndarray, variance: np.ndarray | float = 0.0) -> np.ndarray:
        return self.height + self.score * distance - self.weight * (distance**2 + variance) / 2


@dataclass
class Expansion:
    """A likelihood near the predictor `at`. Arrays are (population, period, age).

    The quadratic matches the log-likelihood's average over a normal with that mean and `variance`,
    and not its shape at one point. With few deaths the posterior is skewed, so its mode lies above
    its mean, and an expansion at the mode would expect too many deaths (Opper and Archambeau 2009).
    """

    observations: Observations
    likelihood: Likelihood
    at: np.ndarray
    variance: np.ndarray | float = 0.0

    def quadratic(self, values: Mapping[str, Any]) -> Quadratic:
        observations, likelihood = self.observations, self._of_cells
        own = [np.reshape(values[name], (-1, 1, 1)) for name in self.likelihood.parameters]
        nodes = self.at + _NODES * np.sqrt(self.variance)
        arguments = by_period(observations.deaths), nodes, by_period(observations.exposure), *own
        terms = likelihood.log_density(*arguments), *likelihood.score_and_weight(*arguments)
        height, score, weight = (np.tensordot(_MASSES, term, 1) for term in terms)
        return Quadratic(height + weight * self.variance / 2, score, weight)

    @cached_property
    def _of_cells(self) -> Likelihood:
        bounds = self.observations.bounds and self.observations.bounds.mapped(by_period)
        return self.likelihood.censored(bounds, by_period(self.observations.exposure))
