"""The static age pattern."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from bayesmort.priors.builder import Builder, Tensor
from bayesmort.priors.prior import Parameter
from bayesmort.terms.base import StartingValues, Term
from bayesmort.terms.bilinear.loadings import Constant
from bayesmort.terms.gaussian import Cells, Hyperparameters, Labels, StaticTerm


@dataclass(frozen=True)
class Age(Term):
    """The static age pattern.

    Args:
        shared: Whether all populations have the same one, which makes the model joint.
    """

    name: str = "a"
    shared: bool = field(default=False, kw_only=True)

    loading = Constant()
    dim = "age"

    def __str__(self) -> str:
        return f"{self.name}[x]"

    def coordinate(self, age: Any, year: Any) -> Any:
        return age

    def parameters(self, leaders: Sequence[str], has_level: bool) -> dict[str, Parameter]:
        return {self.name: Parameter("Normal(classical estimate, 1)")}

    def add(self, builder: Builder, initial: StartingValues) -> Tensor:
        dims = (*builder.population_dims(self.shared), "age")
        spread = builder.observations.age_spread()
        spread = spread.reshape(-1, spread.shape[-1]).max(0) if self.shared else spread
        pattern = builder.parameter(self.name, dims, "Normal", mu=initial.index, sigma=spread)
        return pattern[..., None]


@dataclass(frozen=True)
class AgePattern(StaticTerm):
    """What stands for `Age` among Gaussian terms. The assembly centres it on the data."""

    name: str = "a"

    def default_prior(self) -> str:
        return "Normal(classical estimate, 1)"

    def __str__(self) -> str:
        return f"{self.name}[x]"

    def definition(self) -> list[str]:
        return []

    def labels(self, cells: Cells) -> Labels:
        return {"age": cells.ages}

    def design(self, cells: Cells) -> np.ndarray:
        return np.eye(len(cells.ages))[:, None]

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return np.eye(len(cells.ages))


@lru_cache(maxsize=8)
def as_gaussian(age: Age, pool: bool) -> AgePattern:
    """The same object each time, since a design is kept for as long as its term lives."""
    return AgePattern(age.name, by=() if age.shared else None, pool=pool)
