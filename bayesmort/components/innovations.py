"""Distributions of an index's innovations, each with a mean of zero and a variance of one."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from bayesmort.components.builder import Builder, Tensor
from bayesmort.components.priors import Parameter


class Innovations:
    """The normal distribution. Subclasses add shape parameters, named after their index."""

    title: ClassVar[str] = "normal"
    parameters: ClassVar[Mapping[str, Parameter]] = {}

    def add(self, builder: Builder, index: str, dims: tuple[str, ...]) -> dict[str, Tensor]:
        return {}

    def logp(self, value: Tensor, given: Mapping[str, Tensor]) -> Tensor:
        return -(value**2) / 2 - np.log(2 * np.pi) / 2

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, ...], given: Mapping[str, Any]
    ) -> np.ndarray:
        return rng.standard_normal(shape)


INNOVATIONS: dict[str, Innovations] = {"normal": Innovations()}
