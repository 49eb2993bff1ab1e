"""Life tables on labelled arrays."""

import numpy as np
import xarray as xr

from bayesmort.actuarial import closure, core
from bayesmort.errors import DataError

RADIX = 100_000


def life_table(rates: xr.DataArray, *, a0: float | None = None) -> xr.Dataset:
    """Return mx, qx, ax, lx, dx, Lx, Tx and ex over `age`, batched over the other dimensions.

    Args:
        rates: Central death rates. Each group reaches to the next, and the last is open.
            A `sex` coordinate picks the infant rule. NaN spreads to what depends on it.
        a0: The share of the first year lived by infants who die, in place of that rule.
    """
    by_age = _by_age(rates)
    if a0 is not None and not 0 <= a0 <= 1:
        raise ValueError(f"a0 is a share of a year, from 0 to 1, not {a0!r}.")
    mx, ages = by_age.values, by_age["age"].values
    parts = core.columns(mx, ages, sex_of(by_age.isel(age=0)), a0)
    qx, ax, ex = parts["qx"], parts["ax"], parts["ex"]
    lx = RADIX * core.survivors(qx)
    dx = lx * qx
    widths = np.append(np.diff(ages), 0).reshape(-1, *[1] * (mx.ndim - 1))
    lived = widths * (lx - dx) + ax * dx
    table = {"mx": mx, "qx": qx, "ax": ax, "lx": lx, "dx": dx, "Lx": lived, "Tx": lx * ex, "ex": ex}
    variables = {name: (by_age.dims, values) for name, values in table.items()}
    return xr.Dataset(variables, by_age.coords, rates.attrs).transpose(*rates.dims)


def kannisto(rates: xr.DataArray) -> xr.DataArray:
    """Extend rates by single years to 110+, and record the closure in `attrs["closure"]`.

    The last age is taken to be closed, and as wide as the one before it.
    """
    by_age = _by_age(rates)
    ages = by_age["age"].values
    last_width = ages[-1] - ages[-2] if len(ages) > 1 else 1
    added = closure.extrapolate(by_age.values, ages, last_width)
    closure.warn_if_doubtful(ages, last_width, stacklevel=2)
    closed = by_age.reindex(age=np.append(ages, closure.added_ages(ages, last_width)))
    closed[len(ages) :] = added
    return closed.transpose(*rates.dims).assign_attrs(closure=closure.describe(ages, last_width))


def sex_of(values: xr.DataArray) -> np.ndarray:
    """The sex of each element, in a shape that broadcasts against the array."""
    if "sex" not in values.coords:
        return np.array("total")
    sex = values["sex"].variable
    return sex.set_dims(values.dims).values


def _by_age(rates: xr.DataArray) -> xr.DataArray:
    if not isinstance(rates, xr.DataArray) or "age" not in rates.indexes:
        raise DataError("rates must be an xarray.DataArray with a labelled age dimension.")
    if rates["age"].dtype.kind not in "iuf" or not rates.indexes["age"].is_unique:
        raise DataError("The age labels must be distinct numbers: each group's lower bound.")
    by_age = rates.sortby("age").transpose("age", ...).astype(float)
    if (invalid := (by_age < 0) | np.isinf(by_age)).any():
        age = by_age["age"].values[np.argwhere(invalid.values)[0][0]]
        raise DataError(f"A rate at age {age} is negative or infinite. Give rates, not their logs.")
    return by_age
