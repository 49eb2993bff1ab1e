"""The cells that a model describes, which need not be those in which deaths were counted."""

from dataclasses import dataclass, field

import numpy as np

from bayesmort.data.labels import year_step
from bayesmort.data.mortality import MortalityData


@dataclass(frozen=True, eq=False)
class Domain:
    """A grid of populations, ages and years. Arrays on it are (..., age, year).

    Attributes:
        ages: The lower bound of each age group.
        widths: The years that each age group spans. An open group has an infinite width.
        years: The first year of each period.
        populations: The labels along each dimension other than age and year.
    """

    ages: np.ndarray
    widths: np.ndarray
    years: np.ndarray
    populations: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, data: MortalityData) -> "Domain":
        """Return the domain whose cells are those of the data."""
        labels = {dim: data.deaths[dim].values for dim in data.population_dims}
        return cls(data.ages, data.age_widths, data.years, labels)

    @property
    def step(self) -> int:
        """The number of years in a period."""
        return year_step(self.years)
