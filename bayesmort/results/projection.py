"""A forecast's rates and death probabilities as tables."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort import threads
from bayesmort.actuarial import core
from bayesmort.actuarial.tables import sex_of
from bayesmort.data.mortality import MortalityData, population_name, populations
from bayesmort.results.summary import summarize


def death_probabilities(rates: xr.DataArray, widths: np.ndarray) -> xr.DataArray:
    """The life table's q: of dying within the age group, and so 1 in an open one."""
    by_age, q = np.moveaxis(rates.values, -2, 0), xr.ones_like(rates)
    for i in np.flatnonzero(np.isfinite(widths)):
        infant = rates["age"].values[i] == 0 and widths[i] == 1
        lived = core.infant_years_lived(by_age[i], sex_of(rates.isel(age=i))) if infant else None
        q.values[..., i, :] = core.death_probability(by_age[i], widths[i], lived)
    return q


def summarize_by_years(
    compute: Callable[[np.ndarray], xr.DataArray],
    blocks: Sequence[np.ndarray],
    intervals: Sequence[float],
) -> pd.DataFrame:
    """What `summarize(compute(years))` gives, without holding every year's draws."""

    def of_block(years: np.ndarray) -> pd.DataFrame:
        table = summarize(compute(years), intervals)
        return table.set_axis(table.index // len(years))

    tables = threads.each("Summarising each year", of_block, blocks)
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def by_age_and_year(values: pd.Series, data: MortalityData, years: np.ndarray) -> list:
    """Each population's name and table, from a column of a forecast's tidy frame."""
    ages = pd.Index(data.ages, name="age")
    surfaces = values.to_numpy().reshape(-1, len(ages), len(years))
    return [
        (population_name(part.deaths), pd.DataFrame(surface, ages, years))
        for (_, part), surface in zip(populations(data), surfaces, strict=True)
    ]
