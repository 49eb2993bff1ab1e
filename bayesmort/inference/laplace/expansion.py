"""The quadratic expansion of a log-likelihood, which turns counts into normal pseudo-data.

A count's pseudo-datum is `at + score / weight`, and its variance is `1 / weight`.
"""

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
    """Rearrange (..., age, year) as (population, period, age)."""
    return surfaces.reshape(-1, *surfaces.shape[-2:]).mT


class Quadratic(NamedTuple):
    """Each count's log-likelihood as `value + score d - weight d² / 2`, where d = η - `at`."""

    value: np.ndarray
    score: np.ndarray
    weight: np.ndarray

    def expected(self, distance: np.ndarray, variance: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the quadratic's expectation if d has the mean `distance` and this variance."""
        return self.value + self.score * distance - self.weight * (distance**2 + variance) / 2


@dataclass
class Expansion:
    """A likelihood to be expanded about the predictor `at`. Arrays are (population, period, age).

    The quadratic matches the log-likelihood's average over a normal with that mean and `variance`,
    and not its shape at one point. With few deaths the posterior is skewed, so its mode lies above
    its mean, and an expansion at the mode would expect too many deaths (Opper and Archambeau 2009).
    """

    observations: Observations
    likelihood: Likelihood
    at: np.ndarray
    variance: np.ndarray | float = 0.0

    def quadratic(self, values: Mapping[str, Any]) -> Quadratic:
        """Return the expansion at these values of the likelihood's parameters."""
        parameters = [np.reshape(values[name], (-1, 1, 1)) for name in self.likelihood.parameters]
        if sums := self.observations.sums:
            parameters = [overdispersion * sums.dispersion for overdispersion in parameters]
        nodes = self.at + _NODES * np.sqrt(self.variance)
        deaths = by_period(self.observations.deaths)
        exposure = by_period(self.observations.exposure)
        arguments = deaths, nodes, exposure, *parameters
        likelihood = self._censored_likelihood
        at_nodes = likelihood.log_density(*arguments), *likelihood.score_and_weight(*arguments)
        value, score, weight = (np.tensordot(_MASSES, one, 1) for one in at_nodes)
        return Quadratic(value + weight * self.variance / 2, score, weight)

    @cached_property
    def _censored_likelihood(self) -> Likelihood:
        bounds = self.observations.bounds and self.observations.bounds.mapped(by_period)
        return self.likelihood.censored(bounds, by_period(self.observations.exposure))
