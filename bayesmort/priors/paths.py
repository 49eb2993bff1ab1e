"""Random vectors that satisfy linear constraints exactly, such as an index that sums to zero.

The sampler moves in an orthonormal basis of the constraints' null space, so it has no redundant
coordinates. `path_transform` holds that change of basis.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayesmort.deferred import pm, pt
from bayesmort.priors.builder import Tensor, constant


def add_path(
    name: str,
    dims: tuple[str, ...],
    *,
    start: np.ndarray,
    constraints: np.ndarray,
    step_size: Tensor,
    inputs: Mapping[str, Tensor],
    logp: Callable[[Tensor, dict[str, Tensor]], Tensor],
    random: Callable[[np.random.Generator, tuple[int, ...], dict[str, np.ndarray]], np.ndarray],
    directions: Callable[[int, int, dict[str, np.ndarray]], np.ndarray] | None = None,
    loading_norm: Tensor | None = None,
    level: Tensor | None = None,
) -> Tensor:
    """Add the vector `level + (start + step_size * free) / loading_norm` to the PyMC model.

    `free` is the random vector, and satisfies `constraints @ free == 0`.

    Args:
        start: The values (..., n) at which sampling starts.
        constraints: The matrix (..., r, n) of r linear constraints.
        step_size: A typical size of the changes from `start`, so that `free` is of order one.
        inputs: The variables on which `logp` and `random` depend, by name.
        logp: A function from the vector and the inputs to the log density.
        random: A function from a generator, a shape and the inputs to prior draws.
        directions: A function from r, n and the inputs to a square root (..., m, n) of the prior's
            covariance, with which draws are conditioned on the constraints. Without it, `random`
            must satisfy the constraints itself.
        loading_norm: The norm of the loading that multiplies the vector. The data determine their
            product, so sampling that product straightens a ridge. It changes the sampler's
            coordinates, and not the distribution.
        level: A value (...) that is added to every element.
    """
    from bayesmort.priors.path_transform import Constrained

    one = pt.ones_like(step_size)
    transform_inputs = [
        constant(start),
        constant(_householder(constraints)),
        step_size,
        one if loading_norm is None else loading_norm,
        0 * one if level is None else level,
    ]

    def named(arguments: tuple) -> dict[str, Any]:
        return dict(zip(inputs, arguments[len(transform_inputs) :], strict=True))

    def draw(*arguments: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
        origin, _, _, divisor, offset = arguments[: len(transform_inputs)]
        origin = origin / divisor[..., None]
        free = random(rng, origin.shape, named(arguments)) - origin
        if directions and constraints.size:
            root = directions(constraints.shape[-2], origin.shape[-1], named(arguments))
            kalman_gain = root.mT @ np.linalg.pinv(constraints @ root.mT, 1e-13)
            free = free - (kalman_gain @ constraints @ free[..., None])[..., 0]
        return offset[..., None] + origin + free

    arguments = [*transform_inputs, *inputs.values()]
    cores = [",".join(f"d{i}x{j}" for j in range(arg.ndim)) for i, arg in enumerate(arguments)]
    return pm.CustomDist(
        name,
        *arguments,
        logp=lambda value, *arguments: logp(value, named(arguments)).sum(),
        random=draw,
        support_point=lambda rv, size, origin, _, __, divisor, offset, *rest: (
            offset[..., None] + origin / divisor[..., None]
        ),
        signature=f"({'),('.join(cores)})->({cores[0]})",
        default_transform=Constrained(constraints.shape[-2]),
        dims=dims,
    )


def _householder(constraints: np.ndarray) -> np.ndarray:
    """Return Y (..., r, n) of the block Householder reflection I - 2 Y'Y.

    The reflection maps the first r axes onto the span of the constraints, and therefore the other
    axes onto their null space.
    """
    count, size = constraints.shape[-2:]
    span = np.linalg.qr(np.swapaxes(constraints, -1, -2))[0]
    left, _, right = np.linalg.svd(np.swapaxes(span[..., :count, :], -1, -2))
    halfway = span @ left @ right + np.eye(size, count)
    return np.swapaxes(np.linalg.qr(halfway)[0], -1, -2)
