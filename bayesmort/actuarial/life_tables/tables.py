"""Life tables on labelled arrays."""

from functools import partial

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.life_tables import older_ages, user_rates, wide_groups
from bayesmort.actuarial.surfaces import closure
from bayesmort.ages.human import LAST_AGE
from bayesmort.data.cells import canonical
from bayesmort.data.labels import sex_of
from bayesmort.errors import DataError, check_between, check_choice, warn_the_caller

RADIX = 100_000
_PROBABILITIES = ("q", "qx", "q(x)", "nqx")


def life_table(rates: xr.DataArray, *, a0: float | str | None = None) -> xr.Dataset:
    """Return mx, qx, ax, lx, dx, Lx, Tx and ex over `age`, batched over the other dimensions.

    In a wide closed group, ax comes from a smooth curve of single ages that has the groups' rates.
    A fit's or a forecast's rates that end before age 95 get the model's own life expectancy in
    their last group, whose mx is then 1 / ex.

    Args:
        rates: Central death rates; or probabilities of death, if the array is named "q" or "qx".
            Each group reaches to the next, and the last is open. A `sex` coordinate picks the
            infant rule. NaN spreads to what depends on it.
        a0: The years lived by those who die in a first group that starts at birth. Or the rule for
            infants: "andreev-kingkade", which is the default, or "coale-demeny".
    """
    by_age = user_rates.checked_by_age(rates)
    ages = by_age["age"].values
    if isinstance(a0, str):
        check_choice("rule for a0", a0, core.INFANT_RULES)
    elif a0 is not None:
        width = ages[1] if len(ages) > 1 and ages[0] == 0 else 1
        check_between("a0, the years lived in the first group by those who die,", a0, 0, width)
    if (whole := older_ages.extended(rates)) is None:
        user_rates.warn_if_a_model_has_older_ages(by_age)
        table = of_rates(by_age, a0)
    else:
        table = user_rates.in_parts(partial(_open_from, ages[-1], a0=a0), whole)
    return table.assign_attrs(rates.attrs).transpose(*rates.dims)


def _open_from(age: int, by_age: xr.DataArray, a0: float | str | None) -> xr.Dataset:
    """Return the life table of the rates, with its rows from this age on merged into one."""
    table = of_rates(by_age, a0).sel(age=slice(age)).copy(deep=True)
    lx, ex = (table[name].values[-1] for name in ("lx", "ex"))
    for name, values in {"mx": 1 / ex, "qx": 1, "ax": ex, "dx": lx, "Lx": lx * ex}.items():
        table[name].values[-1] = values
    return table


def of_rates(by_age: xr.DataArray, a0: float | str | None = None) -> xr.Dataset:
    """Return the life table of checked rates (age, ...), whose last rate serves for older ages."""
    mx = by_age.values
    ages = by_age["age"].values
    sex = sex_of(by_age.isel(age=0))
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
    return xr.Dataset(variables, by_age.coords)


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
    by_age = user_rates.checked_by_age(rates)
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
