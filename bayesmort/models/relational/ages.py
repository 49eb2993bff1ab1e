"""A reference's rates at the ages of populations that reach older ages or use wider groups."""

import numpy as np
import xarray as xr

from bayesmort.actuarial import closure

# The name of a coordinate on a posterior's ages, which holds each group's width.
WIDTH = "age_width"


def extended(log_rates: xr.DataArray, ages: xr.DataArray) -> xr.DataArray:
    """Return the reference's log rates at all `ages`, closing its table for the older ones."""
    n_ages = log_rates.sizes["age"]
    if n_ages == len(ages):
        return log_rates
    labels = ages.values
    widths = ages[WIDTH].values
    by_age = log_rates.transpose("age", ...)
    closed = closure.extend(by_age.copy(data=np.exp(by_age.values)), widths[n_ages - 1]).values
    # A reference that is open or reaches 120 gets no further ages, and its last rate continues.
    older = closed[n_ages:] if len(closed) > n_ages else closed[-1:]
    first = int(labels[n_ages - 1] + widths[n_ages - 1])
    added = np.log(in_groups(older, first, labels[n_ages:], widths[n_ages:]))
    coords = {**by_age.drop_vars("age").coords, "age": labels}
    joined = xr.DataArray(np.concatenate([by_age.values, added]), coords, by_age.dims)
    return joined.transpose(*log_rates.dims)


def in_groups(rates: np.ndarray, first: int, ages: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Average rates (age, ...) at the single ages from `first` over these age groups.

    Each age is weighted by those who survive to it. The last rate holds for all older ages.
    """
    averages = []
    for start, width in zip(np.minimum(ages - first, len(rates) - 1), widths, strict=True):
        in_group = rates[start : int(min(start + width, len(rates)))]
        alive = np.exp(in_group / 2 - in_group.cumsum(0))
        averages.append((alive * in_group).sum(0) / alive.sum(0))
    return np.array(averages)
