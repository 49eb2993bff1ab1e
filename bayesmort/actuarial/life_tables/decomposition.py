"""The contributions of ages and of causes of death to a gap in life expectancy."""

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.life_tables import older_ages, tables, user_rates
from bayesmort.actuarial.summary import view_attribute, view_of
from bayesmort.data.draws import SAMPLE
from bayesmort.errors import DataError
from bayesmort.words import listed

_COLUMNS = ("mx", "qx", "ax", "ex")


def decompose(first: xr.DataArray, second: xr.DataArray, age: float = 0) -> xr.DataArray:
    """Return what each age and cause adds to the second's life expectancy less the first's.

    The contributions are in years. They add up to the gap between the two life tables, and swapping
    the arrays changes only their sign. The method is Arriaga's, averaged over both directions.

    Args:
        first, second: Central death rates by `age`, and by `cause` if both have it. Other
            dimensions, such as draws or years, are matched by label. An array that lacks one is
            compared with each label of the other.
        age: The age of the life expectancy. Younger ages contribute nothing to it.
    """
    pair = [user_rates.checked_by_age(rates) for rates in (first, second)]
    for rates in pair:
        user_rates.position_of(age, rates["age"].values)
    views = dict.fromkeys(view for rates in pair for view in view_of(rates).values())
    one, other = _matched(pair[0], pair[1], age)
    last_age = one["age"].values[-1]
    whole_first, whole_second = older_ages.extended(first), older_ages.extended(second)
    # With the older ages of only one of the two, the gap would include the other's error.
    if whole_first is None or whole_second is None:
        for rates in pair:
            user_rates.warn_if_ages_stop_short(rates)
    else:
        one, other = _matched(whole_first, whole_second, age)

    def up_to_last_age(one: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
        parts = _parts(one, other, age)
        older = parts.sel(age=slice(last_age, None)).sum("age", skipna=False)
        return parts.sel(age=slice(last_age)).where(lambda kept: kept["age"] < last_age, older)

    parts = user_rates.in_parts(up_to_last_age, one, other)
    order = [dim for dim in dict.fromkeys([*first.dims, *second.dims]) if dim in parts.dims]
    order.sort(key=lambda dim: dim not in SAMPLE)
    parts.attrs = {
        "long_name": f"Contribution to the gap in life expectancy at {age:g}",
        "units": "years",
        **view_attribute(list(views)),
    }
    return parts.transpose(*order).rename("contribution")


def _parts(first: xr.DataArray, second: xr.DataArray, age: float) -> xr.DataArray:
    """Return the parts for two arrays whose labels match."""
    one, other = (
        tables.of_rates(rates.sum("cause", skipna=False) if "cause" in rates.dims else rates)
        for rates in (first, second)
    )
    one, other = (table.sel(age=slice(age, None)) for table in (one, other))
    change = other["mx"] - one["mx"]

    def columns(table: xr.Dataset) -> list[np.ndarray]:
        return [table[name].variable.set_dims(change.sizes).values for name in _COLUMNS]

    with np.errstate(invalid="ignore", divide="ignore"):
        by_age, slope = _by_age(change["age"].values, columns(one), columns(other))
    parts = change.copy(data=by_age)
    if "cause" not in first.dims:
        return parts
    # Dividing an age's part by its change in the total rate would fail where causes cancel.
    by_cause = second.sel(age=slice(age, None)) - first.sel(age=slice(age, None))
    per_rate = change.copy(data=slope)
    sizes = abs(by_cause) + np.finfo(float).tiny
    shares = sizes / sizes.sum("cause", skipna=False)
    return by_cause * per_rate + shares * (parts - per_rate * change)


def _by_age(
    ages: np.ndarray, first: list[np.ndarray], second: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each age's part, and its part per unit of change in its rate if a(x) did not change.

    Each life table is given as its `_COLUMNS`, with age as the first axis.
    """
    m1, q1, a1, e1 = first
    m2, q2, a2, e2 = second
    l1 = core.survivors(q1)
    l2 = core.survivors(q2)
    alive = (l1 + l2) / 2
    parts = -np.diff(alive * (e2 - e1), axis=0, append=0)

    widths = core.open_ended(ages)
    lived = core.years_lived(q1, a1, widths).amount * core.years_lived(q2, a2, widths).amount
    closed = widths[:-1].reshape(-1, *[1] * (m1.ndim - 1))
    lost_within = alive[:-1] * (closed - (a1 + a2)[:-1] / 2)
    lost_later = (l1[:-1] * e2[1:] + l2[:-1] * e1[1:]) / 2
    slope = -lived * np.concatenate([(lost_within + lost_later) / closed, alive[-1:]])
    return _within_bounds(parts, slope * (m2 - m1)), slope


def _within_bounds(parts: np.ndarray, direct: np.ndarray) -> np.ndarray:
    """Return the parts, with the same sum, and with none at an age whose rate is unchanged.

    A wide group's a(x) also follows its neighbours' rates. Where that outweighs the `direct` effect
    of the group's own rate, the excess goes to the ages whose rates do differ.
    """
    size = np.abs(direct)
    kept = direct + np.clip(parts - direct, -size, size)
    total = size.sum(0)
    return np.where(total == 0, parts, kept + (parts - kept).sum(0) * size / total)


def _matched(
    first: xr.DataArray, second: xr.DataArray, age: float
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the arrays with the same labels in the same order, or refuse them."""
    if ("cause" in first.dims) != ("cause" in second.dims):
        raise DataError(
            f"Only the {'first' if 'cause' in first.dims else 'second'} rates are by cause. Give "
            'both by cause, or add up the causes with .sum("cause").'
        )
    _check_labels("age", *(rates["age"].sel(age=slice(age, None)) for rates in (first, second)))
    for dim in [str(dim) for dim in first.dims if dim in second.dims and dim != "age"]:
        if np.array_equal(first[dim], second[dim]):
            continue
        sizes = first.sizes[dim], second.sizes[dim]
        if 1 in sizes and dim != "cause":
            # data.sel(year=2019) keeps the year as a dimension.
            first, second = (r.squeeze(dim) if r.sizes[dim] == 1 else r for r in (first, second))
        elif dim in SAMPLE and sizes[0] == sizes[1]:
            first, second = (r.assign_coords({dim: np.arange(sizes[0])}) for r in (first, second))
        else:
            _check_labels(dim, first[dim], second[dim])
            second = second.sel({dim: first[dim].values})
    return first, second


def _check_labels(dim: str, first: xr.DataArray, second: xr.DataArray) -> None:
    if dim in SAMPLE:
        fewest = min(first.size, second.size)
        raise DataError(
            f"The first rates have {first.size} {dim}s and the second {second.size}, so they "
            f"cannot be paired. Keep as many of each, as in .isel({dim}=slice({fewest}))."
        )
    fix = {
        "age": (
            "Give both the same age groups. For data, use regroup_ages and with_open_age. For fits "
            "and forecasts, use the single_age_rates of both."
        ),
        "cause": "Give both the same causes. One that is absent can be added with a rate of 0.",
    }.get(dim, f"Select the same labels of both, or one of each with .sel({dim}=...).")
    sides = {"first": first.values.tolist(), "second": second.values.tolist()}
    for name, other in (("first", "second"), ("second", "first")):
        if alone := [label for label in sides[name] if label not in sides[other]]:
            raise DataError(
                f"The {name} rates have {dim} {listed(alone, 5)}, and the {other} do not. {fix}"
            )
