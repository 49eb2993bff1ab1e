"""The static age pattern."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bayesmort.components.builder import Builder, Tensor
from bayesmort.components.loadings import Constant
from bayesmort.components.priors import Parameter
from bayesmort.components.terms.base import StartingValues, Term


@dataclass(frozen=True)
class Age(Term):
    """The static age pattern."""

    name: str = "a"

    loading = Constant()
    shared = False
    dim = "age"

    def __str__(self) -> str:
        return f"{self.name}[x]"

    def coordinate(self, age: Any, year: Any) -> Any:
        return age

    def parameters(self, leaders: Sequence[str], has_level: bool) -> dict[str, Parameter]:
        return {self.name: Parameter("Normal(classical estimate, 1)")}

    def add(self, builder: Builder, initial: StartingValues) -> Tensor:
        dims = (*builder.population_dims(), "age")
        return builder.parameter(self.name, dims, "Normal", mu=initial.index)[..., None]
