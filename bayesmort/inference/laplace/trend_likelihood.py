"""The log-likelihood of a trend f, with the dynamic Gaussian terms integrated out.

It is the expansion's quadratic in f, plus half the squared length of what the terms explain of the
score. That length takes a pass through the whole Cholesky factor, which is far larger than the
processor's cache. But the trend's posterior lies close to its tangent plane, so the part of the
length that is quadratic in f can be computed from f's projection onto that plane.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesmort.deferred import pm, pt
from bayesmort.inference.laplace.cholesky.arrow import GroupFactor
from bayesmort.inference.laplace.marginal import Conditional
from bayesmort.priors.builder import Tensor, constant

# Entries of a factor below this share of the largest in their row are dropped from the graph.
_NEGLIGIBLE = 1e-7
# The tangents are dependent, since a level can move between terms. This tells which directions are.
_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Projected:
    """The approximate log-likelihood, which is exact for a trend on the tangent plane.

    Attributes:
        surface: The trend (population, period, age) where the plane touches it.
        tangents: The surfaces (population, period, age, tangent) that span the plane.
    """

    conditional: Conditional
    surface: np.ndarray
    tangents: np.ndarray

    def observe(self, trend: Tensor) -> None:
        """Add the log-likelihood of a trend (..., age, year) to the PyMC model."""
        given = self.conditional
        _, score, weight = given.quadratic
        fitted = given.predictors(self.surface[..., None])[..., 0]
        slope = score - weight * (fitted - given.at)
        shape = given.layout.assembly.observations.deaths.shape
        # The cells are kept in the trend's order, in which the tape reads them without a copy.
        surface, slope, weight = (a.mT.reshape(shape) for a in (self.surface, slope, weight))
        weighted = np.moveaxis(self._weighted.swapaxes(1, 2), -1, 0).reshape(-1, surface.size)
        change = trend - constant(surface)
        sums = (constant(np.ascontiguousarray(weighted)) * change.reshape((surface.size,))).sum(-1)
        explained = (constant(self._root) * sums).sum(-1)
        total = (change * (slope - weight / 2 * change)).sum() + (explained**2).sum() / 2
        pm.Potential("deaths", total)

    def errors(self, surfaces: np.ndarray) -> np.ndarray:
        """Return the error of the log-likelihood at each trend (population, period, age, draw)."""
        changes = surfaces - self.surface[..., None]
        exact = self.conditional.whitened(self.conditional.quadratic.weight[..., None] * changes)
        approximate = self._root @ np.tensordot(self._weighted, changes, (range(3), range(3)))
        return ((approximate**2).sum(0) - (exact**2).sum(0)) / 2

    @cached_property
    def _weighted(self) -> np.ndarray:
        return self.conditional.quadratic.weight[..., None] * self.tangents

    @cached_property
    def _root(self) -> np.ndarray:
        """The matrix from a change's weighted sums along the tangents to what the terms explain."""
        gram = np.tensordot(self._weighted, self.tangents, (range(3), range(3)))
        scale = 1 / np.sqrt(gram.diagonal() + 1e-70)
        inverse = scale * linalg.pinvh(scale * gram * scale[:, None], rtol=_RANK_TOLERANCE)
        whitened = self.conditional.whitened(self._weighted)
        values, vectors = np.linalg.eigh(scale * (whitened.T @ whitened) * scale[:, None])
        return np.sqrt(values.clip(0))[:, None] * vectors.T @ inverse


def observe_exactly(conditional: Conditional, trend: Tensor) -> None:
    """Add the log evidence of the terms, with the trend as their offset, to the PyMC model."""
    _, score, weight = conditional.quadratic
    surface = pt.broadcast_to(trend, conditional.layout.assembly.observations.deaths.shape)
    gap = constant(conditional.at) - surface.reshape(conditional.at.mT.shape).mT
    score_at_trend = score + weight * gap
    total = -(gap * (score + score_at_trend)).sum() / 2
    for group, factor in zip(conditional.layout.groups, conditional.factor.groups, strict=True):
        group_score = pt.concatenate([score_at_trend[i] for i in group.members], axis=1)
        total += (_whitened(factor, group_score) ** 2).sum() / 2
    pm.Potential("deaths", total)


def _whitened(factor: GroupFactor, score: Tensor) -> Tensor:
    """Return the graph of `States.forward` on Zᵀ times a group's score, (period, cell)."""
    states = factor.states
    observation = factor.design.observation
    n = observation.shape[1]
    is_identity = np.array_equal(observation, np.eye(n))
    solved: list[Tensor] = []
    for t, inverse in enumerate(states.inverses):
        remainder = score[t] if is_identity else _times(observation.T, score[t])
        for lag in range(1, min(t, states.order) + 1):
            remainder -= _times(states.bands[t - lag][(lag - 1) * n : lag * n], solved[t - lag])
        solved.append(_times(inverse, remainder))
    return pt.stack(solved)


def _times(matrix: np.ndarray, vector: Tensor) -> Tensor:
    """Return matrix @ vector with negligible entries set to zero, which the gradient tape skips."""
    sizes = np.abs(matrix)
    kept = sizes > _NEGLIGIBLE * sizes.max(1, keepdims=True)
    # Only the ends of a row are dropped, since the tape is fastest on a contiguous run.
    kept = np.maximum.accumulate(kept, 1) & np.maximum.accumulate(kept[:, ::-1], 1)[:, ::-1]
    return (constant(np.ascontiguousarray(matrix * kept)) * vector).sum(-1)
