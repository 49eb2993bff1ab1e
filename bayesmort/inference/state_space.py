"""Fitting a moving age profile with fixed effects, by integrating both out.

The likelihood is replaced by its quadratic expansion at the mode (Laplace's method). The passing
departures' Student-t becomes a normal whose precision has a weight for each period, at the
weights' variational mean.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesmort.components.grid import Grid
from bayesmort.components.likelihoods import LIKELIHOODS
from bayesmort.components.motion import FREEDOM, Motion
from bayesmort.components.terms.field import nearby
from bayesmort.inference.laplace.banded import Design, Posterior
from bayesmort.inference.laplace.importance import HyperPosterior, Values
from bayesmort.inference.laplace.marginal import Expansion, Marginal, Priors, by_period

_ROUNDS = 3
_TRIAL_DRAWS = 100


class StateSpace:
    """One population. `precision` gives the coefficients' prior precision and log normaliser."""

    def __init__(
        self,
        grid: Grid,
        motion: Motion,
        design: Design,
        precision: Callable[[Values], tuple[np.ndarray, float]],
    ) -> None:
        self._motion, self._precision = motion, precision
        self._weights = np.ones((len(grid.years), motion.patterns.shape[1]))
        start = np.log((grid.deaths + 1) / (grid.exposure + np.exp(-design.offset.T)))
        expansion = Expansion(grid, LIKELIHOODS["negative_binomial"], by_period(start))
        self.marginal = Marginal(expansion, [design], self._priors)

    @property
    def mode(self) -> np.ndarray:
        """The predictor (age, year)."""
        return self.marginal.expansion.at[0].T

    def tune(self, hyper: HyperPosterior, rounds: int = _ROUNDS) -> Values:
        """Alternate between the hyperparameters' mode and the approximations that rest on it."""
        self._settle(hyper.values)
        for _ in range(rounds):
            self._settle(hyper.maximise(self.marginal.log_evidence))
        return hyper.values

    def draw(self, hyper: xr.Dataset, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For each draw: states (chain, draw, element, period) and coefficients."""
        shape, found = (hyper.sizes["chain"], hyper.sizes["draw"]), []
        for values, rows in nearby({str(k): v.values for k, v in hyper.data_vars.items()}):
            found.append((rows, *draws_of(self.marginal.posterior(values), rng, len(rows))))
        rows, states, coefficients = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(rows).reshape(shape)
        return states[order], coefficients[order]

    def _priors(self, values: Values) -> Priors:
        precision, normaliser = self._precision(values)
        return Priors(self._motion.process(values, self._weights), precision, 0.0, normaliser)

    def _settle(self, values: Values) -> None:
        self.marginal.settle(values)
        for _ in range(_ROUNDS):
            # The same numbers each time, so that the weights are a smooth function of the rest.
            posterior, rng = self.marginal.posterior(values), np.random.default_rng(0)
            passing = self._motion.split(draws_of(posterior, rng, _TRIAL_DRAWS)[0])["passing"]
            squares = (passing.astype(float) ** 2).mean(0).T / values["passing_size"] ** 2
            self._weights = (FREEDOM + 1) / (FREEDOM + squares)


def draws_of(
    posterior: Posterior, rng: np.random.Generator, count: int, last: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """States (draw, element, period) and coefficients (draw, coefficient)."""
    coefficients = posterior.coefficients(rng, count, last)
    return posterior.states(coefficients, rng)[0].T.astype(np.float32), coefficients.T
