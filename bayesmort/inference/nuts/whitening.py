"""Fit the change of coordinates of `transport` to a density, by a Laplace approximation.

To whiten is to transform so that the covariance becomes the identity. Each round has three steps.

1. Find the mode of the latent coordinates at the current hyperparameters, and whiten them by the
   curvature there.
2. Measure how each hyperparameter changes that curvature and the gradient. This gives the latent
   coordinates' approximate normal distribution at any nearby hyperparameters.
3. Move the hyperparameters towards their marginal mode under that approximation.

The rounds end when no hyperparameter would move by a standard deviation. The hyperparameters are
then whitened by their own marginal curvature.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmort.inference.nuts import bending
from bayesmort.inference.nuts.curvature import (
    Curvature,
    LatentLayout,
    block_curvature,
    find_mode,
    hessian_rows,
)
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.nuts.transport import StandardisedDensity, Transport

_MAX_ROUNDS = 8
# How far one round may move a hyperparameter, in its typical units.
_MAX_MOVE = 1.5
# The step of the finite differences in a hyperparameter.
_STEP = 0.01
_ANTITHETIC_PAIRS = 4
_SMOOTHING_PAIRS = 12
# A joint model has many populations if the largest index of one reaches this number.
MANY_POPULATIONS = 5


def standardise(density: Density) -> StandardisedDensity:
    """Return the density in coordinates in which it is close to a standard normal."""
    layout = LatentLayout.of(density)
    point = density.start
    count = len(density.hyper)
    for _ in range(_MAX_ROUNDS):
        point, curvature = find_mode(density, layout, point)
        target = StandardisedDensity(density.tape, _transport(density, layout, point, curvature))
        best = _best_hyperparameters(target, count)
        root = _hyper_root(target, best, density.population[density.hyper])
        if np.abs(np.linalg.solve(root, best)).max() < 1:
            break
        point = target.points(np.pad(best, (0, target.size - count)))
    target = target.replace(hyper_root=target.transport.hyper_root @ root)
    return bending.straightened(target) if density.has_ridge else target


def restandardise(density: Density, target: StandardisedDensity) -> StandardisedDensity:
    """Fit the transport again, to the log density's average over the spread of `target`.

    A likelihood may be flat or convex at the mode and fall steeply nearby, as that of a small
    variance does. Its curvature at the mode then sends the transport far into that fall whenever a
    scale grows, and NUTS diverges there. The average curvature, as in a variational approximation,
    takes the fall into account.
    """
    centre = target.points(np.zeros(target.size))
    smoothed = density.smoothed(target.points(_latent_draws(target, _SMOOTHING_PAIRS)) - centre)
    root = target.points(np.eye(target.size)[len(density.hyper) :]) - centre
    base = smoothed(centre)[0]

    def loss(latent: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = smoothed(centre + latent @ root)
        return float(base - logp), -root @ gradient

    # Each Hessian of the average is costly, so the old whitening serves to find its mode.
    options = {"gtol": 0.01}
    best = optimize.minimize(
        loss, np.zeros(len(root)), jac=True, method="L-BFGS-B", options=options
    )
    smoothed.start = centre + best.x @ root
    return standardise(smoothed)


def _latent_draws(target: StandardisedDensity, pairs: int) -> np.ndarray:
    """Return fixed pairs of opposite draws, with the hyperparameters at their centre."""
    count, latent = target.transport.mean_slopes.shape
    noise = np.random.default_rng(0).choice([-1.0, 1.0], (pairs, latent))
    return np.pad(np.vstack([noise, -noise]), ((0, 0), (count, 0)))


def _marginal_loss(target: StandardisedDensity, hyper: np.ndarray) -> tuple[float, np.ndarray]:
    """Return an estimate of minus the hyperparameters' log marginal density, and its gradient.

    The estimate averages over a few fixed draws of the latent coordinates. At their mode alone, a
    heavy-tailed prior would seem to fit best as a narrow spike through it.
    """
    count = len(hyper)
    points = _latent_draws(target, _ANTITHETIC_PAIRS)
    points[:, :count] = hyper
    logps, gradients = zip(*map(target, points), strict=True)
    return -float(np.mean(logps)), -np.mean(gradients, 0)[:count]


def _best_hyperparameters(target: StandardisedDensity, count: int) -> np.ndarray:
    """Return the hyperparameters' marginal mode within `_MAX_MOVE`, in the target's coordinates."""
    base = _marginal_loss(target, np.zeros(count))[0]

    def loss(hyper: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _marginal_loss(target, hyper)
        return (value - base, gradient) if np.isfinite(value) else (1e12, np.zeros(count))

    bounds = optimize.Bounds(-_MAX_MOVE, _MAX_MOVE)
    return optimize.minimize(loss, np.zeros(count), jac=True, method="L-BFGS-B", bounds=bounds).x


def _hyper_root(
    target: StandardisedDensity, best: np.ndarray, population: np.ndarray
) -> np.ndarray:
    """Return a square root of the hyperparameters' covariance, from their curvature at `best`.

    `population` holds the index of each hyperparameter's population, or -1 if it is shared.
    """

    def hessian_times(move: np.ndarray) -> np.ndarray:
        above, below = (_marginal_loss(target, best + side * _STEP * move)[1] for side in (1, -1))
        return np.nan_to_num(above - below) / (2 * _STEP)

    hessian = np.zeros((len(best), len(best)))
    moves = np.eye(len(best))
    singly = (population < 0) | (population.max(initial=0) < MANY_POPULATIONS)
    for i in np.flatnonzero(singly):
        hessian[i] = hessian_times(moves[i])
    hessian[np.ix_(~singly, singly)] = hessian[np.ix_(singly, ~singly)].T

    # Among many populations, the hyperparameters of different ones hardly interact, so one of each
    # can move at once. With alternating signs, what interaction there is mostly cancels.
    groups = [np.flatnonzero((population == i) & ~singly) for i in np.unique(population[~singly])]
    signs = (-1.0) ** np.arange(len(groups))
    for together in zip(*groups, strict=True):
        response = hessian_times(signs @ moves[list(together)])
        for i, sign, group in zip(together, signs, groups, strict=True):
            hessian[i, group] = sign * response[group]
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # The symmetric root keeps each coordinate close to one hyperparameter.
    return vectors / np.sqrt(np.maximum(values, 0.5)) @ vectors.T


class _Directions(NamedTuple):
    """The directions of the common part or of one population's block.

    `root` is their whitening matrix. The other fields are their rows of the `Transport`'s fields.
    """

    root: np.ndarray
    governors: np.ndarray
    prior_share: np.ndarray
    prior_gradient: np.ndarray
    coupling: np.ndarray
    coupling_length: np.ndarray
    common_coupling: np.ndarray
    common_coupling_length: np.ndarray


class _Effect(NamedTuple):
    """What a scale or a coefficient adds to one part's derivatives, for a weight of one.

    Attributes:
        position: The index of the scale or coefficient among the hyperparameters.
        curvature: The change in the curvature within the part.
        gradient: The change in the gradient over the part.
        cross: The change in the curvature between the part and the common coordinates.
    """

    position: int
    curvature: np.ndarray
    gradient: np.ndarray
    cross: np.ndarray


def _transport(
    density: Density, layout: LatentLayout, point: np.ndarray, curvature: Curvature
) -> Transport:
    """Return the transport around a mode, with the hyperparameters scaled only by their units."""
    hyper = density.hyper
    common_size = len(layout.common)
    block_size = layout.blocks.shape[1]
    width = max(common_size, block_size)
    governor_count = max(map(len, density.scales.values()), default=1)

    common_root, block_roots = curvature.roots()
    common_effects, *block_effects = _effects(density, layout, point, curvature)
    parts = [_align(common_root, common_effects, governor_count, width, common_root)]
    common_root = parts[0].root
    for i, effects in enumerate(block_effects):
        parts.append(_align(block_roots[i], effects, governor_count, width, common_root))
        block_roots[i] = parts[-1].root
    rows = {
        field: np.concatenate([getattr(part, field) for part in parts])
        for field in _Directions._fields
        if field != "root"
    }
    cross = (block_roots.mT @ curvature.cross @ common_root).reshape(-1, common_size)

    # In whitened coordinates, the conditional mean moves by as much as the gradient changes.
    units = density.units[hyper, None]
    moves = _STEP * units * (hyper[:, None] == np.arange(len(point)))
    slopes = (density(point + moves)[1] - density(point - moves)[1]) / (2 * _STEP * units)
    block_slopes = (slopes[:, layout.blocks].transpose(1, 0, 2) @ block_roots).transpose(1, 0, 2)
    block_slopes = block_slopes.reshape(len(hyper), -1)
    common_slopes = slopes[:, layout.common] @ common_root - block_slopes @ cross
    mean_slopes = np.hstack([common_slopes, block_slopes])
    # A governor acts through `prior_gradient`, and must not count twice.
    direction, governor = np.nonzero(rows["prior_gradient"])
    mean_slopes[rows["governors"][direction, governor], direction] = 0

    population = density.population[hyper, None]
    all_blocks = [common_size, mean_slopes.shape[1]]
    one_block = common_size + block_size * (population + np.arange(2))
    order = np.concatenate([hyper, layout.common, layout.blocks.ravel()])
    return Transport(
        order=order,
        centre=point[order],
        hyper_root=np.diag(units[:, 0]),
        common_root=common_root,
        block_roots=block_roots,
        cross=cross,
        mean_slopes=mean_slopes,
        slope_ranges=np.where(population < 0, all_blocks, one_block),
        **rows,
    )


def _effects(
    density: Density, layout: LatentLayout, point: np.ndarray, curvature: Curvature
) -> list[list[list[_Effect]]]:
    """Measure the effect of each scale and coefficient, by moving it and taking differences.

    The result is indexed by part (the common one first), then by scale, and then by governor: the
    scale itself, followed by its coefficients. Each hyperparameter acts on one part.
    """
    effects: list[list[list[_Effect]]] = [[] for _ in range(1 + len(layout.blocks))]
    # Dependence is tested away from the mode, where no gradient is zero by coincidence.
    elsewhere = point + _STEP * density.units * np.sin(np.arange(len(point)))
    for governors in density.scales.values():
        for governor, coordinates in enumerate(governors):
            is_scale = governor == 0
            move = np.zeros(len(point))
            # This move of a log scale doubles the prior's precision, so that phi is one.
            move[coordinates] = -np.log(2) / 2 if is_scale else density.units[coordinates]
            parts = 1 + density.population[coordinates]
            is_shared = parts[0] == 0
            latent = layout.common[None] if is_shared else layout.blocks
            before = curvature.common[None] if is_shared else curvature.blocks

            # Skipping the coordinates that it does not affect saves time and rounding errors.
            affected = density(elsewhere + move)[1] != density(elsewhere)[1]
            inside = affected[latent].any(0)
            square = np.ix_(range(len(latent)), inside, inside)
            curvatures = np.zeros_like(before)
            curvatures[square] = (
                block_curvature(density, point + move, latent[:, inside]) - before[square]
            )
            crosses = np.zeros((*latent.shape, len(layout.common)))
            common = affected[layout.common]
            if not is_shared and common.any():
                after = hessian_rows(density, point + move, layout.common[common, None])[:, latent]
                crosses[..., common] = after.transpose(1, 2, 0) - curvature.cross[..., common]
            gradients = (density(point + move)[1] - density(point)[1])[latent]

            for coordinate, part, *changes in zip(
                coordinates, parts, curvatures, gradients, crosses, strict=True
            ):
                if is_scale:
                    effects[part].append([])
                position = int(np.searchsorted(density.hyper, coordinate))
                unit = density.units[coordinate]
                effects[part][-1].append(_Effect(position, *(change / unit for change in changes)))
    return effects


def _align(
    root: np.ndarray,
    scales: list[list[_Effect]],
    governor_count: int,
    width: int,
    common_root: np.ndarray,
) -> _Directions:
    """Rotate one part's whitening matrix so that each direction is governed by at most one scale.

    Each scale in turn diagonalises its prior's precision over the directions that are left, and
    takes those with a positive eigenvalue. A rotation keeps the coordinates white.
    """
    shape = (len(root), governor_count)
    part = _Directions(
        root=root.copy(),
        governors=np.zeros(shape, int),
        prior_share=np.zeros(len(root)),
        prior_gradient=np.zeros(shape),
        coupling=np.zeros((*shape, width), np.float32),
        coupling_length=np.zeros(shape, int),
        common_coupling=np.zeros((*shape, len(common_root)), np.float32),
        common_coupling_length=np.zeros(shape, int),
    )
    start = 0
    for effects in scales:
        rest = part.root[:, start:]
        values, vectors = np.linalg.eigh(rest.T @ effects[0].curvature @ rest)
        rest[:] = rest @ vectors[:, ::-1]
        taken = slice(start, start + (values > 1e-7).sum())
        basis = part.root[:, taken]
        # A share below one keeps the precision positive however large the scale grows.
        part.prior_share[taken] = np.minimum(values[::-1][: basis.shape[1]], 0.9999)
        for q, effect in enumerate(effects):
            part.governors[taken, q] = effect.position
            part.prior_gradient[taken, q] = effect.gradient @ basis
            part.coupling[taken, q, :start] = basis.T @ effect.curvature @ part.root[:, :start]
            part.coupling_length[taken, q] = start
            if effect.cross.any():
                part.common_coupling[taken, q] = basis.T @ effect.cross @ common_root
                part.common_coupling_length[taken, q] = len(common_root)
        start = taken.stop
    return part
