"""Populations taken together."""

import numpy as np
import xarray as xr

from bayesmort.components.grid import Grid
from bayesmort.data.mortality import GRID, MortalityData, with_all_years
from bayesmort.errors import DataError
from bayesmort.inference.classical.estimation import pooled
from bayesmort.inference.diagnostics import worst_measures


def with_countries(data: MortalityData, model: str) -> MortalityData:
    """The data with every year in place, if they hold two or more countries."""
    if not isinstance(data, MortalityData) or data.deaths.sizes.get("country", 0) < 2:
        raise DataError(
            f"{model} needs MortalityData with two or more countries. Join them with "
            'bm.concat({"NLD": dutch, "BEL": belgian}, dim="country").'
        )
    return with_all_years(data)


def pool(data: MortalityData, *dims: str) -> MortalityData:
    """Add populations up. Where some are missing, the rest stand in at the pool's level."""
    grid, template = Grid.of(data), data.deaths.isel(dict.fromkeys(dims, 0), drop=True)
    order = [data.deaths.dims.index(dim) for dim in (*template.dims[:-2], *dims, *GRID)]
    deaths, exposure = (counts.transpose(order) for counts in (grid.deaths, grid.exposure))
    totals = np.empty((2, *template.shape))
    for at in np.ndindex(template.shape[:-2]):
        total = pooled(Grid(deaths[at], exposure[at], grid.ages, grid.years, {}))
        totals[:, *at] = np.where(total.observed, [total.deaths, total.exposure], np.nan)
    return MortalityData(
        template.copy(data=totals[0]), template.copy(data=totals[1]), data.age_widths
    )


def worst_weights(statistics: xr.Dataset, *others: xr.Dataset) -> xr.Dataset:
    """The statistics, with the worst of several stages' importance weights."""
    return statistics.assign(worst_measures(statistics, *others))
