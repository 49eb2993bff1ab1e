"""The sign of an open age group that was read as a closed one, such as 85+ as 85-89."""

import numpy as np
import xarray as xr

from bayesmort.data.labels import Span

_YOUNGEST = 70
# A small birth cohort can mimic the sign, but only for a few years.
_FEWEST_YEARS = 15
_FEWEST_DEATHS = 1000
# Bounds on a group's exposure over the survivors of the group below it. In a closed group that
# ratio is near 1.
_MOST_IF_CLOSED = 1.05
_LEAST_IF_OPEN = 1.25


def open_group_warnings(
    deaths: xr.DataArray, exposure: xr.DataArray, widths: np.ndarray
) -> list[str]:
    """Return a warning if a wide, closed last group holds more people than could reach it."""
    if not (sign := sign_of_an_open_group(deaths, exposure, widths)):
        return []
    last = deaths["age"].values[-1]
    return [
        f"The last age group is taken to be {Span(last, widths[-1])}, but {sign}, so it looks like "
        f"{last}+. Life expectancies would then be too low. If it is open, read the data with "
        "open_age=True."
    ]


def sign_of_an_open_group(deaths: xr.DataArray, exposure: xr.DataArray, widths: np.ndarray) -> str:
    """Say by how much a wide, closed last group is too full, or return "" if it is not."""
    ages = deaths["age"].values[-3:]
    width = widths[-1]
    is_regular = len(ages) == 3 and (widths[-3:] == width).all() and (np.diff(ages) == width).all()
    if not is_regular or width == 1 or ages[-1] < _YOUNGEST:
        return ""
    died, lived = (
        values.transpose("age", ..., "year").values[-3:].reshape(3, -1, deaths.sizes["year"]).sum(1)
        for values in (deaths, exposure)
    )
    is_known = np.isfinite(died).all(0) & (lived > 0).all(0)
    died = died[:, is_known]
    lived = lived[:, is_known]
    if is_known.sum() < _FEWEST_YEARS or died[-1].sum() < _FEWEST_DEATHS:
        return ""
    rates = died / lived
    survivors = lived[:-1] * np.exp(-width * (rates[:-1] + rates[1:]) / 2)
    below, last = np.median(lived[1:] / survivors, axis=1)
    if below > _MOST_IF_CLOSED or last < _LEAST_IF_OPEN:
        return ""
    return f"it holds {last:.1f} times as many people as survive from the group below"
