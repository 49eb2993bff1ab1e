"""A reference's rates at the ages of other populations, and their ratios at its single ages."""

import numpy as np
import xarray as xr

from bayesmort.actuarial.surfaces import closure
from bayesmort.ages import human
from bayesmort.ages.ungrouping import Ungrouping, log_years_lived

# The name of a coordinate on a posterior's ages, which holds each group's width.
WIDTH = "age_width"
# The size of log ratio at which its effect on a group's rate is measured.
_TYPICAL_LOG_RATIO = 0.1


def extended(
    log_rates: xr.DataArray, ages: xr.DataArray, single: xr.DataArray | None
) -> xr.DataArray:
    """Return the reference's log rates at all `ages`, some of which are older than its own.

    Those come from its log rates at `single` ages if it has them, and otherwise from its closure.
    """
    n_ages = log_rates.sizes["age"]
    labels = ages.values
    widths = ages[WIDTH].values
    by_age = log_rates.transpose("age", ...)
    first = int(labels[n_ages - 1] + widths[n_ages - 1])
    if single is None:
        closed = closure.extend(by_age.copy(data=np.exp(by_age.values)), widths[n_ages - 1])
    else:
        closed = xr.ufuncs.exp(single.transpose(*by_age.dims))
    # A reference that reaches 120 gets no further ages, and its last rate continues.
    older = closed.sel(age=slice(min(first, int(closed["age"][-1])), None)).values
    added = np.log(in_groups(older, first, labels[n_ages:], widths[n_ages:]))
    coords = {**by_age.drop_vars("age").coords, "age": labels}
    joined = xr.DataArray(np.concatenate([by_age.values, added]), coords, by_age.dims)
    return joined.transpose(*log_rates.dims)


def interpolation(ages: xr.DataArray) -> xr.DataArray:
    """Return the weights (age, group) that give log ratios at single ages, from the groups'.

    A group's ratio holds at its usual mean age at death. Beyond the last, it fades out by 120.
    """
    groups = Ungrouping(ages.values, ages[WIDTH].values, "total")
    single = groups.ages
    usual = human.mean(single, "total")
    deaths = groups.covers * np.exp(usual + log_years_lived(np.exp(usual)))
    points = np.append(deaths @ single / deaths.sum(1), single[-1] + 1)
    weights = [np.interp(single, points, one) for one in np.eye(len(ages), len(points))]
    # Where mortality is lower, the people in a wide group are older, which hides part of the ratio.
    step = _TYPICAL_LOG_RATIO
    shown = (groups.log_means(usual + step) - groups.log_means(usual - step)) / (2 * step)
    return xr.DataArray(np.transpose(weights) / shown, {"age": single}, ("age", "group"))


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
