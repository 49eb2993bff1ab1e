"""A loading times an index over years of birth."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmort.priors.builder import Builder, Tensor
from bayesmort.terms.bilinear.indexed import Indexed


@dataclass(frozen=True)
class Cohort(Indexed):
    """An age loading times an index over cohorts: `loading[x] * index[t - x]`.

    Use it for effects that follow a year of birth, as in the Renshaw-Haberman model. A cohort is
    the year less the age group's lower bound.

    Args:
        index: The index's time-series model; AR(1) by default.
        shared: Whether all populations have this term in common, which makes the model joint.
    """

    name: str = "gamma"

    dim = "cohort"
    subscript = "t - x"

    def coordinate(self, age: Any, year: Any) -> Any:
        return year - age

    def _in_cells(
        self, builder: Builder, index: Tensor, given: dict, unit: np.ndarray, positions: np.ndarray
    ) -> Tensor:
        return index[..., positions]
