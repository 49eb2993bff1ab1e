"""Each country's index on one scale, estimated from its deaths.

log m = a[x] + b[x] k[t] + motion[x, t], where b and the ages' weights w are the same for all, and
w @ b = 1, w @ a = 0, w @ motion = 0. So k is the weighted mean log rate, and nothing of a
country's own can absorb its level.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bayesmort.components.grid import Grid
from bayesmort.components.motion import Motion
from bayesmort.inference.laplace.banded import Design
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.state_space import StateSpace, draws_of

# No cell is trusted beyond this, so that large countries do not set the age pattern alone.
_MISFIT = 0.05
_HELD = 1e8


@dataclass(frozen=True)
class Scale:
    """The weights w and the loading b."""

    weights: np.ndarray
    loading: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> "Scale":
        """w is the usual share of deaths, and b comes from alternating least squares."""
        shares = grid.deaths / np.maximum(grid.deaths.sum(-2, keepdims=True), 1)
        weights = shares.sum((0, 2)) / shares.sum()
        trust = 1 / (1 / np.maximum(grid.deaths, 1e-9) + _MISFIT**2)
        logs = np.log((grid.deaths + 0.5) / np.where(grid.observed, grid.exposure, 1))
        basis, loading = Motion(grid.ages, grid.step).basis, np.ones(len(grid.ages))
        pattern = _mean(logs, trust, -1)
        for _ in range(20):
            b = loading[:, None]
            index = _mean((logs - pattern) * b, trust, -2) / _mean(b**2, trust, -2)
            centred = index - _mean(index, trust, -1)
            # A little shrinkage keeps ages without deaths near the typical response.
            by_age, pull = ((trust * centred * v).sum((0, 2)) + 1 for v in (centred, logs))
            loading = basis @ np.linalg.solve(basis.T * by_age @ basis, basis.T @ pull)
            loading /= weights @ loading
            pattern = _mean(logs - loading[:, None] * index, trust, -1)
        return cls(weights, loading)

    def levelless(self, surfaces: np.ndarray) -> np.ndarray:
        """Surfaces (age, ...) less their share of the index."""
        return surfaces - np.multiply.outer(self.loading, self.weights @ surfaces)


class Country:
    """One country's index, and its age pattern given any value of that index."""

    def __init__(self, grid: Grid, scale: Scale, hyper: HyperPosterior) -> None:
        self._motion, (ages, years) = Motion(grid.ages, grid.step), grid.deaths.shape
        pattern = grid.age_pattern()
        ratio = (grid.deaths.sum(0) + 1) / (np.exp(pattern) @ grid.exposure + 1)
        self._start = np.append(scale.levelless(pattern), scale.weights @ pattern + np.log(ratio))
        regressors = sparse.hstack(
            [
                sparse.kron(np.ones((years, 1)), sparse.eye_array(ages)),
                sparse.kron(sparse.eye_array(years), scale.loading[:, None]),
            ],
            format="csr",
        )
        offset = (regressors @ self._start).reshape(years, ages)
        design = Design(offset, sparse.csr_array(regressors), scale.levelless(self._motion.read))
        held = np.eye(ages) + _HELD * np.outer(scale.weights, scale.weights)
        prior = linalg.block_diag(held, np.eye(years))
        space = StateSpace(grid, self._motion, design, lambda _: (prior, 0))
        self.scales = space.tune(hyper, rounds=1)
        self._posterior = space.marginal.posterior(self.scales)
        self.index = (self._start + self._posterior.mean()[1])[ages:]
        self.precision = grid.observed.any(0) / (self._posterior.root[:, ages:] ** 2).sum(0)

    def draw(self, index: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The other variables, given draws of the index (draw, year)."""
        ages = len(self._start) - index.shape[1]
        known = (index - self._start[ages:]).T
        states, coefficients = draws_of(self._posterior, rng, len(index), known)
        scales = {name: np.full(len(index), value) for name, value in self.scales.items()}
        return {"a": (self._start + coefficients)[:, :ages], **self._motion.split(states), **scales}


def _mean(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    total = weights.sum(axis, keepdims=True)
    return (values * weights).sum(axis, keepdims=True) / total
