"""The difference in level between the rates of two sources, which must not pass for mortality."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.data.age_sums import covering
from bayesmort.data.labels import Span
from bayesmort.errors import DataError

# The weight of a shared year halves with each one that follows it.
_DISCOUNT = 0.5
# The standard deviation of the difference in log rates: the least that remains after a comparison,
# and that of a group which cannot be compared.
_LEAST_SD = 0.002
_UNCOMPARED_SD = 0.005
# A larger step between two sources that share no year raises a warning.
_SUSPECT_SD = 0.01
# Sources whose rates differ by more than this factor are not of one population.
_LARGEST_RATIO = 1.25
# An open group can be compared with closed ones if they go beyond this age.
_NEARLY_ALL_AGES = 105
# From this age so few migrate that a year's exposure follows from that of the year before.
_FEW_MIGRATE = 60


class Difference(NamedTuple):
    """The later rates' ratio to the first's (..., age), the error of its log, and a note."""

    ratio: xr.DataArray
    sd: xr.DataArray
    note: str
    is_suspect: bool = False


def difference(first: xr.Dataset, later: xr.Dataset, last_known: xr.DataArray) -> Difference:
    """Compare the sources in the whole years that both have.

    Both count the same deaths, so chance plays no part in the ratio.
    """
    # The oldest ages may have no count because nobody reached them.
    deaths = _in_groups(first["deaths"].where(first["exposure"] != 0, 0), later)
    exposure = _in_groups(first["exposure"], later)
    reach = (first["age"] + first["age_width"])[-1].item()
    comparable = np.isfinite(later["age_width"]) | (reach > _NEARLY_ALL_AGES)
    whole = later.where(comparable & (later["season_sd"] == 0) & later["deaths"].notnull())
    expected = deaths / exposure.where(exposure > 0) * whole["exposure"]
    actual = whole["deaths"].where(expected.notnull())
    otherwise = _sd_from_cohorts(first, later, whole["exposure"], last_known)
    if not actual.count():
        typical = np.average(otherwise, weights=later["deaths"].sum("year") + 1)
        note = (
            "The two sources share no year, so their rates cannot be compared or corrected. Their "
            f"levels may differ by about {typical:.1%}. If their populations are estimated "
            "differently, give later data that overlap the first."
        )
        return Difference(xr.ones_like(otherwise), otherwise, note, typical > _SUSPECT_SD)

    shared = actual.notnull()
    weights = shared * _DISCOUNT ** (shared.sum("year") - shared.cumsum("year"))
    # Half a death keeps the ratio of a group without deaths at one.
    pooled = [(weights * values).sum("year") + 0.5 for values in (actual, expected)]
    ratio = pooled[0] / pooled[1]
    overall = (pooled[0].sum("age") / pooled[1].sum("age")).values
    if (is_far := abs(np.log(overall)) > np.log(_LARGEST_RATIO)).any():
        raise DataError(
            f"In the years that both have, the later data's death rates are "
            f"{overall[is_far][0]:.2f} times the first's, so they are not of the same population "
            "or not in the same units. Check the files, and how they were read."
        )
    departures = np.log((actual + 0.5) / (expected * ratio + 0.5))
    total = weights.sum("year")
    variance = (weights * departures**2).sum("year") / total.where(total > 0)
    years = shared["year"].values[shared.any(set(shared.dims) - {"year"}).values]
    extremes = dict.fromkeys(f"{one.item() - 1:+z.1%}" for one in (ratio.min(), ratio.max()))
    note = (
        f"Both sources have {Span(years[0], years[-1] - years[0] + 1)}, and the first is used "
        f"there. The later one's rates differ from it by {' to '.join(extremes)}, and its "
        "exposures are corrected for that in each population and age group."
    )
    return Difference(ratio, xr.ufuncs.sqrt(variance + _LEAST_SD**2).fillna(otherwise), note)


def _sd_from_cohorts(
    first: xr.Dataset, later: xr.Dataset, exposure: xr.DataArray, last_known: xr.DataArray
) -> xr.DataArray:
    """Return the difference's standard deviation (..., age), where no year is in both sources.

    At older ages it grows with the step from the first data's survivors to the later `exposure`.
    """
    uncompared = xr.full_like(later["deaths"].isel(year=0, drop=True), _UNCOMPARED_SD)
    is_single = first["age_width"].isin([1, np.inf])
    rates = (first["deaths"] / first["exposure"]).where(first["exposure"] != 0, 0)
    # Between the middles of two years, a cohort spends half of its time at each of two ages.
    survivors = first["exposure"] * np.exp(-(rates + rates.shift(age=-1).fillna(rates)) / 2)
    staying = survivors.where(np.isinf(first["age_width"]), 0)
    aged = survivors.where(is_single).shift(age=1) + staying
    carried = _in_groups(aged.where(is_single), later).assign_coords(year=first["year"] + 1)
    steps = xr.ufuncs.log(exposure.where(exposure > 0) / carried.where(carried > 0))
    step = steps.where((steps["year"] == last_known + 1) & (steps["age"] >= _FEW_MIGRATE))
    variance = (step**2).sum("year", min_count=1) + _LEAST_SD**2
    return xr.ufuncs.sqrt(variance).fillna(uncompared).transpose(*uncompared.dims)


def _in_groups(values: xr.DataArray, later: xr.Dataset) -> xr.DataArray:
    """Add up values (..., age, year) into the later groups. A sum with a missing part is NaN."""
    covers = covering(later["age"].values, later["age_width"].values, values["age"].values)
    totals = np.where(covers @ np.isnan(values.values), np.nan, covers @ values.fillna(0).values)
    return values.isel(age=covers.argmax(1)).copy(data=totals)
