"""The curvature of a density over its latent coordinates, and the mode that it leads to.

The coordinates split into a common part and equal blocks that touch only the common part, so the
matrix is an arrowhead. Finding, factoring and applying it is linear in the number of blocks.
"""

from dataclasses import dataclass

import numpy as np

from bayesmort.inference.nuts.density import Density
from bayesmort.priors.dynamics.autoregression import inverse_cholesky

_STEP = 1e-4


@dataclass(frozen=True)
class Layout:
    """The common latent coordinates, and those of each block (block, position)."""

    common: np.ndarray
    blocks: np.ndarray

    @classmethod
    def of(cls, density: Density) -> "Layout":
        latent = np.setdiff1d(
            np.arange(len(density.start)), np.append(density.hyper, density.standard)
        )
        block = density.block[latent]
        blocks = [latent[block == b] for b in range(block.max() + 1)]
        return cls(latent[block < 0], np.array(blocks) if blocks else np.empty((0, 0), int))


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian: common by common, each block by itself, and each block by common."""

    common: np.ndarray
    blocks: np.ndarray
    cross: np.ndarray

    @classmethod
    def at(cls, density: Density, layout: Layout, point: np.ndarray) -> "Curvature":
        """By central differences of the gradient, moving one coordinate of every block at once."""
        by_common = differences(density, point, layout.common[:, None])
        common = by_common[:, layout.common]
        cross = by_common[:, layout.blocks].transpose(1, 2, 0)
        return cls((common + common.T) / 2, within(density, point, layout.blocks), cross)

    def roots(self, damping: float = 0) -> tuple[np.ndarray, np.ndarray]:
        """R with R'HR = I: for the common part once blocks are integrated out, and for each block.

        A direction of negative curvature counts by its size, which turns saddles into bowls.
        """
        blocks = _inverse_cholesky(self.blocks, damping)
        passed = (blocks.mT @ self.cross).reshape(-1, len(self.common))
        return _inverse_cholesky(self.common - passed.T @ passed, damping), blocks

    def solve(self, layout: Layout, gradient: np.ndarray, damping: float) -> np.ndarray:
        """The Newton step."""
        common_root, block_roots = self.roots(damping)
        alone = block_roots @ (block_roots.mT @ gradient[layout.blocks][..., None])
        pull = gradient[layout.common] - (self.cross.mT @ alone).sum(0)[:, 0]
        step = np.zeros(len(gradient))
        step[layout.common] = common_root @ (common_root.T @ pull)
        pushed = block_roots.mT @ (self.cross @ step[layout.common, None])
        step[layout.blocks] = (alone - block_roots @ pushed)[..., 0]
        return step


def find_mode(
    density: Density, layout: Layout, point: np.ndarray, steps: int = 100
) -> tuple[np.ndarray, Curvature]:
    """Maximise over the latent coordinates, holding the hyperparameters.

    They are held because the joint mode would collapse every scale to zero.
    """
    (logp, gradient), damping = density(point), 0.0
    for _ in range(steps):
        curvature = Curvature.at(density, layout, point)
        for _ in range(12):
            step = curvature.solve(layout, gradient, damping)
            if gradient @ step < 0.02 and damping == 0:
                return point + step, curvature
            # A second step with the same curvature bends back onto a curved ridge.
            trial = point + step
            if np.isfinite(slope := density(trial)[1]).all():
                trial = max(
                    trial,
                    trial + curvature.solve(layout, slope, max(damping, 1e-4)),
                    key=lambda x: np.nan_to_num(density(x)[0], nan=-np.inf),
                )
            if density(trial)[0] > logp:
                break
            damping = max(10 * damping, 1e-6)
        else:
            break
        point, damping = trial, damping / 10 if damping > 2e-6 else 0
        logp, gradient = density(point)
    return point, curvature


def within(density: Density, point: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The curvature within each row of coordinates. The rows must not interact."""
    matrices = differences(density, point, blocks.T)[:, blocks].transpose(1, 0, 2)
    return (matrices + matrices.mT) / 2


def differences(density: Density, point: np.ndarray, moves: np.ndarray) -> np.ndarray:
    shift = np.zeros((len(moves), len(point)))
    np.put_along_axis(shift, moves, _STEP, axis=1)
    return (density(point - shift)[1] - density(point + shift)[1]) / (2 * _STEP)


def _inverse_cholesky(matrix: np.ndarray, damping: float) -> np.ndarray:
    scale = 1 / np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)) + 1e-12)[..., None]
    scaled, size = scale * matrix * scale.mT, matrix.shape[-1]
    if not matrix.size:
        return matrix
    try:
        whiteners = map(inverse_cholesky, (scaled + damping * np.eye(size)).reshape(-1, size, size))
        return scale * np.reshape([*whiteners], scaled.shape).mT
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return scale * vectors / np.sqrt(np.abs(values) + damping + 1e-12)[..., None, :]
