"""Fitting the transport to a density."""

import numpy as np
from scipy import optimize

from bayesmort.inference.curvature import Curvature, Layout, find_mode
from bayesmort.inference.density import Density
from bayesmort.inference.transport import Standardised, Transport

_ROUNDS = 12
_FARTHEST_MOVE = 1.5
_NUDGE = 0.01


def standardise(density: Density) -> Standardised:
    """Alternate between the latent mode and the hyperparameters' own, by Laplace's method."""
    layout, point, count = Layout.of(density), density.start, len(density.hyper)
    for _ in range(_ROUNDS):
        point, curvature = find_mode(density, layout, point)
        target = Standardised(density.tape, _transport(density, layout, point, curvature))
        best = _best_hyperparameters(target, count)
        root = _hyper_root(target, best)
        if np.abs(np.linalg.solve(root, best)).max() < 0.7:
            break
        point = target.points(np.pad(best, (0, target.size - count)))
    return Standardised(density.tape, target.transport._replace(hyper_root=root))


def _marginal(target: Standardised, hyper: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the log-density where the latent coordinates are at their conditional mean."""
    logp, gradient = target(np.pad(hyper, (0, target.size - len(hyper))))
    return -logp, -gradient[: len(hyper)]


def _best_hyperparameters(target: Standardised, count: int) -> np.ndarray:
    base = _marginal(target, np.zeros(count))[0]

    def loss(hyper: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _marginal(target, hyper)
        return (value - base, gradient) if np.isfinite(value) else (1e12, np.zeros(count))

    bounds = optimize.Bounds(-_FARTHEST_MOVE, _FARTHEST_MOVE)
    return optimize.minimize(loss, np.zeros(count), jac=True, method="L-BFGS-B", bounds=bounds).x


def _hyper_root(target: Standardised, best: np.ndarray) -> np.ndarray:
    moves = _NUDGE * np.eye(len(best))
    rows = [_marginal(target, best + m)[1] - _marginal(target, best - m)[1] for m in moves]
    matrix = np.nan_to_num(rows) / (2 * _NUDGE)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    # The symmetric root keeps each coordinate with its own hyperparameter.
    return vectors / np.sqrt(np.maximum(values, 0.5)) @ vectors.T


def _transport(
    density: Density, layout: Layout, point: np.ndarray, curvature: Curvature
) -> Transport:
    hyper, common, size = density.hyper, len(layout.common), layout.blocks.shape[1]
    common_root, block_roots = curvature.roots()
    share = np.zeros((len(hyper), common + layout.blocks.size))

    # How the curvature grows with each scale's precision. A scale acts on its own block alone.
    of_common, of_blocks = {}, {}
    for coordinates in density.scales.values():
        nudged = point.copy()
        nudged[coordinates] -= np.log1p(_NUDGE) / 2
        rows, changed = np.searchsorted(hyper, coordinates), Curvature.at(density, layout, nudged)
        if density.block[coordinates[0]] < 0:
            of_common[rows[0]] = (changed.common - curvature.common) / _NUDGE
        else:
            of_blocks[tuple(rows)] = (changed.blocks - curvature.blocks) / _NUDGE
    common_root, share[list(of_common), :common] = _align(common_root, list(of_common.values()))
    for b, root in enumerate(block_roots):
        columns = slice(common + b * size, common + (b + 1) * size)
        block_roots[b], share[[rows[b] for rows in of_blocks], columns] = _align(
            root, [change[b] for change in of_blocks.values()]
        )

    moves = _NUDGE * (hyper[:, None] == np.arange(len(point)))
    slopes = (density(point - moves)[1] - density(point + moves)[1]) / (4 * _NUDGE)
    cross = (block_roots.mT @ curvature.cross @ common_root).reshape(-1, common)
    block_pull = (slopes[:, layout.blocks].transpose(1, 0, 2) @ block_roots).transpose(1, 0, 2)
    block_pull = block_pull.reshape(len(hyper), -1)
    common_pull = slopes[:, layout.common] @ common_root - block_pull @ cross

    order = np.concatenate([hyper, layout.common, layout.blocks.ravel()])
    is_scale = np.isin(hyper, np.concatenate(list(density.scales.values()))).astype(float)
    pull = np.hstack([common_pull, block_pull])
    return Transport(
        order,
        point[order],
        np.eye(len(hyper)),
        common_root,
        block_roots,
        cross,
        is_scale,
        share,
        pull,
    )


def _align(root: np.ndarray, changes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Rotate a whitening matrix so that each change is nearly diagonal; return those diagonals.

    Each scale in turn claims the directions in which it holds a real share of the curvature.
    """
    claimed, rest = [], root
    for change in changes:
        values, vectors = np.linalg.eigh(rest.T @ change @ rest)
        claimed.append(rest @ vectors[:, values > 0.05])
        rest = rest @ vectors[:, values <= 0.05]
    root = np.hstack([*claimed, rest])
    shares = np.reshape([((change @ root) * root).sum(0) for change in changes], (-1, len(root)))
    shares = np.maximum(shares, 0)
    # Shares that add up to less than one keep the precision positive for all hyperparameters.
    return root, shares / np.maximum(shares.sum(0) * 1.0001, 1)
