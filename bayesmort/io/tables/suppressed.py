"""Small counts that a publisher withholds. They are not missing: each lies in a known range."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.cells import canonical, map_distinct
from bayesmort.io.source import Source
from bayesmort.io.tables.options import AT_RISK, CENSORED_RANGE, Options
from bayesmort.words import counted, listed

BLANK = "blank"  # marks the records whose deaths are not written, which `suppressed=` may censor
_DEFAULT_FLOOR = 10  # the smallest count that CDC WONDER shows
_BELOW = re.compile(r"(<=|≤|<|less than|fewer than|under) ?(\d{1,4})")
_CONFIDENTIAL = {"suppressed", "confidential", "c", "s", "x", "*", "[c]", "[x]"}
# At an age whose counts are all this many times the floor, a missing count was not a small one.
_NEAR_THE_FLOOR = 3
_FEWEST_SIGNS = 5


def read_marks(rows: pd.DataFrame, source: Source, options: Options) -> pd.DataFrame:
    """Set the deaths that are marked as suppressed to 0, and add the width of their range."""
    floor = options.suppressed

    def most(cell: object) -> float:
        if not isinstance(cell, str) or cell[:1].isdigit():
            return 0
        if (mark := canonical(cell)) in options.missing:
            return 0
        if match := _BELOW.fullmatch(mark):
            return max(int(match[2]) - (match[1] not in ("<=", "≤")), 0)
        if floor:
            return floor - 1 if mark in _CONFIDENTIAL else 0
        return _DEFAULT_FLOOR - 1 if mark == "suppressed" else 0

    if floor:
        is_blank = map_distinct(rows["deaths"], lambda cell: canonical(cell) in {"", "na", "nan"})
        rows = rows.assign(**{BLANK: is_blank.astype(bool)})
    bounds = map_distinct(rows["deaths"], most).astype(float)
    if not (is_censored := bounds > 0).any():
        return rows
    marks = rows["deaths"][is_censored]
    source.note(
        f"read {counted(len(marks), 'count')} marked {listed(map(repr, marks))} as censored, not "
        "missing."
    )
    if not floor and "suppressed" in map(canonical, marks.unique()):
        source.warn(
            f"suppressed counts are taken to lie between 0 and {_DEFAULT_FLOOR - 1}. Give the "
            f"smallest count that is shown, as in suppressed={_DEFAULT_FLOOR}; or "
            "missing='Suppressed' if they may be of any size."
        )
    return rows.assign(deaths=rows["deaths"].mask(is_censored, "0"), **{CENSORED_RANGE: bounds})


def with_blanks_censored(grid: xr.Dataset, source: Source, options: Options) -> xr.Dataset:
    """Censor the blank cells if `suppressed=` is given. Otherwise warn if they look suppressed."""
    if "deaths" not in grid:
        return grid.drop_vars(BLANK)
    deaths = grid["deaths"]
    ranges = grid.get(CENSORED_RANGE, 0 * grid["deaths"])
    shown = deaths.where((deaths > 0) & (ranges == 0))
    # A year with no count at all was not recorded.
    in_record = deaths.notnull().any({"part", "sex", "age"} & set(deaths.dims))
    least = shown.fillna(np.inf).min("year")
    if (floor := options.suppressed) is None:
        if not (ranges > 0).any():
            _warn_of_suppression(
                shown, deaths.isnull(), in_record & (least < 2 * least.min()), source
            )
        return grid.drop_vars(BLANK)
    floor_in_units = floor / options.units.get("deaths", 1)
    is_small = np.isinf(least) | (least < _NEAR_THE_FLOOR * floor_in_units)
    is_censored = grid[BLANK] & in_record & is_small
    grid = grid.drop_vars(BLANK)
    if not is_censored.any():
        return grid
    source.note(
        f"read {counted(int(is_censored.sum()), 'cell')} with no count as censored below {floor}."
    )
    most = (floor - 1) / options.units.get("deaths", 1)
    grid = grid.assign(
        {"deaths": deaths.where(~is_censored, 0), CENSORED_RANGE: ranges.where(~is_censored, most)}
    )
    for name in AT_RISK & set(grid):
        grid[name] = _interpolated(grid[name], is_censored, source)
    return grid


def _warn_of_suppression(
    shown: xr.DataArray, gaps: xr.DataArray, is_small: xr.DataArray, source: Source
) -> None:
    """Warn if many counts lie just above a minimum, none lie below it, and cells are missing."""
    floor = float(shown.fillna(np.inf).min())
    if not 2 < floor < 50 or (shown % 1).fillna(0).any():
        return
    if min(int((gaps & is_small).sum()), int((shown < 1.3 * floor).sum())) >= _FEWEST_SIGNS:
        source.warn(
            f"no count is below {floor:.0f} and {counted(int(gaps.sum()), 'cell')} have none, so "
            "small counts seem suppressed. Left as missing, they make the rates too high. If they "
            f"are suppressed, give suppressed={floor:.0f}."
        )


def _interpolated(
    exposure: xr.DataArray, is_censored: xr.DataArray, source: Source
) -> xr.DataArray:
    """Interpolate the exposures of suppressed rows. Dropping them would bias the rates upwards."""
    lacking = (is_censored & exposure.isnull()).transpose(*exposure.dims).values
    if not lacking.any():
        return exposure
    values = exposure.values.copy()
    years = exposure["year"].values
    for series in map(tuple, np.argwhere(lacking.any(axis=-1))):
        if (has_value := np.isfinite(values[series])).any():
            between = np.interp(years, years[has_value], values[series][has_value])
            values[series] = np.where(lacking[series], between, values[series])
    source.warn(
        f"the exposure is lacking for {counted(lacking.sum(), 'censored count')}. That of "
        f"{np.isfinite(values[lacking]).sum():,} is interpolated from other years, and the rest "
        "stay missing. To use the true ones, give the populations as a second table."
    )
    return exposure.copy(data=values)
