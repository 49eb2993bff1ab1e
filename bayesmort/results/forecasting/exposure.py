"""The exposures at which future deaths are drawn: a user's, or the latest observed ones."""

from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.domain import Domain
from bayesmort.data.mortality import MortalityData, from_counts
from bayesmort.errors import DataError


def future_exposure(exposure: Any, domain: Domain, years: np.ndarray) -> xr.DataArray:
    """Check a user's person-years, and return them labelled and limited to these future years."""
    grid = domain.template(age=domain.ages, year=years)
    if not isinstance(exposure, xr.DataArray):
        if np.ndim(exposure) and np.shape(exposure) not in (grid.shape, grid.shape[-2:]):
            raise DataError(
                f"exposure has the shape {np.shape(exposure)}, not {grid.shape} for "
                f"{grid.dims}. Give that shape, one number, or a labelled DataArray."
            )
        exposure = grid.copy(data=np.broadcast_to(exposure, grid.shape))
    if "year" not in exposure.dims:
        labels = [exposure["year"].item()] if "year" in exposure.coords else years
        exposure = exposure.drop_vars("year", errors="ignore").expand_dims(year=labels)
    exposure = exposure.isel(year=np.isin(exposure["year"], years))
    if not exposure.sizes["year"]:
        raise DataError(f"exposure has none of the years {years[0]} to {years[-1]}.")
    for dim in exposure.dims:
        if dim not in grid.dims or not np.isin(exposure[dim], grid[dim]).all():
            raise DataError(f"exposure has {dim} labels that the fit lacks. Select the fit's.")
    if ((exposure < 0) | np.isinf(exposure)).any():
        raise DataError("exposure has a negative or infinite value. Give person-years.")
    return exposure.astype(float)


def latest_observations(data: MortalityData) -> MortalityData:
    """Return one year of data that holds each cell's last observation, from whichever year."""
    last = (data.observed * np.arange(1, len(data.years) + 1)).argmax("year")
    deaths, exposure = (
        values.isel(year=last).drop_vars("year").expand_dims(year=data.years[-1:])
        for values in (data.deaths, data.exposure)
    )
    return from_counts(deaths, exposure, data.age_widths)
