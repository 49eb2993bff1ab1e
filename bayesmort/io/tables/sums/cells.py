"""Which sums a table needs, and in what order."""

import numpy as np
import pandas as pd

from bayesmort.errors import DataError
from bayesmort.io.tables.headers import TRIANGLES
from bayesmort.io.tables.layout import Table
from bayesmort.io.tables.options import ROWS, Options
from bayesmort.io.tables.selection import column_named
from bayesmort.io.tables.sums import oldest, seasons, triangles
from bayesmort.io.tables.sums.adding import keys_in
from bayesmort.io.tables.sums.parts import add_parts, without_named_totals


def sum_to_cells(
    rows: pd.DataFrame, summed: list[str], table: Table, options: Options
) -> pd.DataFrame:
    """Sum the records until each cell has one, as far as the columns and `sum_over` allow."""
    times = seasons.columns(rows)
    rows = without_named_totals(rows, summed, table)
    rows = oldest.place_open_classes(rows, summed, table.source)
    if {"deaths", "rate"} <= set(rows):
        rows = seasons.exposure_from_rates(rows, _without(summed, times), table)
    rows, summed = _over_triangles(rows, summed, table, options)
    # A user who chooses some weeks does not expect whole years.
    is_chosen = any(column_named(table, name, options) in times for name in options.where)
    if times and not is_chosen and rows[times[0]].nunique() > 1:
        rows, summed = _over_seasons(rows, summed, table)
    return add_parts(rows, summed, table) if summed else rows


def _over_seasons(
    rows: pd.DataFrame, summed: list[str], table: Table
) -> tuple[pd.DataFrame, list[str]]:
    """Return the records with their seasons summed, and the columns still to sum over."""
    times = seasons.columns(rows)
    parts = _without(summed, times)
    is_asked = parts != summed
    if ROWS in summed:
        if "population" not in rows:
            if "exposure" not in rows:
                seasons.count_sparse_weeks(rows, table)
            return rows, summed
        # Head counts do not add up over time, so only the rows of each season are added.
        rows = add_parts(rows, parts, table, within=times)
        parts = summed = []
    if not _is_split(rows, parts):
        return rows, summed
    return seasons.add_seasons(rows, parts, table, is_asked), parts


def _over_triangles(
    rows: pd.DataFrame, summed: list[str], table: Table, options: Options
) -> tuple[pd.DataFrame, list[str]]:
    """Return the records with any Lexis triangles summed, and the columns still to sum over."""
    upper = triangles.which_are_upper(rows)
    has_head_counts = "population" in rows
    if upper is None:
        is_unclear = any(TRIANGLES.fullmatch(name[1:-1]) for name in summed)
        if is_unclear and has_head_counts and options.basis != "central":
            raise DataError(
                f"{table.source.name} does not show which triangle is which, and head counts do "
                "not add up over them. Write them as lower and upper; or, if its populations are "
                "person-years, give basis='central'."
            )
        return rows, summed
    if ROWS in summed and not has_head_counts:
        return rows, summed
    named = [*triangles.columns(rows), ROWS]
    parts = [name for name in _without(summed, named) if not _names_triangles(rows[name], upper)]
    if len(np.unique(upper[upper >= 0])) < 2 or not _is_split(rows, parts):
        return rows, summed
    return triangles.add_triangles(rows, upper, parts, table, options, parts != summed), parts


def _names_triangles(column: pd.Series, upper: np.ndarray) -> bool:
    """Whether a column's two labels correspond to the upper and the lower triangles."""
    return (
        column.nunique() == len(set(zip(column[upper >= 0], upper[upper >= 0], strict=True))) == 2
    )


def _is_split(rows: pd.DataFrame, parts: list[str]) -> bool:
    return bool(rows.duplicated([*keys_in(rows), *parts]).any())


def _without(names: list[str], others: list[str]) -> list[str]:
    return [name for name in names if name not in others]
