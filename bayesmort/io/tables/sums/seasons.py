"""Weeks, months or quarters, added into years."""

import re

import numpy as np
import pandas as pd

from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.cells import canonical, map_distinct
from bayesmort.data.later.part_year import IN_A_YEAR
from bayesmort.errors import DataError
from bayesmort.io.tables.headers import SEASONS
from bayesmort.io.tables.layout import Table
from bayesmort.io.tables.options import AT_RISK, CENSORED_RANGE
from bayesmort.io.tables.sums.adding import (
    added,
    counts_in,
    keys_in,
    leave_out,
    starts_of,
    without_repeats,
    without_totals,
)
from bayesmort.words import counted, listed

_DAYS_IN_A_YEAR = 365
_NUMBER = re.compile(r"(?:.*\D)?(\d\d?)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WITH_YEAR = {
    "week": re.compile(r"(\d{4})[- ]?w(\d\d?)"),
    "month": re.compile(r"(\d{4})(?:[- ]?m|-)(0[1-9]|1[0-2])"),
    "quarter": re.compile(r"(\d{4})[- ]?q([1-4])"),
}


def columns(rows: pd.DataFrame) -> list[str]:
    """Return the columns that hold weeks, months or quarters, with the shortest period first."""
    names = [name for name in rows if SEASONS.fullmatch(name[1:-1])]
    return sorted(names, key=lambda name: -IN_A_YEAR[_season(name)])


def _season(column: str) -> str:
    return next(season for season in IN_A_YEAR if season in column)


def split_from_years(rows: pd.DataFrame) -> pd.DataFrame:
    """Split labels such as `2020-W07` into a year and a column of weeks, months or quarters."""
    written = rows["year"].unique()
    for season, form in _WITH_YEAR.items():
        matches = {label: match for label in written if (match := form.fullmatch(canonical(label)))}
        # With one label a year, 2010-11 is no month.
        if len(matches) == len(written) > len({match[1] for match in matches.values()}):
            years = map_distinct(rows["year"], {k: match[1] for k, match in matches.items()}.get)
            parts = map_distinct(rows["year"], {k: match[2] for k, match in matches.items()}.get)
            return rows.assign(**{"year": years, f"({season})": parts})
    return rows


def add_seasons(rows: pd.DataFrame, parts: list[str], table: Table, is_asked: bool) -> pd.DataFrame:
    """Sum deaths and person-years into years, average head counts, and drop incomplete years."""
    source = table.source
    names = columns(rows)
    cell = list(dict.fromkeys([*keys_in(rows), *parts]))
    season = _season(names[0])
    if "rate" in rows:
        raise DataError(f"{source.name} has rates by {season}. Give deaths, or yearly rates.")
    rows = without_repeats(rows, [*cell, names[0]], source)
    if rows.duplicated([*cell, names[0]]).any():
        # Another column splits the rows, and `to_grid` will name it in its error.
        return rows.drop(columns=names)
    # Head counts are the same in a year as in its seasons, so they do not show a total.
    flow = [name for name in ("deaths", "exposure") if name in rows][:1]
    rows = without_totals(rows, cell, names[0], source, flow)
    groups = rows.groupby(cell, sort=False, dropna=False)
    sizes = groups[counts_in(rows)].transform("size").to_numpy()
    is_whole = sizes >= IN_A_YEAR[season]
    fix = f"If a {season} with no row had no deaths, "
    # The person-years of such a season would be lost with its row.
    fix += "write its row." if AT_RISK & set(rows) else "give sum_over='rows'."
    if not is_whole.any():
        short = f"no year has all its {season}s, but at most {sizes.max()}"
        if not is_asked:
            raise DataError(f"{source.name}: {short}. Give whole years. {fix}")
        source.warn(f"{short}, so its rates are not those of whole years.")
        is_whole = sizes == sizes.max()
    source.note(f"the {season}s of each year are added.")
    if "exposure" in table.rows and (groups["exposure"].nunique() <= 1).all():
        source.warn(
            f"every {season} has the same exposure, and they were added. If it is that of the "
            "whole year, give columns={'population': 'exposure'}."
        )
    length = _length(season, rows.assign(size=sizes)[is_whole].groupby("year")["size"].max())
    table.seasons = _numbered(rows, names[0], length)
    if "population" in rows:
        rows["population"] = rows["population"].to_numpy() * (length or 1 / sizes)
        table.basis = "central"
    if length and "exposure" not in rows:
        _count_weeks(rows, sizes * length, table)
    if not is_whole.all():
        later_use = (
            "" if table.seasons is None else "data.extend(later) can still use the last one. "
        )
        source.warn(
            "some years are incomplete, so they are left out of the yearly counts: "
            f"{listed(rows['year'][~is_whole])}. The shortest has {counted(sizes.min(), season)}. "
            f"{later_use}{fix}"
        )
    rows = rows.assign(whole=is_whole)
    never = ~rows.groupby("year", sort=False)["whole"].transform("any").to_numpy()
    rows = leave_out(rows, never, "of part years", source)
    return added(rows, cell, rows["whole"].to_numpy()).drop(columns=[*names, "whole"])


def count_sparse_weeks(rows: pd.DataFrame, table: Table) -> None:
    """Find the length of each year, in a table of deaths whose weeks without any have no row."""
    name = columns(rows)[0]
    weeks = rows.groupby("year", sort=False)[name].transform("nunique").clip(IN_A_YEAR["week"])
    if length := _length(_season(name), weeks.groupby(rows["year"].to_numpy(), sort=False).max()):
        _count_weeks(rows, weeks.to_numpy() * length, table)


def _count_weeks(rows: pd.DataFrame, covered: np.ndarray, table: Table) -> None:
    table.source.note("a year's exposure is that of its 52 or 53 weeks, and not of 365 days.")
    if "population" not in rows:
        years = starts_of(rows["year"])
        table.years_covered = pd.Series(covered).groupby(years).max()


def _length(season: str, sizes: pd.Series) -> float | None:
    """Return a week's length in years, or None if the seasons of a year make up a calendar year.

    `sizes` has the number of seasons in each whole year. About one year in six has 53 whole weeks.
    If most have more than 52, the weeks are cut at New Year.
    """
    are_cut = len(sizes) > 2 and (sizes > IN_A_YEAR["week"]).mean() > 0.5
    is_whole = sizes.min() >= IN_A_YEAR["week"]
    return 7 / _DAYS_IN_A_YEAR if season == "week" and is_whole and not are_cut else None


def _numbered(rows: pd.DataFrame, column: str, length: float | None) -> pd.DataFrame | None:
    """Return the records with their seasons' numbers and person-years, if all have a number."""
    season = _season(column)

    def number(label: object) -> int:
        text = canonical(label)
        if text[:3] in _MONTHS:
            return _MONTHS.index(text[:3]) + 1
        return int(found[1]) if (found := _NUMBER.fullmatch(text)) else -1

    numbers = map_distinct(rows[column], number).astype(int)
    if numbers.min() < 0 or numbers.max() > IN_A_YEAR[season] + 2 or CENSORED_RANGE in rows:
        return None
    records = rows.filter([*keys_in(rows), "deaths", "exposure"])
    if "population" in rows:
        records = records.assign(exposure=rows["population"] * (length or 1 / IN_A_YEAR[season]))
    # Week 0 holds the days before the first whole week.
    return records.assign(**{season: np.maximum(numbers, 1)})


def exposure_from_rates(rows: pd.DataFrame, parts: list[str], table: Table) -> pd.DataFrame:
    """Compute exposures as deaths divided by rates.

    A week without deaths gets the mean exposure of the other weeks of its year, and a year without
    deaths gets one from the other years.
    """
    exposure = (rows["deaths"] / rows["rate"]).where((rows["rate"] > 0) & (rows["deaths"] > 0))
    rows = rows.drop(columns="rate").assign(exposure=exposure.to_numpy())
    cell = list(dict.fromkeys([*keys_in(rows), *parts]))
    mean_exposure = (
        rows.groupby(cell, sort=False, dropna=False)["exposure"].transform("mean").to_numpy()
    )
    has_none = rows["deaths"].to_numpy() == 0
    rows["exposure"] = np.where(has_none, mean_exposure, rows["exposure"])
    table.source.note("exposures are the deaths over the rates, and carry the rates' rounding.")
    # The causes of a cell share their exposure, so one with deaths is enough.
    shared = rows.groupby([name for name in cell if name != CAUSE], sort=False, dropna=False)
    if (lacking := has_none & (shared["exposure"].transform("count") == 0).to_numpy()).any():
        # Leaving those cells out would make the rates of the others too high.
        rows["exposure"] = np.where(lacking, _between_years(rows, cell), rows["exposure"])
        table.source.warn(
            "cells without deaths do not show their exposure, so it is interpolated from other "
            "years. An age that never has deaths is missing. To use the true exposures, give them "
            "as a second table."
        )
    return rows


def _between_years(rows: pd.DataFrame, cell: list[str]) -> np.ndarray:
    """Return each record's exposure as interpolated from the years that have one."""
    series = [name for name in cell if name != "year"]
    years = starts_of(rows["year"])
    exposure = rows["exposure"].to_numpy()
    result = np.full(len(rows), np.nan)
    for members in rows.groupby(series, sort=False, dropna=False).indices.values():
        known = members[np.isfinite(exposure[members])]
        if len(known := known[years[known].argsort()]):
            result[members] = np.interp(years[members], years[known], exposure[known])
    return result
