"""The prior of whatever varies with age: a random walk over log(age + 10).

Its roughness is estimated, so ages with many deaths follow their data and those with few follow
their neighbours. The stretch lets a curve turn faster in childhood than in old age.
"""

from typing import Any

import numpy as np

from bayesmort.deferred import pm, pt
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.paths import add_path
from bayesmort.priors.prior import POSITIVE, Parameter

ROUGHNESS = Parameter("Gamma(alpha=2, beta=2)", POSITIVE)


def stretched(ages: np.ndarray) -> np.ndarray:
    return np.log(ages + 10.0)


def add_roughness(builder: Builder, name: str, dims: tuple[str, ...]) -> Tensor:
    return builder.scale(f"{name}_roughness", dims, "Gamma", alpha=2, beta=2)


def add_curve(
    name: str,
    dims: tuple[str, ...],
    positions: np.ndarray,
    *,
    start: np.ndarray,
    size: Any,
    roughness: Tensor,
    mean: tuple[Any, Any],
    constraints: np.ndarray | None = None,
) -> Tensor:
    """Add a curve over stretched ages that moves by `size * roughness` in a unit of them.

    The walk says nothing about the curve's mean, so `mean` gives the centre and the spread of a
    normal prior for it.
    """
    size = np.broadcast_to(size, start.shape[:-1])
    steps = constant(size[..., None] * np.sqrt(np.diff(positions)))
    return add_path(
        name,
        dims,
        start=start,
        constraints=start[..., None, :][..., :0, :] if constraints is None else constraints,
        stride=constant(0.2 * size),
        inputs={
            "steps": roughness[..., None] * steps,
            "centre": constant(np.broadcast_to(mean[0], size.shape)),
            "spread": constant(np.broadcast_to(mean[1], size.shape)),
        },
        logp=_logp,
        random=_draw,
        directions=_directions,
    )


def _logp(value: Tensor, given: dict[str, Tensor]) -> Tensor:
    walk = pm.logp(pm.Normal.dist(0, given["steps"]), value[..., 1:] - value[..., :-1]).sum(-1)
    return walk + pm.logp(pm.Normal.dist(given["centre"], given["spread"]), pt.mean(value, -1))


def _directions(_: int, size: int, given: dict[str, np.ndarray]) -> np.ndarray:
    steps = given["steps"][..., None] * (np.arange(size) > np.arange(size - 1)[:, None])
    level = given["spread"][..., None, None] * np.ones(size)
    return np.concatenate([level, steps - steps.mean(-1, keepdims=True)], -2)


def _draw(
    rng: np.random.Generator, shape: tuple[int, ...], given: dict[str, np.ndarray]
) -> np.ndarray:
    walk = np.zeros(shape)
    walk[..., 1:] = rng.normal(0, given["steps"]).cumsum(-1)
    mean = rng.normal(given["centre"][..., None], given["spread"][..., None])
    return walk - walk.mean(-1, keepdims=True) + mean
