"""A loading times an index over years of birth."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmort.priors.builder import Builder, Tensor
from bayesmort.terms.bilinear.indexed import Indexed


@dataclass(frozen=True)
class Cohort(Indexed):
    """A loading times an index over cohorts: the year less the age group's lower bound.

    Args:
        index: Its dynamics; AR(1) by default.
        shared: Whether all populations have this term in common, which makes the model joint.
    """

    name: str = "gamma"

    dim = "cohort"
    subscript = "t - x"

    def coordinate(self, age: Any, year: Any) -> Any:
        return year - age

    def _spread(
        self, builder: Builder, index: Tensor, given: dict, unit: np.ndarray, positions: np.ndarray
    ) -> Tensor:
        return index[..., positions]
