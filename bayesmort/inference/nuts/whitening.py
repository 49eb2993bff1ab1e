"""Fitting the transport to a density."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmort.inference.nuts import bending
from bayesmort.inference.nuts.curvature import Curvature, Layout, differences, find_mode, within
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.nuts.transport import Standardised, Transport

_ROUNDS = 8
_FARTHEST_MOVE = 1.5
_NUDGE = 0.01
_PAIRS = 4
MANY_POPULATIONS = 5


def standardise(density: Density) -> Standardised:
    """Alternate between the latent mode and the hyperparameters' own."""
    layout, point, count = Layout.of(density), density.start, len(density.hyper)
    for _ in range(_ROUNDS):
        point, curvature = find_mode(density, layout, point)
        target = Standardised(density.tape, _transport(density, layout, point, curvature))
        best = _best_hyperparameters(target, count)
        root = _hyper_root(target, best, density.block[density.hyper])
        if np.abs(np.linalg.solve(root, best)).max() < 1:
            break
        point = target.points(np.pad(best, (0, target.size - count)))
    target = target.but(hyper_root=target.transport.hyper_root @ root)
    return bending.straightened(target) if density.has_ridge else target


def _marginal(target: Standardised, hyper: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the log-density, averaged over a few fixed draws of the latent coordinates.

    At their mode alone, a heavy-tailed prior would seem best as a spike through it.
    """
    count, latent = target.transport.sway.shape
    noise = np.random.default_rng(0).choice([-1.0, 1.0], (_PAIRS, latent))
    points = np.pad(np.vstack([noise, -noise]), ((0, 0), (count, target.size - count - latent)))
    points[:, :count] = hyper
    logps, gradients = zip(*map(target, points), strict=True)
    return -float(np.mean(logps)), -np.mean(gradients, 0)[:count]


def _best_hyperparameters(target: Standardised, count: int) -> np.ndarray:
    base = _marginal(target, np.zeros(count))[0]

    def loss(hyper: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _marginal(target, hyper)
        return (value - base, gradient) if np.isfinite(value) else (1e12, np.zeros(count))

    bounds = optimize.Bounds(-_FARTHEST_MOVE, _FARTHEST_MOVE)
    return optimize.minimize(loss, np.zeros(count), jac=True, method="L-BFGS-B", bounds=bounds).x


def _hyper_root(target: Standardised, best: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """`blocks` holds each hyperparameter's population, or -1."""

    def response(move: np.ndarray) -> np.ndarray:
        above, below = (_marginal(target, best + side * _NUDGE * move)[1] for side in (1, -1))
        return np.nan_to_num(above - below) / (2 * _NUDGE)

    # Many populations' own hyperparameters hardly interact, so one of each can move at once.
    alone = (blocks < 0) | (blocks.max(initial=0) < MANY_POPULATIONS)
    matrix, moves = np.zeros((len(best),) * 2), np.eye(len(best))
    for i in np.flatnonzero(alone):
        matrix[i] = response(moves[i])
    matrix[np.ix_(~alone, alone)] = matrix[np.ix_(alone, ~alone)].T
    own = [np.flatnonzero((blocks == block) & ~alone) for block in np.unique(blocks[~alone])]
    # What they do to each other then cancels.
    signs = (-1.0) ** np.arange(len(own))
    for together in zip(*own, strict=True):
        found = response(signs @ moves[[*together]])
        for i, sign, places in zip(together, signs, own, strict=True):
            matrix[i, places] = sign * found[places]
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    # The symmetric root keeps each coordinate with its own hyperparameter.
    return vectors / np.sqrt(np.maximum(values, 0.5)) @ vectors.T


class _Part(NamedTuple):
    """The common part or one block, with a row for each of its directions in the vectors."""

    root: np.ndarray
    owner: np.ndarray
    share: np.ndarray
    pull: np.ndarray
    lean: np.ndarray
    reach: np.ndarray
    tilt: np.ndarray
    tilt_reach: np.ndarray


class _Change(NamedTuple):
    """What a hyperparameter adds to one part's curvature and gradient, for a weight of one."""

    position: int
    curvature: np.ndarray
    gradient: np.ndarray
    cross: np.ndarray


def _transport(
    density: Density, layout: Layout, point: np.ndarray, curvature: Curvature
) -> Transport:
    hyper, common = density.hyper, len(layout.common)
    common_root, block_roots = curvature.roots()
    width = max(common, layout.blocks.shape[1])
    owners = max(map(len, density.scales.values()), default=1)
    of_common, *of_each = _changes(density, layout, point, curvature)
    parts = [_align(common_root, of_common, owners, width, common_root)]
    common_root = parts[0].root
    for b, scales in enumerate(of_each):
        parts.append(_align(block_roots[b], scales, owners, width, common_root))
        block_roots[b] = parts[-1].root
    owner, share, pull, *rows = map(np.concatenate, list(zip(*parts, strict=True))[1:])

    units = density.units[hyper, None]
    moves = _NUDGE * units * (hyper[:, None] == np.arange(len(point)))
    slopes = (density(point + moves)[1] - density(point - moves)[1]) / (2 * _NUDGE * units)
    cross = (block_roots.mT @ curvature.cross @ common_root).reshape(-1, common)
    of_blocks = (slopes[:, layout.blocks].transpose(1, 0, 2) @ block_roots).transpose(1, 0, 2)
    of_blocks = of_blocks.reshape(len(hyper), -1)
    sway = np.hstack([slopes[:, layout.common] @ common_root - of_blocks @ cross, of_blocks])
    direction, q = np.nonzero(pull)
    sway[owner[direction, q], direction] = 0

    order = np.concatenate([hyper, layout.common, layout.blocks.ravel(), density.standard])
    roots = np.diag(units[:, 0]), common_root, block_roots
    blocks, size = density.block[hyper, None], layout.blocks.shape[1]
    swayed = np.where(blocks < 0, [common, sway.shape[1]], common + size * (blocks + np.arange(2)))
    parts_in_order = order, point[order], *roots, cross, sway, owner, share, pull, *rows, swayed
    return Transport(*parts_in_order)


def _changes(
    density: Density, layout: Layout, point: np.ndarray, curvature: Curvature
) -> list[list[list[_Change]]]:
    """By part and scale: the scale's change, then its coefficients'. Each acts on one part."""
    found: list[list[list[_Change]]] = [[] for _ in range(1 + len(layout.blocks))]
    elsewhere = point + _NUDGE * density.units * np.sin(np.arange(len(point)))
    for group in density.scales.values():
        for is_coefficient, coordinates in enumerate(group):
            move = np.zeros(len(point))
            move[coordinates] = density.units[coordinates] if is_coefficient else -np.log(2) / 2
            parts = 1 + density.block[coordinates]
            own = layout.blocks if parts[0] else layout.common[None]
            before = curvature.blocks if parts[0] else curvature.common[None]
            # Leaving out what it has no bearing on saves time, and keeps rounding errors out.
            touched = density(elsewhere + move)[1] != density(elsewhere)[1]
            inside, outside = touched[own].any(0), touched[layout.common] & bool(parts[0])
            square, changes = np.ix_(range(len(own)), inside, inside), np.zeros_like(before)
            changes[square] = within(density, point + move, own[:, inside]) - before[square]
            crosses = np.zeros((*own.shape, len(layout.common)))
            if outside.any():
                after = differences(density, point + move, layout.common[outside, None])[:, own]
                crosses[..., outside] = after.transpose(1, 2, 0) - curvature.cross[..., outside]
            pulls = (density(point + move)[1] - density(point)[1])[own]
            for coordinate, part, *change in zip(
                coordinates, parts, changes, pulls, crosses, strict=True
            ):
                if not is_coefficient:
                    found[part].append([])
                position, unit = (
                    np.searchsorted(density.hyper, coordinate),
                    density.units[coordinate],
                )
                found[part][-1].append(_Change(int(position), *(array / unit for array in change)))
    return found


def _align(
    root: np.ndarray, scales: list[list[_Change]], owners: int, width: int, common_root: np.ndarray
) -> _Part:
    """Rotate a whitening matrix: each scale in turn claims the directions left that it governs."""
    shape, start = (len(root), owners), 0
    owner, reach, tilt_reach = np.zeros((3, *shape), int)
    lean, tilt = (np.zeros((*shape, size), np.float32) for size in (width, len(common_root)))
    part = _Part(
        root.copy(), owner, np.zeros(len(root)), np.zeros(shape), lean, reach, tilt, tilt_reach
    )
    for changes in scales:
        rest = part.root[:, start:]
        values, vectors = np.linalg.eigh(rest.T @ changes[0].curvature @ rest)
        rest[:] = rest @ vectors[:, ::-1]
        own = slice(start, start + (values > 1e-7).sum())
        claimed = part.root[:, own]
        # A share below one keeps the precision positive however large the scale grows.
        part.share[own] = np.minimum(values[::-1][: claimed.shape[1]], 0.9999)
        for q, change in enumerate(changes):
            part.owner[own, q], part.reach[own, q] = change.position, start
            part.pull[own, q] = change.gradient @ claimed
            part.lean[own, q, :start] = claimed.T @ change.curvature @ part.root[:, :start]
            if change.cross.any():
                part.tilt[own, q] = claimed.T @ change.cross @ common_root
                part.tilt_reach[own, q] = len(common_root)
        start = own.stop
    return part
