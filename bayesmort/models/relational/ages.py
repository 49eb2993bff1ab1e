"""A reference's rates at ages that it does not have."""

import numpy as np
import xarray as xr

from bayesmort.actuarial import closure
from bayesmort.actuarial.tables import sex_axis

# Coordinates on a posterior's ages. The reference has the first so many of them.
WIDTH, IN_REFERENCE = "age_width", "in_reference"


def extended(log_rates: xr.DataArray, ages: xr.DataArray) -> xr.DataArray:
    """With the older `ages` too, by the closure of life tables."""
    own, widths = log_rates.sizes["age"], ages[WIDTH].values
    if own == len(ages):
        return log_rates
    ordered, labels = log_rates.transpose("age", ...), ages.values
    rates, sexes = np.exp(ordered.values), sex_axis(ordered.dims)
    older = closure.extrapolate(rates, labels[:own], widths[own - 1], sexes)
    first = int(labels[own - 1] + widths[own - 1])
    # A reference that reaches the end of all life tables has no closure.
    older = older if len(older) else np.exp(ordered.values[-1:])
    added = np.log(in_groups(older, first, labels[own:], widths[own:]))
    coords = {**ordered.drop_vars("age").coords, "age": labels}
    whole = xr.DataArray(np.concatenate([ordered.values, added]), coords, ordered.dims)
    return whole.transpose(*log_rates.dims)


def in_groups(rates: np.ndarray, first: int, ages: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """From rates at single ages from `first`, of which the last goes on for ever.

    Age is the first axis. Within a group each age counts by those who live to it.
    """
    found = []
    for start, width in zip(np.minimum(ages - first, len(rates) - 1), widths, strict=True):
        own = rates[start : int(min(start + width, len(rates)))]
        alive = np.exp(own / 2 - own.cumsum(0))
        found.append((alive * own).sum(0) / alive.sum(0))
    return np.array(found)
