"""From records to arrays over populations, ages and years."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import labels, limits
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.cells import alike
from bayesmort.data.validity import impossible_counts
from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.io.tables.options import AT_RISK, CENSORED_RANGE, EVERY_ROW, MEASURES, Options
from bayesmort.io.tables.sums.adding import (
    counts_in,
    leave_out,
    starts_of,
    without_repeats,
)
from bayesmort.io.tables.sums.oldest import with_one_open_age
from bayesmort.io.tables.suppressed import BLANK, with_blanks_censored
from bayesmort.words import counted, listed

_SUSPECT_GAP = 50  # years


def to_grid(rows: pd.DataFrame, source: Source, options: Options) -> xr.Dataset:
    """Return the counts on a grid, with `age_width` and the attribute `period` in years."""
    if CENSORED_RANGE in rows:
        rows = rows.assign(**{CENSORED_RANGE: rows[CENSORED_RANGE].fillna(0)})
    measures = [name for name in MEASURES if name in rows]
    rows, coords = _with_populations(rows, measures[0], source)
    dims = [*coords, "age", "year"]
    rows = without_repeats(rows, dims, source)
    _check_rows(rows, dims, measures)
    try:
        rows = with_one_open_age(rows, options.open_from, source)
        ages = set(rows["age"])
        years = set(rows["year"])
        age_bounds, widths = labels.age_grid(ages, options.open_age)
        grid = {"age": age_bounds, "year": labels.year_grid(years)}
    except DataError as error:
        raise DataError(f"{source.name}: {error}") from None
    rows = rows.assign(**{key: starts_of(rows[key]) for key in grid})
    _check_rows(rows, dims, measures)  # 1990 and 1990-1990 are one year
    coords |= grid
    limits.check_grid_size(source.name, {dim: len(values) for dim, values in coords.items()})
    _note_gaps(rows, grid, source)
    cells = tuple(pd.Index(values).get_indexer(rows[dim]) for dim, values in coords.items())
    about = {
        "period": int(max(span.width or 1 for span in years)),
        "last_age_is_bare": options.open_age is None and (age_bounds[-1], None) in ages,
    }
    table = xr.Dataset({"age_width": ("age", widths)}, coords, about)
    shape = [len(values) for values in coords.values()]
    for name in counts_in(rows):
        values = np.full(shape, np.nan)
        values[cells] = rows[name]
        table[name] = dims, values
    blank = np.ones(shape, bool)
    blank[cells] = rows[BLANK].eq(True) if BLANK in rows else False
    table = with_blanks_censored(table.assign({BLANK: (dims, blank)}), source, options)
    return _with_one_exposure(table) if CAUSE in dims else table


def _with_one_exposure(grid: xr.Dataset) -> xr.Dataset:
    """Keep the exposure once. If it comes from rounded rates, the largest cause's is the best."""
    for name in AT_RISK & set(grid):
        size = grid["deaths" if "deaths" in grid else name].fillna(0)
        largest = size.where(grid[name].notnull(), -1).argmax(CAUSE)
        grid[name] = grid[name].isel({CAUSE: largest}, drop=True)
    return grid


def _with_populations(
    rows: pd.DataFrame, measure: str, source: Source
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Return the rows without redundant totals over the sexes, and the populations' labels."""
    coords = {}
    if CAUSE in rows:
        coords[CAUSE] = np.array(list(rows[CAUSE].unique()))
    if "country" in rows:
        coords["country"] = np.array(list(rows["country"].unique()))
        if near := alike(coords["country"]):
            source.warn(
                f"the names {listed(near)} differ only in how they are typed, "
                "but are read as separate populations. Join them with labels=."
            )
    if "sex" in rows:
        is_total = (rows["sex"] == "total").to_numpy()
        if rows[measure][~is_total].notna().any():
            _check_totals_are_redundant(rows, rows[~is_total])
            rows = leave_out(rows, is_total, "for both sexes together", source)
        elif is_total.any():
            rows = rows[is_total]
        coords["sex"] = np.array(sorted(rows["sex"].unique()))
    return rows, coords


def _check_totals_are_redundant(rows: pd.DataFrame, by_sex: pd.DataFrame) -> None:
    """Refuse a year that has only a total over the sexes, since dropping totals would lose it."""
    keys = [key for key in ("country", "year") if key in rows]
    covered = pd.MultiIndex.from_frame(rows[keys]).isin(pd.MultiIndex.from_frame(by_sex[keys]))
    if not covered.all():
        row = rows[~covered].iloc[0]
        raise row["source"].error(
            row.name,
            "this year has only a total, where others have each sex. Keep the rows of one kind.",
        )


def _check_rows(rows: pd.DataFrame, dims: list[str], measures: list[str]) -> None:
    faults = [(rows.duplicated(dims), "a second row with other counts", "")]
    if {"deaths", "exposure"} <= set(measures):
        faults += impossible_counts(rows["deaths"], rows["exposure"])
    else:
        faults += [fault for name in measures for fault in impossible_counts(rows[name], np.nan)]
    for mask, fault, fix in faults:
        if mask.any():
            row = rows[mask.to_numpy()].iloc[0]
            name = ", ".join(row[dim] for dim in dims[:-2])
            place = f"at age {row['age']} in {row['year']}"
            if name:
                place += f" ({name})"
            found = ", ".join(f"{measure} {row[measure]:g}" for measure in measures)
            fix = fix or _advice_on_duplicates(rows, dims)
            raise row["source"].error(row.name, f"{fault} {place}: {found}. {fix}")


def _advice_on_duplicates(rows: pd.DataFrame, dims: list[str]) -> str:
    """Return advice for rows that share a cell, naming any column that distinguishes them."""
    others = [name for name in rows if name.startswith("(")]
    text = rows[[*dims, *others]].astype(str)
    splitting = [
        n for n in others if text.duplicated([*dims, n]).sum() < text.duplicated(dims).sum()
    ]
    can_add = "rate" not in rows
    if not splitting:
        adding = f"; or, if they are parts of a whole, give sum_over={EVERY_ROW!r}"
        return f"Keep one{adding if can_add else ''}."
    name = min(splitting, key=lambda name: text[name].nunique())
    column = name[1:-1]
    ways = [f"choose one with where={{{column!r}: ...}}"]
    if "country" not in dims:
        ways.append(f"keep them apart with columns={{'country': {column!r}}}")
    if can_add:
        ways.append(f"if they are parts of a whole, add them up with sum_over={column!r}")
    return f"The rows differ in {column} ({listed(text[name].unique(), 4)}): {'; or '.join(ways)}."


def _note_gaps(rows: pd.DataFrame, grid: dict[str, np.ndarray], source: Source) -> None:
    for key, values in grid.items():
        if len(absent := np.setdiff1d(values, rows[key].unique())):
            which = f"{counted(len(absent), key)} ({listed(absent)})"
            source.note(f"there are no rows for {which}, so those cells are missing.")
    years = np.sort(rows["year"].unique())
    if len(years) > 2 and (gaps := np.diff(years)).max() > max(_SUSPECT_GAP, gaps.min()):
        before, after = years[gaps.argmax() :][:2]
        source.warn(f"the years jump from {before} to {after}. Look for a mistyped year.")
