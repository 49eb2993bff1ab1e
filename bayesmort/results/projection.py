"""A forecast's rates and death probabilities as tables."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.tables import sex_of
from bayesmort.data.mortality import MortalityData, population_name, populations
from bayesmort.results.summary import summarize

_MOST_VALUES_AT_ONCE = 20_000_000


def death_probabilities(rates: xr.DataArray, widths: np.ndarray) -> xr.DataArray:
    """The life table's q: of dying within the age group, and so 1 in an open one."""
    q = xr.ones_like(rates)
    for i in np.flatnonzero(np.isfinite(widths)):
        m = rates.isel(age=i)
        infant = m["age"] == 0 and widths[i] == 1
        lived = core.infant_years_lived(m.values, sex_of(m)) if infant else None
        q[{"age": i}] = core.death_probability(m.values, widths[i], lived)
    return q


def summarize_by_years(
    compute: Callable[[np.ndarray], xr.DataArray],
    years: np.ndarray,
    values_in_a_year: int,
    intervals: Sequence[float],
) -> pd.DataFrame:
    """What `summarize(compute(years))` gives, without holding every year's draws."""
    size, tables = max(_MOST_VALUES_AT_ONCE // values_in_a_year, 1), []
    for some in np.split(years, range(size, len(years), size)):
        table = summarize(compute(some), intervals)
        tables.append(table.set_axis(table.index // len(some)))
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def by_age_and_year(values: pd.Series, data: MortalityData, years: np.ndarray) -> list:
    """Each population's name and table, from a column of a forecast's tidy frame."""
    ages = pd.Index(data.ages, name="age")
    surfaces = values.to_numpy().reshape(-1, len(ages), len(years))
    return [
        (population_name(part.deaths), pd.DataFrame(surface, ages, years))
        for (_, part), surface in zip(populations(data), surfaces, strict=True)
    ]
