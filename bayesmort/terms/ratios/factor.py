"""What rating factors have in common."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesmort.errors import DataError
from bayesmort.priors import splines
from bayesmort.priors.splines import Profile
from bayesmort.terms.gaussian import Cells, StaticTerm


@dataclass(frozen=True)
class Factor(StaticTerm):
    """An effect whose size by age is given.

    Attributes:
        profile: A factor by age, as a dictionary. By default 1; in `Relational` it fades.
    """

    profile: Profile | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.profile is not None:
            self.set_fields(profile=splines.as_pairs("profile", self.profile))

    def by_age(self, cells: Cells, design: np.ndarray) -> np.ndarray:
        if self.profile is None:
            return design
        return splines.at_ages(self.profile, cells.ages)[:, None, None] * design

    def _of_population(self, cells: Cells, known: dict[Any, Any]) -> Any:
        """What is known of the population, for a term that varies by one dimension."""
        ((dim, label),) = cells.population.items()
        if label not in known:
            raise DataError(
                f"{self.name} does not know the {dim} {label!r}; it has labels such as "
                f"{next(iter(known))!r}. List every {dim}, spelt as in the data."
            )
        return known[label]


def as_label(what: str, label: Any) -> str | int:
    """In a form that can be saved."""
    label = label.item() if isinstance(label, np.generic) else label
    if not isinstance(label, str | int):
        raise TypeError(f"The labels of {what} must be text or whole numbers, not {label!r}.")
    return label
