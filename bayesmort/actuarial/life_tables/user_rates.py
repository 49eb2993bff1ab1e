"""Checks on the arrays of rates that users give, and work on them a part at a time."""

from collections.abc import Callable
from math import prod

import numpy as np
import xarray as xr

from bayesmort.actuarial.surfaces.surface import RARE_AGE
from bayesmort.actuarial.surfaces.thinning import Labelled
from bayesmort.data.draws import CHUNK_CELLS
from bayesmort.errors import DataError, check_between, warn_the_caller

# A wide last group that starts at this age or later is usually open.
_OLD_GROUP = 80


def checked_by_age(rates: xr.DataArray) -> xr.DataArray:
    """Check a user's rates, and return them sorted by age with age as the first dimension."""
    if not isinstance(rates, xr.DataArray | xr.Dataset) and hasattr(type(rates), "rates"):
        has_single_ages = hasattr(rates, "single_age_rates")
        call = "single_age_rates(year)" if has_single_ages else "rates"
        raise DataError(
            f"An array of rates is needed, and this is a {type(rates).__name__}. Give its {call}."
        )
    if not isinstance(rates, xr.DataArray) or "age" not in rates.indexes:
        raise DataError("rates must be an xarray.DataArray with a labelled age dimension.")
    if rates["age"].dtype.kind not in "iuf" or not rates.indexes["age"].is_unique:
        raise DataError("The age labels must be distinct numbers: each group's lower bound.")
    by_age = rates.sortby("age").transpose("age", ...).astype(float)
    if (invalid := (by_age < 0) | np.isinf(by_age)).any():
        age = by_age["age"].values[np.argwhere(invalid.values)[0][0]]
        raise DataError(f"A rate at age {age} is negative or infinite. Give rates, not their logs.")
    return by_age


def position_of(age: float, ages: np.ndarray) -> int:
    """Return the position of the group that starts at a user's age, and refuse any other age."""
    check_between("age", age, 0, np.inf)
    if age not in ages:
        nearest = ages[np.abs(ages - age).argmin()]
        raise DataError(
            f"No age group starts at {age:g}. The rates start at age {ages[0]:g}, and their last "
            f"group at {ages[-1]:g}. Give an age at which one starts, such as age={nearest:g}."
        )
    return int(np.searchsorted(ages, age))


def warn_if_ages_stop_short(by_age: xr.DataArray) -> None:
    """Warn if a constant rate from the last group on is a poor stand-in for the older ages.

    That is so if the group is closed and ends young, or if a model knows the ages beyond its start.
    """
    if _lacks_a_models_ages(by_age):
        warn_if_a_model_has_older_ages(by_age)
        return
    ages = by_age["age"].values
    is_closed = by_age.attrs.get("open_age", ages[-1]) != ages[-1]
    is_wide = len(ages) > 1 and ages[-1] - ages[-2] > 1
    if is_closed and ages[-1] < (_OLD_GROUP if is_wide else RARE_AGE):
        warn_the_caller(
            f"The rates stop at age {ages[-1]:g}, and its rate is used for all older ages, which "
            "makes lives too long. Close the rates with bm.kannisto. "
            "If that age is open, read the data with open_age=True."
        )


def warn_if_a_model_has_older_ages(by_age: xr.DataArray) -> None:
    """Warn of a model's rates that stop short, which `older_ages` could not extend."""
    if _lacks_a_models_ages(by_age):
        option = ", by_cause=True" if "cause" in by_age.dims else ""
        warn_the_caller(
            f"The rates stop at age {by_age['age'].values[-1]:g}, and its rate is used for all "
            "older ages. That overstates life expectancy and gains in it, so the result will not "
            f"agree with the forecast's life_expectancy. Start from single_age_rates(year{option}) "
            "of the fit or the forecast, which agree with it exactly."
        )


def _lacks_a_models_ages(by_age: xr.DataArray) -> bool:
    attrs = by_age.attrs
    is_modelled = "open_age" in attrs and ("draw" in by_age.coords or "last_observed" in attrs)
    return is_modelled and "closure" not in attrs and by_age["age"].values[-1] < RARE_AGE


def in_parts(compute: Callable[..., Labelled], *rates: xr.DataArray) -> Labelled:
    """Call `compute` on a few of the arrays' tables at a time, and join the results."""
    sizes = {dim: size for values in rates for dim, size in values.sizes.items()}
    free = [dim for dim in sizes if dim not in ("age", "cause")]
    cells = prod(sizes.values())
    if not free or cells <= CHUNK_CELLS:
        return compute(*rates)
    dim = max(free, key=lambda name: sizes[name])
    step = max(sizes[dim] * CHUNK_CELLS // cells, 1)
    parts = [
        compute(*(r.isel({dim: slice(start, start + step)}, missing_dims="ignore") for r in rates))
        for start in range(0, sizes[dim], step)
    ]
    return xr.concat(parts, dim, coords="minimal", compat="override")
