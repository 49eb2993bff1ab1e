"""The person-years for predictive deaths: a user's, checked and labelled, or the latest ones."""

from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData, from_counts
from bayesmort.errors import DataError


def future_exposure(exposure: Any, data: MortalityData, years: np.ndarray) -> xr.DataArray:
    grid = data.deaths.isel(year=0, drop=True).expand_dims(year=years, axis=-1)
    if not isinstance(exposure, xr.DataArray):
        if np.ndim(exposure) and np.shape(exposure) not in (grid.shape, grid.shape[-2:]):
            raise DataError(
                f"exposure has the shape {np.shape(exposure)}, not {grid.shape} for "
                f"{grid.dims}. Give that shape, one number, or a labelled DataArray."
            )
        exposure = grid.copy(data=np.broadcast_to(exposure, grid.shape))
    if "year" not in exposure.dims:
        own = [exposure["year"].item()] if "year" in exposure.coords else years
        exposure = exposure.drop_vars("year", errors="ignore").expand_dims(year=own)
    exposure = exposure.isel(year=np.isin(exposure["year"], years))
    if not exposure.sizes["year"]:
        raise DataError(f"exposure has none of the years {years[0]} to {years[-1]}.")
    for dim in exposure.dims:
        if dim not in grid.dims or not np.isin(exposure[dim], grid[dim]).all():
            raise DataError(f"exposure has {dim} labels that the fit lacks. Select the fit's.")
    if ((exposure < 0) | np.isinf(exposure)).any():
        raise DataError("exposure has a negative or infinite value. Give person-years.")
    return exposure.astype(float)


def latest(data: MortalityData) -> MortalityData:
    """One year that holds each cell's last observation, since records end at different times."""
    last = (data.observed * np.arange(1, len(data.years) + 1)).argmax("year")
    deaths, exposure = (
        values.isel(year=last).drop_vars("year").expand_dims(year=data.years[-1:])
        for values in (data.deaths, data.exposure)
    )
    return from_counts(deaths, exposure, data.age_widths)
