"""The static age pattern."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bayesmort.priors.builder import Builder, Tensor
from bayesmort.priors.prior import Hyperparameters, Parameter
from bayesmort.terms.bilinear.base import BilinearTerm, StartingValues
from bayesmort.terms.bilinear.loadings import Constant
from bayesmort.terms.gaussian import Cells, Labels, StaticTerm


@dataclass(frozen=True)
class Age(BilinearTerm, StaticTerm):
    """The static age pattern `a[x]`: a free level at each age. Nearly every model starts with it.

    Its prior is normal and wide, and is centred on the data's average log rate at that age.

    Args:
        shared: Whether all populations have the same pattern, which makes the model joint.
    """

    # In a model with a Period or a Cohort, this is a bilinear term whose index runs over age.
    # In any other model it is a static Gaussian term.
    name: str = "a"
    shared: bool = field(default=False, kw_only=True)

    # `shared` takes the place of these arguments of a Gaussian term.
    by: ClassVar[None] = None  # type: ignore[misc]
    pool: ClassVar[bool] = False  # type: ignore[misc]
    loading = Constant()
    dim = "age"

    def __str__(self) -> str:
        return f"{self.name}[x]"

    def definition(self) -> list[str]:
        return []

    def default_prior(self) -> str:
        return "Normal(classical estimate, 1)"

    def coordinate(self, age: Any, year: Any) -> Any:
        return age

    def sampled_parameters(self, leaders: Sequence[str], has_level: bool) -> dict[str, Parameter]:
        return {self.name: Parameter(self.default_prior())}

    def add(self, builder: Builder, initial: StartingValues) -> Tensor:
        dims = (*builder.population_dims(self.shared), "age")
        spread = builder.observations.age_spread()
        if self.shared:
            spread = spread.reshape(-1, spread.shape[-1]).max(0)
        pattern = builder.parameter(self.name, dims, "Normal", mu=initial.index, sigma=spread)
        return pattern[..., None]

    @cached_property  # The cache of designs holds a term only weakly, so keep this one alive.
    def pooled(self) -> Self:
        """The same term with a common copy too, for a model whose other terms are pooled."""
        return self._with(pool=True)

    def _with(self, **fields: Any) -> Self:
        """Return a copy with values for attributes that are not arguments."""
        term = copy(self)
        vars(term).pop("pooled", None)
        term.set_fields(**fields)
        return term

    @property
    def copies(self) -> tuple[str, ...] | None:
        return () if self.shared else None

    def labels(self, cells: Cells) -> Labels:
        return {"age": cells.ages}

    def design(self, cells: Cells) -> np.ndarray:
        return np.eye(len(cells.ages))[:, None]

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return np.eye(len(cells.ages))
