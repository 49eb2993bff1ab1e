"""Laplace's method for counts whose predictor is Gaussian, given a few hyperparameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmort.components.dynamics.autoregression import Autoregression
from bayesmort.components.grid import Grid
from bayesmort.components.likelihoods import Likelihood
from bayesmort.inference.laplace.banded import Design, Observed, Posterior
from bayesmort.inference.laplace.importance import Values

_MOST_STEPS = 30


def by_period(surfaces: np.ndarray) -> np.ndarray:
    """From (..., age, year) to (population, period, age)."""
    return surfaces.reshape(-1, *surfaces.shape[-2:]).mT


@dataclass
class Expansion:
    """A likelihood near the predictor `at`, which is (population, period, age)."""

    grid: Grid
    likelihood: Likelihood
    at: np.ndarray

    def height(self, values: Values) -> float:
        return self.likelihood.log_density(*self._arguments(values)).sum()

    def score_and_weight(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return self.likelihood.score_and_weight(*self._arguments(values))

    def _arguments(self, values: Values) -> tuple:
        own = [values[name] for name in self.likelihood.parameters]
        return by_period(self.grid.deaths), self.at, by_period(self.grid.exposure), *own


class Priors(NamedTuple):
    """The states' process, and the coefficients' log prior as a quadratic."""

    process: Autoregression
    precision: np.ndarray
    slope: np.ndarray | float = 0.0
    constant: float = 0.0


class Marginal:
    """The likelihood of the hyperparameters, with states and coefficients integrated out."""

    def __init__(
        self, expansion: Expansion, designs: Sequence[Design], priors: Callable[[Values], Priors]
    ) -> None:
        self.expansion, self.designs, self._priors = expansion, designs, priors
        self._last: tuple[list[float], float, list[Observed]] | None = None

    def posterior(self, values: Values) -> Posterior:
        expansion, priors = self.expansion, self._priors(values)
        # The data's terms depend on the likelihood's own parameters alone.
        own = [values[name] for name in expansion.likelihood.parameters]
        if self._last is None or self._last[0] != own:
            terms = zip(
                self.designs, expansion.at, *expansion.score_and_weight(values), strict=True
            )
            observed = [design.observed(*arrays) for design, *arrays in terms]
            self._last = own, expansion.height(values), observed
        _, height, observed = self._last
        posterior = Posterior(priors.process, observed, priors.precision, priors.slope)
        posterior.log_evidence += height + priors.constant
        return posterior

    def log_evidence(self, values: Values) -> float:
        return self.posterior(values).log_evidence

    def settle(self, values: Values) -> None:
        """Move the expansion to the predictor's mode, by Newton's method."""
        for _ in range(_MOST_STEPS):
            states, coefficients = self.posterior(values).mean()
            pairs = zip(self.designs, states, strict=True)
            step = [
                design.predictor(own, coefficients) for design, own in pairs
            ] - self.expansion.at
            self.expansion.at, self._last = self.expansion.at + np.clip(step, -1, 1), None
            if np.abs(step).max() < 1e-3:
                break
