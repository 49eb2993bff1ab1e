"""The weeks, months or quarters behind a table's yearly counts, on the grid of its data."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.later.part_year import IN_A_YEAR
from bayesmort.data.mortality import MortalityData
from bayesmort.io.tables.layout import Table
from bayesmort.io.tables.sums.adding import starts_of


def over_weeks(grid: xr.Dataset, tables: list[Table]) -> xr.Dataset:
    """Scale a second table's yearly exposures to the 52 or 53 weeks of the deaths."""
    lengths = [t.years_covered for t in tables if t.years_covered is not None]
    if not lengths or any(t.seasons is not None and "deaths" not in t.seasons for t in tables):
        return grid
    by_year = pd.concat(lengths).groupby(level=0).max().reindex(grid["year"].values)
    name = "population" if "population" in grid else "exposure"
    return grid.assign({name: grid[name] * xr.Variable("year", by_year.to_numpy())})


def with_seasons(data: MortalityData, tables: list[Table]) -> MortalityData:
    """Return the data with their counts by season, if the tables had any that add up to them."""
    records = [t.seasons for t in tables if t.seasons is not None and "deaths" in t.seasons]
    if not records:
        return data
    rows = pd.concat(records)
    kinds = [name for name in IN_A_YEAR if name in rows]
    if len(kinds) > 1 or (CAUSE in rows and not rows[CAUSE].isin(data.causes).any()):
        return data
    season = kinds[0]
    counts = _on_grid(rows, data, season)
    whole = data.deaths
    sums = counts["deaths"].sum(season).reindex(year=data.years)
    if not np.allclose(sums.where(whole.notnull()), whole, equal_nan=True):
        return data
    if "exposure" not in counts:
        has_count = counts["deaths"].notnull()
        yearly = data.exposure.reindex(year=counts["year"])
        counts["exposure"] = (yearly / has_count.sum(season).clip(1)).where(has_count)
    counts = counts.assign(age_width=("age", data.age_widths))
    counts["exposure"] = counts["exposure"].where(counts["exposure"] > 0)
    seasons = MortalityData.from_dataset(counts)
    return MortalityData.from_dataset(data.to_dataset(), seasons=seasons)


def _on_grid(rows: pd.DataFrame, data: MortalityData, season: str) -> xr.Dataset:
    """Add the records up into the data's populations and age groups, by season and year."""
    cells = data.deaths
    if CAUSE in rows:
        rows = rows[rows[CAUSE].isin(data.causes).to_numpy()]
        if "exposure" in rows:
            rows = rows.assign(exposure=rows["exposure"] / rows[CAUSE].nunique())
    for key in {"sex", "country"} & set(rows):
        wanted = np.ravel(cells[key]) if key in cells.coords else ()
        if (is_wanted := rows[key].isin(wanted)).any():
            rows = rows[is_wanted.to_numpy()]
        elif key == "sex" and (rows[key] != "total").any():
            rows = rows[(rows[key] != "total").to_numpy()]
    ages, years = (starts_of(rows[key]) for key in ("age", "year"))
    labels = {
        season: np.arange(1, max(rows[season].max(), IN_A_YEAR[season]) + 1),
        "age": data.ages,
        "year": np.arange(years.min(), years.max() + 1),
    }
    positions = [
        cells.indexes[dim].get_indexer(rows[dim]) if dim in rows else np.zeros(len(rows), int)
        for dim in data.population_dims
    ]
    positions += [rows[season].to_numpy() - 1, np.searchsorted(data.ages, ages, "right") - 1]
    positions += [years - years.min()]
    inside = np.min(positions, 0) >= 0
    index = tuple(position[inside] for position in positions)
    template = cells.isel(age=0, year=0, drop=True).expand_dims(labels).transpose(..., *labels)
    counts = xr.Dataset()
    for name in {"deaths", "exposure"} & set(rows):
        sums = np.full(template.shape, np.nan)
        sums[index] = 0
        np.add.at(sums, index, rows[name].to_numpy(float)[inside])
        counts[name] = template.copy(data=sums)
    return counts
