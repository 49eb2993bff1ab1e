"""How much the lengths of life differ within a life table."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.life_tables import older_ages, tables, user_rates, wide_groups
from bayesmort.actuarial.summary import view_of
from bayesmort.actuarial.surfaces import closure

_MEASURES = {
    "e_dagger": {"long_name": "Life expectancy lost at death", "units": "years"},
    "sd": {"long_name": "Standard deviation of the age at death", "units": "years"},
    "gini": {"long_name": "Gini coefficient of the years left to live"},
    "iqr": {"long_name": "Interquartile range of the age at death", "units": "years"},
}
# So few reach an open group from this age that a constant rate within it does no harm.
_CONSTANT_FROM = 100
_SCALING_STEPS = 30


def lifespan_inequality(rates: xr.DataArray, age: float = 0) -> xr.Dataset:
    """Return `e_dagger`, `sd`, `gini` and `iqr` of the lengths of life, for each `life_table`.

    e-dagger is the mean life expectancy that is lost at death, and `sd` and `iqr` are the standard
    deviation and the interquartile range of the age at death. All three are in years.

    Args:
        rates: Central death rates by `age`. Causes are added up, and other dimensions are kept.
        age: Only those who reach this age count, and the Gini is that of their remaining years.
    """
    by_age = user_rates.checked_by_age(rates)
    start = user_rates.position_of(age, by_age["age"].values)
    if (whole := older_ages.extended(rates)) is None:
        user_rates.warn_if_ages_stop_short(by_age)
    else:
        by_age = whole
    if "cause" in by_age.dims:
        by_age = by_age.sum("cause", skipna=False)
    measures = user_rates.in_parts(partial(_measures, start=start), by_age)
    for name, about in _MEASURES.items():
        measures[name].attrs = about | view_of(rates)
    return measures.assign_attrs(view_of(rates))


class _Table(NamedTuple):
    """A life table's ages, and its columns (age, table). The last group is open."""

    ages: np.ndarray
    qx: np.ndarray
    ax: np.ndarray


def _measures(rates: xr.DataArray, start: int) -> xr.Dataset:
    life_table = tables.of_rates(rates)
    ages = rates["age"].values
    mx, qx, ax = (life_table[name].values.reshape(len(ages), -1) for name in ("mx", "qx", "ax"))
    with np.errstate(invalid="ignore", divide="ignore"):
        whole = _with_open_group_split(_Table(ages, qx, ax), mx)
        table = _Table(*(column[start:] for column in whole))
        values = _spread(table) | {"iqr": _quantile(table, 0.75) - _quantile(table, 0.25)}
    labels = rates.isel(age=0, drop=True)
    shaped = {name: (labels.dims, flat.reshape(labels.shape)) for name, flat in values.items()}
    return xr.Dataset(shaped, labels.coords)


def _with_open_group_split(table: _Table, mx: np.ndarray) -> _Table:
    """Split an early open group into single ages, with the same life expectancy.

    Their rates rise as Kannisto's line through the groups below does. With 85+ open, a constant
    rate would make e-dagger over a year too high.
    """
    ages = table.ages
    if len(ages) < 3 or ages[-1] >= _CONSTANT_FROM or not wide_groups.can_be_ungrouped(ages):
        return table
    closed = xr.DataArray(mx[:-1], {"age": ages[:-1]}, ("age", "table"))
    line = closure.extend(closed, ages[-1] - ages[-2])[len(ages) - 1 :]
    older = line["age"].values
    widths = np.ones(len(older))
    rates = np.where(line.values > 0, line.values, mx[-1])
    for _ in range(_SCALING_STEPS):
        qx, ax = core.probabilities(rates, older, widths)
        qx[-1] = 1
        ax[-1] = 1 / rates[-1]
        rates = rates * core.years_lived(qx, ax, core.open_ended(older)).total() / table.ax[-1]
    return _Table(
        *(np.concatenate([a[:-1], b]) for a, b in zip(table, (older, qx, ax), strict=True))
    )


def _spread(table: _Table) -> dict[str, np.ndarray]:
    """Return e-dagger, the standard deviation and the Gini coefficient."""
    ages, qx, ax = table
    alive = core.survivors(qx)
    deaths = alive * qx
    widths = np.diff(ages)[:, None]
    lifetimes = (ages - ages[0])[:, None] + ax
    mean = (deaths * lifetimes).sum(0)

    # Deaths are spread about evenly over a closed group, and exponentially over the open one.
    within = np.vstack([ax[:-1] * (widths - ax[:-1]) / 3, ax[-1:] ** 2])
    # Single ages have their deaths at mid-year, which overstates the variance (Sheppard).
    correction = np.where(core.open_ended(ages)[:, None] == 1, -within, within)
    variance = np.maximum((deaths * ((lifetimes - mean) ** 2 + correction)).sum(0), 0)

    # Half of the mean gap between two lifetimes: those in different groups, then in the same one.
    across_groups = deaths * lifetimes * (1 - 2 * alive + deaths)
    within_groups = deaths**2 * np.vstack([np.sqrt(within[:-1] / 3), ax[-1:] / 2])
    gini = (across_groups + within_groups).sum(0) / mean

    # e-dagger is the integral of -l log l, by Simpson's rule. The middle gives the group its L(x).
    start, end = alive[:-1], alive[1:]
    middle = (6 * (end + deaths[:-1] * ax[:-1] / widths) - start - end) / 4
    entropy = (_entropy(start) + 4 * _entropy(middle) + _entropy(end)) / 6
    e_dagger = (widths * entropy).sum(0) + ax[-1] * (alive[-1] + _entropy(alive[-1]))
    return {"e_dagger": e_dagger, "sd": np.sqrt(variance), "gini": gini}


def _entropy(alive: np.ndarray) -> np.ndarray:
    return -alive * np.log(np.maximum(alive, np.finfo(float).tiny))


def _quantile(table: _Table, level: float) -> np.ndarray:
    """Return the age by which this share have died."""
    ages, qx, ax = table
    alive = core.survivors(qx)
    group = (alive > 1 - level).sum(0) - 1
    entering, q, lived = (np.take_along_axis(c, group[None], 0)[0] for c in (alive, qx, ax))
    share = (1 - (1 - level) / entering) / q
    width = core.open_ended(ages)[group]
    # The share of a closed group's deaths by a fraction u of it is u ** (a / (width - a)).
    in_closed = width * share ** ((width - lived) / lived)
    return ages[group] + np.where(np.isinf(width), -lived * np.log1p(-share), in_closed)
