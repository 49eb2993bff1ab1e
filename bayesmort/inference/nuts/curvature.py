"""The Hessian of a log density over its latent coordinates, and Newton's method for their mode.

The latent coordinates split into a common part, which all populations share, and one block of equal
size for each population. Blocks interact only with the common part, so the Hessian is a block
arrowhead matrix. Estimating, factoring and solving it costs time linear in the number of
populations. "Curvature" always means minus the Hessian.
"""

from dataclasses import dataclass

import numpy as np

from bayesmort.inference.nuts.density import Density
from bayesmort.priors.dynamics.autoregression import inverse_cholesky

_STEP = 1e-4


@dataclass(frozen=True)
class LatentLayout:
    """Where the latent coordinates lie in a point.

    Attributes:
        common: The indices of the coordinates that all populations share.
        blocks: The indices (population, position) of the population-specific coordinates.
    """

    common: np.ndarray
    blocks: np.ndarray

    @classmethod
    def of(cls, density: Density) -> "LatentLayout":
        latent = np.setdiff1d(np.arange(len(density.start)), density.hyper)
        population = density.population[latent]
        blocks = [latent[population == i] for i in range(population.max() + 1)]
        return cls(latent[population < 0], np.array(blocks) if blocks else np.empty((0, 0), int))


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian of the log density, as the non-zero blocks of an arrowhead matrix.

    Attributes:
        common: The block (common, common) of the shared coordinates.
        blocks: The diagonal blocks (population, position, position).
        cross: The blocks (population, position, common) between each population and the shared
            coordinates.
    """

    common: np.ndarray
    blocks: np.ndarray
    cross: np.ndarray

    @classmethod
    def at(cls, density: Density, layout: LatentLayout, point: np.ndarray) -> "Curvature":
        """Estimate the curvature at a point, by central differences of the gradient.

        Populations do not interact, so one evaluation moves a coordinate of every population.
        """
        by_common = hessian_rows(density, point, layout.common[:, None])
        common = by_common[:, layout.common]
        cross = by_common[:, layout.blocks].transpose(1, 2, 0)
        return cls((common + common.T) / 2, block_curvature(density, point, layout.blocks), cross)

    def roots(self, damping: float = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return whitening matrices R, with R'HR = I, for the common part and for each block.

        For the common part, H is the Schur complement that remains when the blocks are integrated
        out.
        """
        blocks = _whitening_root(self.blocks, damping)
        eliminated = (blocks.mT @ self.cross).reshape(-1, len(self.common))
        return _whitening_root(self.common - eliminated.T @ eliminated, damping), blocks

    def solve(self, layout: LatentLayout, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return the damped Newton step for a gradient, by block elimination."""
        common_root, block_roots = self.roots(damping)
        block_steps = block_roots @ (block_roots.mT @ gradient[layout.blocks][..., None])
        reduced_gradient = gradient[layout.common] - (self.cross.mT @ block_steps).sum(0)[:, 0]
        step = np.zeros(len(gradient))
        step[layout.common] = common_root @ (common_root.T @ reduced_gradient)
        correction = block_roots.mT @ (self.cross @ step[layout.common, None])
        step[layout.blocks] = (block_steps - block_roots @ correction)[..., 0]
        return step


def find_mode(
    density: Density, layout: LatentLayout, point: np.ndarray, steps: int = 100
) -> tuple[np.ndarray, Curvature]:
    """Return the mode over the latent coordinates at fixed hyperparameters, and its curvature.

    The method is Newton's, with Levenberg-Marquardt damping. The hyperparameters stay fixed because
    the joint mode would collapse every scale to zero.
    """
    logp, gradient = density(point)
    damping = 0.0
    for _ in range(steps):
        curvature = Curvature.at(density, layout, point)
        for _ in range(12):
            step = curvature.solve(layout, gradient, damping)
            if gradient @ step < 0.02 and damping == 0:
                return point + step, curvature
            trial = point + step
            trial_gradient = density(trial)[1]
            # A straight step leaves a curved ridge. A second one, with the same Hessian, returns.
            if np.isfinite(trial_gradient).all():
                trial = max(
                    trial,
                    trial + curvature.solve(layout, trial_gradient, max(damping, 1e-4)),
                    key=lambda x: np.nan_to_num(density(x)[0], nan=-np.inf),
                )
            if density(trial)[0] > logp:
                break
            damping = max(10 * damping, 1e-6)
        else:
            break
        point = trial
        damping = damping / 10 if damping > 2e-6 else 0
        logp, gradient = density(point)
    return point, curvature


def block_curvature(density: Density, point: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Return the curvature (block, position, position) within each block of coordinates.

    `blocks` holds indices (block, position). Different blocks must not interact.
    """
    matrices = hessian_rows(density, point, blocks.T)[:, blocks].transpose(1, 0, 2)
    return (matrices + matrices.mT) / 2


def hessian_rows(density: Density, point: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return rows of the curvature, by central differences of the gradient.

    Row i of the result is the sum of the curvature's rows for the coordinates `moves[i]`.
    """
    shift = np.zeros((len(moves), len(point)))
    np.put_along_axis(shift, moves, _STEP, axis=1)
    return (density(point - shift)[1] - density(point + shift)[1]) / (2 * _STEP)


def _whitening_root(matrix: np.ndarray, damping: float) -> np.ndarray:
    """Return R with R'HR = I for each matrix H, after adding `damping` times its diagonal.

    Negative eigenvalues count by their absolute value, so that Newton's method leaves a saddle.
    """
    scale = 1 / np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)) + 1e-12)[..., None]
    scaled = scale * matrix * scale.mT
    size = matrix.shape[-1]
    if not matrix.size:
        return matrix
    try:
        whiteners = map(inverse_cholesky, (scaled + damping * np.eye(size)).reshape(-1, size, size))
        return scale * np.reshape([*whiteners], scaled.shape).mT
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return scale * vectors / np.sqrt(np.abs(values) + damping + 1e-12)[..., None, :]
