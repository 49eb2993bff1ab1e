"""The cells that a model describes, which need not be those in which deaths were counted."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.labels import GRID, year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.data.selection import select
from bayesmort.data.validity import population_name


@dataclass(frozen=True, eq=False)
class Domain:
    """A grid of populations, ages and years. Arrays on it are (..., age, year).

    Attributes:
        ages: The lower bound of each age group.
        widths: The years that each age group spans. An open group has an infinite width.
        years: The first year of each period.
        populations: The labels along each dimension other than age and year.
        labels: Coordinates that are not dimensions, such as the sex of data on men alone.
    """

    ages: np.ndarray
    widths: np.ndarray
    years: np.ndarray
    populations: dict[str, np.ndarray] = field(default_factory=dict)
    labels: dict[str, xr.Variable] = field(default_factory=dict)

    @classmethod
    def of(cls, data: MortalityData) -> "Domain":
        """Return the domain whose cells are those of the data."""
        return cls.of_array(data.deaths, data.age_widths)

    @classmethod
    def of_array(cls, cells: xr.DataArray, widths: np.ndarray) -> "Domain":
        """Return the domain of a labelled array (..., age, year) with these age widths."""
        coords = {str(name): values for name, values in cells.coords.variables.items()}
        populations = {str(dim): cells[dim].values for dim in cells.dims if dim not in GRID}
        labels = {
            name: values
            for name, values in coords.items()
            if name not in cells.dims and set(values.dims).isdisjoint(GRID)
        }
        return cls(coords["age"].values, widths, coords["year"].values, populations, labels)

    @property
    def step(self) -> int:
        """The number of years in a period."""
        return year_step(self.years)

    @property
    def cells_per_year(self) -> int:
        """The number of populations times the number of age groups."""
        return prod(map(len, self.populations.values())) * len(self.ages)

    def template(self, **axes: np.ndarray) -> xr.DataArray:
        """Return labelled, read-only zeros over the populations and then the given axes.

        For example, `template(year=years)` has the shape (..., year).
        """
        dims = self.populations | axes
        zeros = np.broadcast_to(0.0, [len(labels) for labels in dims.values()])
        return xr.DataArray(zeros, {**dims, **self.labels}, list(dims))

    def arrange(self, values: xr.DataArray) -> xr.DataArray:
        """Return the values with the domain's dimensions last, in order, and with its labels."""
        return values.transpose(..., *self.populations, *GRID).assign_coords(self.labels)

    def population_names(self) -> list[str]:
        """Return each population's name, such as "NLD, male", in the order of the arrays."""
        template = self.template()
        return [population_name(template[index]) for index in np.ndindex(template.shape)]

    def sel(self, **labels: Any) -> "Domain":
        """Select by label as xarray does, except that `age` and `year` stay dimensions."""
        cells = self.template(age=self.ages, year=self.years)
        cells = select(cells, labels, "rates").sortby(list(GRID))
        return Domain.of_array(cells, self.widths[np.searchsorted(self.ages, cells["age"].values)])
