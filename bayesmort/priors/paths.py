"""Random vectors that keep to linear constraints exactly."""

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
    stride: Tensor,
    inputs: Mapping[str, Tensor],
    logp: Callable[[Tensor, dict[str, Tensor]], Tensor],
    random: Callable[[np.random.Generator, tuple[int, ...], dict[str, np.ndarray]], np.ndarray],
    directions: Callable[[int, int, dict[str, np.ndarray]], np.ndarray] | None = None,
    gauge: Tensor | None = None,
    level: Tensor | None = None,
) -> Tensor:
    """Add `level + (start + stride * free) / gauge`, where `constraints @ free` is zero.

    Args:
        start: Where sampling starts, (..., n).
        constraints: (..., r, n).
        stride: A typical size of the elements, so that the sampler's coordinates are near one.
        inputs: What `logp` and `random` depend on.
        random: Unconstrained draws of a given shape.
        directions: For r and n, a root (..., m, n) of their covariance, by which they are then
            conditioned on the constraints. Without it they must keep to those themselves.
        gauge: The size of whatever multiplies the path. It changes the sampler's coordinates and
            not the distribution: the data fix the product, so the ridge along it is straight.
    """
    from bayesmort.priors.path_transform import Constrained

    one = pt.ones_like(stride)
    frame = [
        constant(start),
        constant(_mirror(constraints)),
        stride,
        one if gauge is None else gauge,
        0 * one if level is None else level,
    ]

    def named(arguments: tuple) -> dict[str, Any]:
        return dict(zip(inputs, arguments[len(frame) :], strict=True))

    def draw(*arguments: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
        origin, _, _, divisor, offset = arguments[: len(frame)]
        origin = origin / divisor[..., None]
        free = random(rng, origin.shape, named(arguments)) - origin
        if directions and constraints.size:
            root = directions(constraints.shape[-2], origin.shape[-1], named(arguments))
            gain = root.mT @ np.linalg.pinv(constraints @ root.mT, 1e-13)
            free = free - (gain @ constraints @ free[..., None])[..., 0]
        return offset[..., None] + origin + free

    arguments = [*frame, *inputs.values()]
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


def _mirror(constraints: np.ndarray) -> np.ndarray:
    """Y of the reflection I - 2 Y'Y that takes the first r axes onto the r constraints' span."""
    count, size = constraints.shape[-2:]
    span = np.linalg.qr(np.swapaxes(constraints, -1, -2))[0]
    left, _, right = np.linalg.svd(np.swapaxes(span[..., :count, :], -1, -2))
    halfway = span @ left @ right + np.eye(size, count)
    return np.swapaxes(np.linalg.qr(halfway)[0], -1, -2)
