"""The prior of a curve over age, such as a loading: a random walk over log(age + 10).

The walk's roughness is estimated, so ages with many deaths follow their data and those with few
follow their neighbours. The logarithm lets a curve turn faster in childhood than in old age.
"""

from typing import Any

import numpy as np

from bayesmort.deferred import pm, pt
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.paths import add_path
from bayesmort.priors.prior import POSITIVE, Parameter

ROUGHNESS = Parameter("Gamma(alpha=2, beta=2)", POSITIVE)


def stretched(ages: np.ndarray) -> np.ndarray:
    """Return the ages on the scale over which a curve is a random walk."""
    return np.log(ages + 10.0)


def add_roughness(builder: Builder, name: str, dims: tuple[str, ...]) -> Tensor:
    """Add the roughness parameter of the curve called `name`."""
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
    """Add a curve that is a random walk over `positions`, which are stretched ages.

    Over one unit of position, its change has the standard deviation `size * roughness`. The walk
    says nothing about the curve's mean, so `mean` gives the centre and the standard deviation of a
    normal prior for it. `start` and `constraints` are as in `add_path`.
    """
    size = np.broadcast_to(size, start.shape[:-1])
    steps = constant(size[..., None] * np.sqrt(np.diff(positions)))
    if constraints is None:
        constraints = np.empty((*start.shape[:-1], 0, start.shape[-1]))
    return add_path(
        name,
        dims,
        start=start,
        constraints=constraints,
        step_size=constant(0.2 * size),
        inputs={
            "steps": roughness[..., None] * steps,
            "centre": constant(np.broadcast_to(mean[0], size.shape)),
            "spread": constant(np.broadcast_to(mean[1], size.shape)),
        },
        logp=_logp,
        random=_draw,
        directions=_covariance_root,
    )


def _logp(value: Tensor, inputs: dict[str, Tensor]) -> Tensor:
    walk = pm.logp(pm.Normal.dist(0, inputs["steps"]), value[..., 1:] - value[..., :-1]).sum(-1)
    return walk + pm.logp(pm.Normal.dist(inputs["centre"], inputs["spread"]), pt.mean(value, -1))


def _covariance_root(_: int, size: int, inputs: dict[str, np.ndarray]) -> np.ndarray:
    """Return a square root (..., direction, age) of the curve's prior covariance."""
    steps = inputs["steps"][..., None] * (np.arange(size) > np.arange(size - 1)[:, None])
    level = inputs["spread"][..., None, None] * np.ones(size)
    return np.concatenate([level, steps - steps.mean(-1, keepdims=True)], -2)


def _draw(
    rng: np.random.Generator, shape: tuple[int, ...], inputs: dict[str, np.ndarray]
) -> np.ndarray:
    walk = np.zeros(shape)
    walk[..., 1:] = rng.normal(0, inputs["steps"]).cumsum(-1)
    mean = rng.normal(inputs["centre"][..., None], inputs["spread"][..., None])
    return walk - walk.mean(-1, keepdims=True) + mean
