"""Life tables on labelled arrays."""

from collections.abc import Callable
from math import prod

import numpy as np
import xarray as xr

from bayesmort.actuarial import closure, core, wide_groups
from bayesmort.actuarial.surface import Labelled
from bayesmort.ages.human import LAST_AGE
from bayesmort.data.cells import canonical
from bayesmort.data.draws import CHUNK_CELLS
from bayesmort.data.labels import sex_of
from bayesmort.errors import DataError, check_between, check_choice, warn_the_caller

RADIX = 100_000
_PROBABILITIES = ("q", "qx", "q(x)", "nqx")
# A last group that starts at this age or later is usually open, or is reached by few.
_OLD_GROUP = 80
_OLD_SINGLE_AGE = 95


def life_table(rates: xr.DataArray, *, a0: float | str | None = None) -> xr.Dataset:
    """Return mx, qx, ax, lx, dx, Lx, Tx and ex over `age`, batched over the other dimensions.

    In a wide closed group, ax comes from a smooth curve of single ages that has the groups' rates.

    Args:
        rates: Central death rates; or probabilities of death, if the array is named "q" or "qx".
            Each group reaches to the next, and the last is open. A `sex` coordinate picks the
            infant rule. NaN spreads to what depends on it.
        a0: The years lived by those who die in a first group that starts at birth. Or the rule for
            infants: "andreev-kingkade", which is the default, or "coale-demeny".
    """
    by_age = checked_by_age(rates)
    mx = by_age.values
    ages = by_age["age"].values
    sex = sex_of(by_age.isel(age=0))
    if isinstance(a0, str):
        check_choice("rule for a0", a0, core.INFANT_RULES)
    elif a0 is not None:
        width = ages[1] if len(ages) > 1 and ages[0] == 0 else 1
        check_between("a0, the years lived in the first group by those who die,", a0, 0, width)
    if _holds_probabilities(by_age):
        mx, ax = wide_groups.rates_of(mx, ages, sex, a0)
    else:
        ax = wide_groups.years_lived_by_those_who_die(mx, ages, sex, a0)
    _check_open_group(by_age)
    qx, ex = core.columns(mx, ax, ages)
    lx = RADIX * core.survivors(qx)
    dx = lx * qx
    widths = np.append(np.diff(ages), 0).reshape(-1, *[1] * (mx.ndim - 1))
    lived = widths * (lx - dx) + ax * dx
    table = {"mx": mx, "qx": qx, "ax": ax, "lx": lx, "dx": dx, "Lx": lived, "Tx": lx * ex, "ex": ex}
    variables = {name: (by_age.dims, values) for name, values in table.items()}
    return xr.Dataset(variables, by_age.coords, rates.attrs).transpose(*rates.dims)


def kannisto(rates: xr.DataArray, *, open_age: bool | None = None) -> xr.DataArray:
    """Extend rates by single years to 120, and record the closure in `attrs["closure"]`.

    Kannisto's line continues a closed last group, with one slope for the sexes. It also stands in
    for old ages that have no rate, and for the last ones with no deaths. An open group that has
    deaths is split into single ages by a smooth curve instead.

    Args:
        open_age: Whether the last group is open. By default, the rates of data, a fit or a forecast
            say so themselves. In other rates, the last of wide groups is open, and a last single
            age is closed.
    """
    by_age = checked_by_age(rates)
    if _holds_probabilities(by_age):
        raise DataError('kannisto takes rates, not q. Give it bm.life_table(q)["mx"].')
    ages = by_age["age"].values
    last_width = ages[-1] - ages[-2] if len(ages) > 1 else 1
    if open_age is None:
        stated = rates.attrs.get("open_age")
        open_age = last_width > 1 if stated is None else stated == ages[-1]
    if open_age and ages[-1] < LAST_AGE:
        closed = _with_open_group_split(by_age, last_width)
    else:
        closed = closure.fill_and_extend(by_age, last_width)
        closure.warn_if_unreliable(ages, last_width)
    return closed.assign_attrs(open_age=int(closed["age"][-1])).transpose(*rates.dims)


def _with_open_group_split(by_age: xr.DataArray, last_closed_width: float) -> xr.DataArray:
    """Split the open group of rates (age, ...). Where it has no deaths, Kannisto's line serves."""
    ages = by_age["age"].values
    if len(ages) < 3 or not wide_groups.can_be_ungrouped(ages):
        raise DataError(
            "Splitting an open group needs two or more groups below it, which start at whole "
            "ages. If the last group is closed, give open_age=False."
        )
    closed = closure.fill_and_extend(by_age[:-1], last_closed_width)
    has_deaths = by_age.values[-1] > 0
    if not has_deaths.any():
        closure.warn_if_unreliable(ages[:-1], last_closed_width)
        return closed
    split = wide_groups.open_group_rates(by_age.values, ages, sex_of(by_age.isel(age=0)))
    np.copyto(closed.values[len(ages) - 1 :], split, where=has_deaths)
    words = f"a smooth curve splits the open group {ages[-1]}+ into single ages"
    if not has_deaths.all():
        words += f"; where it has no deaths, {closed.attrs['closure']}"
    elif not np.array_equal(closed.values[: len(ages) - 1], by_age.values[:-1], equal_nan=True):
        words += "; Kannisto's line where younger ages have no deaths or no data"
    return closed.assign_attrs(closure=words)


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
    ages = by_age["age"].values
    if "draw" in by_age.coords and "open_age" in by_age.attrs and ages[-1] < _OLD_SINGLE_AGE:
        option = ", by_cause=True" if "cause" in by_age.dims else ""
        warn_the_caller(
            f"The rates stop at age {ages[-1]:g}, and its rate is used for all older ages. That "
            "overstates life expectancy and gains in it, so the result will not agree with the "
            f"forecast's life_expectancy. Give single_age_rates(year{option}) of the fit or the "
            "forecast, which agree with it exactly."
        )
        return
    is_closed = by_age.attrs.get("open_age", ages[-1]) != ages[-1]
    is_wide = len(ages) > 1 and ages[-1] - ages[-2] > 1
    if is_closed and ages[-1] < (_OLD_GROUP if is_wide else _OLD_SINGLE_AGE):
        warn_the_caller(
            f"The rates stop at age {ages[-1]:g}, and its rate is used for all older ages, which "
            "makes lives too long. Close the rates with bm.kannisto. "
            "If that age is open, read the data with open_age=True."
        )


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


def _holds_probabilities(by_age: xr.DataArray) -> bool:
    """Whether the array's name says that it holds q, in which case none may exceed 1."""
    if canonical(by_age.name) not in _PROBABILITIES:
        return False
    if (impossible := by_age > 1).any():
        age = by_age["age"].values[np.argwhere(impossible.values)[0][0]]
        raise DataError(f"q at age {age} is above 1. Give fractions, and not per thousand.")
    return True


def _check_open_group(by_age: xr.DataArray) -> None:
    last = by_age.isel(age=-1)
    # A table with no rates at all is simply missing, and needs no warning.
    ends_anyway = (last == 0) & (last["age"] >= LAST_AGE)
    empty = ~(last > 0) & ~ends_anyway & by_age.notnull().any("age")
    if empty.any():
        cell = empty[tuple(np.argwhere(empty.values)[0])]
        labels = [f"{name} {at.item()}" for name, at in cell.coords.items() if name != "age"]
        place = f" in {int(empty.sum())} tables, the first of {', '.join(labels)}"
        warn_the_caller(
            f"The open group {int(last['age'])}+ has no deaths or no data"
            f"{place if empty.ndim else ''}, so life expectancy is infinite or unknown at every "
            "age. Choose a lower open age with data.with_open_age, or close the rates with "
            "bm.kannisto."
        )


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
