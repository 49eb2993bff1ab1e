"""The base class of rating factors: covariates, random effects and spatial effects."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesmort.errors import DataError
from bayesmort.priors import splines
from bayesmort.priors.splines import Profile
from bayesmort.terms.gaussian import Cells, StaticTerm


@dataclass(frozen=True)
class Factor(StaticTerm):
    """A static term whose effect varies with age by a fixed profile.

    Attributes:
        profile: A factor on the effect, as a dictionary by age. The default is 1, except that in
            `Relational` it fades with age as `Ratio`'s does.
    """

    profile: Profile | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.profile is not None:
            self.set_fields(profile=splines.as_pairs("profile", self.profile))

    def by_age(self, cells: Cells, design: np.ndarray) -> np.ndarray:
        """Return the design multiplied by the profile at each age."""
        if self.profile is None:
            return design
        return splines.at_ages(self.profile, cells.ages)[:, None, None] * design

    def _look_up(self, cells: Cells, table: dict[Any, Any]) -> Any:
        """Return the population's entry in `table`, for a term that varies by one dimension."""
        ((dim, label),) = cells.population.items()
        if label not in table:
            raise DataError(
                f"The term {self.name} has no entry for the {dim} {label!r}. Its labels look like "
                f"{next(iter(table))!r}. List every {dim}, spelt as in the data."
            )
        return table[label]


def as_label(what: str, label: Any) -> str | int:
    """Return the label as a Python string or integer, which can be saved as JSON."""
    label = label.item() if isinstance(label, np.generic) else label
    if not isinstance(label, str | int):
        raise TypeError(f"The labels of {what} must be text or whole numbers, not {label!r}.")
    return label
