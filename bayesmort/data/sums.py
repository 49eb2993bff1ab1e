"""Adding up ages or populations, in tables as `MortalityData.to_dataset` has them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from bayesmort.data.causes.counts import PREFIX, RECLASSIFIED
from bayesmort.errors import DataError

CENSORED_SUMS = (
    "Censored counts were added up, and such a sum is known only to lie between the sums of its "
    "terms' bounds. Adding loses information, so a fit of the separate cells is more precise."
)


def group_starts(ages: np.ndarray, lower_bounds: Sequence[int]) -> np.ndarray:
    """Return the position among `ages` at which each wider group starts."""
    bounds = np.asarray(lower_bounds)
    if not len(bounds) or bounds[0] != ages[0] or (np.diff(bounds) <= 0).any():
        raise DataError(
            f"Lower bounds must rise from the first age, {ages[0]}. "
            "To leave ages out, select first."
        )
    if strays := [int(bound) for bound in bounds if bound not in ages]:
        raise DataError(f"No age group starts at {strays[0]}; groups cannot be split.")
    return np.searchsorted(ages, bounds)


def summed(
    table: xr.Dataset, add: Callable[[xr.DataArray], xr.DataArray], widths: np.ndarray
) -> xr.Dataset:
    """Apply the summation `add` to the counts. A sum with a censored term is censored too."""
    sums = xr.Dataset({"exposure": add(table["exposure"]), "age_width": ("age", widths)})
    for prefix in ("", PREFIX):
        if (deaths := table.get(f"{prefix}deaths")) is None:
            continue
        least, most = (table.get(prefix + name, np.nan) for name in ("at_least", "censored"))
        sums[f"{prefix}deaths"] = added = add(deaths)
        sums[f"{prefix}at_least"] = add(deaths.fillna(least))
        sums[f"{prefix}censored"] = add(deaths.fillna(most)).where(added.isnull())
    if RECLASSIFIED in table:
        sums[RECLASSIFIED] = table[RECLASSIFIED].variable
    return sums
