"""Each country's index on one scale, estimated from its deaths.

log m = a[x] + b[x] k[t] + profile[x, t], where b and the ages' weights w are the same for all, and
w @ b = 1, w @ a = 0, w @ profile = 0. So k is the weighted mean log rate, and nothing of a
country's own can absorb its level.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesmort.components.assembly.regression import regression
from bayesmort.components.assembly.stack import Assembly
from bayesmort.components.grid import Grid
from bayesmort.components.likelihoods import LIKELIHOODS
from bayesmort.components.splines import spline_basis
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.laplace.layout import Layout
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.inference.laplace.scoring import find_mode
from bayesmort.models.shape_invariant import profile

# No cell is trusted beyond this, so that large countries do not set the age pattern alone.
_MISFIT = 0.05
_COLUMNS = 500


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
        basis, loading = spline_basis(grid.ages), np.ones(len(grid.ages))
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
        (ages, years), pattern, self._loading = grid.deaths.shape, grid.age_pattern(), scale.loading
        ratio = (grid.deaths.sum(0) + 1) / (np.exp(pattern) @ grid.exposure + 1)
        crude, contrasts = (
            scale.weights @ pattern + np.log(ratio),
            linalg.null_space([scale.weights]),
        )
        a = regression(
            "a", "age", np.eye(ages)[:, None], scale.levelless(pattern), np.eye(ages - 1), contrasts
        )
        k = regression(
            "k", "year", scale.loading[:, None, None] * np.eye(years), crude, np.eye(years)
        )
        others = [a, *profile.projected(scale.levelless(np.eye(ages)))]
        joint, self._given_index = (
            Marginal(Layout(Assembly(terms, grid, {})), LIKELIHOODS["negative_binomial"])
            for terms in ([k, *others], others)
        )
        self._given_index.expansion, self._given_index.weights = joint.expansion, joint.weights
        found, index = find_mode(joint, hyper), joint.layout.blocks[0]
        self.scales, self.index = found.values, crude + found.mean[index.index[0]]
        self.precision = grid.observed.any(0) / found.covariance(index)[0, 0].diagonal()

    def draw(self, index: np.ndarray, rng: np.random.Generator) -> dict[str, tuple]:
        """The other variables and their dimensions, given draws of the index (draw, year)."""
        found = self._given_index.given(self.scales)
        latent = [
            found.draw(rng, len(some), (self._loading[:, None] * some.T[:, None])[None])
            for some in np.array_split(index, -(-len(index) // _COLUMNS))
        ]
        scales = {name: ((), np.full(len(index), value)) for name, value in self.scales.items()}
        return found.layout.variables(np.hstack(latent)) | scales


def _mean(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    total = weights.sum(axis, keepdims=True)
    return (values * weights).sum(axis, keepdims=True) / total
