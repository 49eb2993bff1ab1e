"""Which cells are known or censored, and the bounds on their counts."""

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData


def count_bounds(data: MortalityData) -> tuple[xr.DataArray, xr.DataArray]:
    """Return each cell's lower and upper bound on deaths, which differ only if it is censored."""
    deaths = data.deaths
    least, most = (
        deaths.copy(data=np.where(np.isnan(deaths.values), bound.values, deaths.values))
        for bound in (data.at_least, data.censored)
    )
    return least, most


def informative(data: MortalityData) -> xr.DataArray:
    """Return a mask of the cells that enter a likelihood: the observed and the censored ones."""
    return (count_bounds(data)[0].notnull() & (data.exposure > 0)).rename("observed")


def censored_cells(data: MortalityData) -> xr.DataArray:
    """Return a mask of the censored cells that have exposure."""
    return data.censored.notnull() & (data.exposure > 0)


def only_where(data: MortalityData, kept: xr.DataArray) -> MortalityData:
    """Return the data with the deaths made missing wherever `kept` is false."""
    table = data.to_dataset()
    counts = "deaths", "censored", "cause_deaths", "cause_censored"
    names = [name for name in counts if name in table]
    return MortalityData.from_dataset(
        table.assign({name: table[name].where(kept) for name in names})
    )
