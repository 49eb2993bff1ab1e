"""The forecast that a standard table gives."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.single_ages import JOIN_ADVICE, without_older_ages
from bayesmort.actuarial.surface import Missing, Surface
from bayesmort.ages import human
from bayesmort.data.labels import sex_of
from bayesmort.results.forecast import Forecast
from bayesmort.standards.completion import LAST_WORKING_AGE

_COHORT_ADVICE = "Give a table that has those lives' ages and years of birth."


class ProjectedTable(Forecast):
    """The forecast that a standard table gives: one path, and no model."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface

    @classmethod
    def of(
        cls, q: xr.DataArray, base_year: int, title: str, notes: tuple[str, ...]
    ) -> "ProjectedTable":
        """Return the forecast of q (..., age, year). It ends at the first age where all q are 1."""
        by_age = q.transpose("age", ...)
        certain_death = np.flatnonzero((by_age.values == 1).reshape(len(by_age), -1).all(1))
        terminal = len(certain_death) > 0
        if terminal:
            by_age = by_age[: certain_death[0] + 1]
        ages = by_age["age"].values
        rates = by_age.copy(data=core.rates_of(by_age.values, ages, sex_of(by_age.isel(age=0))))
        rates = rates.transpose(*q.dims)
        widths = np.append(np.ones(len(ages) - 1), np.inf if terminal else 1)
        surface = Surface.of_rates(
            rates, widths, title, last_past_year=base_year, terminal=terminal, notes=notes
        )
        if ages[-1] <= LAST_WORKING_AGE and not terminal:
            surface = without_older_ages(surface, ages[-1])
        return cls(_with_missing(surface, rates))

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.surface.notes])


def _with_missing(surface: Surface, rates: xr.DataArray) -> Surface:
    """Record the cells in which any population's rate is NaN, and which no closure can give."""
    cells = rates.isnull().any([dim for dim in rates.dims if dim not in ("age", "year")])
    if not cells.any():
        return surface
    ages = surface.domain.ages if surface.terminal else human.single_ages(surface.domain.ages)
    mask = cells.reindex(age=ages, method="ffill").values
    if surface.missing:
        return replace(surface, missing=Missing(mask | surface.missing.cells, JOIN_ADVICE))
    return replace(surface, missing=Missing(mask, _COHORT_ADVICE))
