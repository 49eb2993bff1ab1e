"""The two Lexis triangles of each age and year.

The lower one holds those who reach the age within the year, and the upper one those who had it on
1 January.
"""

import numpy as np
import pandas as pd

from bayesmort.data.cells import canonical, map_distinct
from bayesmort.errors import DataError
from bayesmort.io.tables.headers import COHORTS, TRIANGLES
from bayesmort.io.tables.layout import Table
from bayesmort.io.tables.options import Options
from bayesmort.io.tables.sums.adding import (
    added,
    in_open_group,
    keys_in,
    starts_of,
    without_repeats,
)

_IS_UPPER = dict.fromkeys(["1", "l", "tl", "lower"], 0.0) | dict.fromkeys(
    ["2", "u", "tu", "upper"], 1.0
)
_FLOWS_AGREE = 0.2  # share of a triangle's deaths by which migration may upset its head counts


def columns(rows: pd.DataFrame) -> list[str]:
    """Return the columns that may distinguish triangles, with the more reliable one first."""
    return [name for kind in (COHORTS, TRIANGLES) for name in rows if kind.fullmatch(name[1:-1])]


def which_are_upper(rows: pd.DataFrame) -> np.ndarray | None:
    """Return 1 for each upper triangle, 0 for a lower one and NaN for an open age group.

    The result is None if the rows are not Lexis triangles.
    """
    if not (names := columns(rows)):
        return None
    is_open = in_open_group(rows)
    ages, years = (starts_of(rows[key]) for key in ("age", "year"))
    for name in names:
        if COHORTS.fullmatch(name[1:-1]):
            upper = (
                years - ages - pd.to_numeric(map_distinct(rows[name], canonical), errors="coerce")
            )
        else:
            upper = map_distinct(
                rows[name], lambda cell: _IS_UPPER.get(canonical(cell), np.nan)
            ).astype(float)
        is_either = np.isin(upper, (0, 1))
        if is_either.any() and (is_either | is_open).all():
            return np.where(is_either, upper, np.nan)
    return None


def add_triangles(
    rows: pd.DataFrame,
    upper: np.ndarray,
    parts: list[str],
    table: Table,
    options: Options,
    is_asked: bool,
) -> pd.DataFrame:
    """Sum the two triangles of each age and year.

    Deaths and person-years are added. Head counts are not: that of the upper triangle is the
    population on 1 January.
    """
    source = table.source
    cell = list(dict.fromkeys([*keys_in(rows), *parts]))
    if "rate" in rows:
        raise DataError(
            f"{source.name} has rates by triangle. Give deaths, or rates by age and year."
        )
    rows = rows.drop(columns=columns(rows)).assign(upper=upper)
    rows = without_repeats(rows, [*cell, "upper"], source)
    if rows.duplicated([*cell, "upper"]).any():
        # Another column splits the rows, and `to_grid` will name it in its error.
        return rows.drop(columns="upper")
    is_open = in_open_group(rows)
    # If a row is absent, so is its exposure, and the other triangle's rate is still valid.
    has_own_exposure = {"deaths", "exposure"} <= set(rows)
    is_whole = rows.duplicated(cell, keep=False).to_numpy() | is_open | has_own_exposure
    if not is_whole.all():
        fix = "Write its row"
        if "population" not in rows:
            fix += "; or, if it had no deaths, give sum_over='rows'"
        lack = f"this age and year lack one of their two triangles. {fix}."
        if not is_asked:
            raise source.error(rows.index[~is_whole][0], lack)
        source.warn(
            f"some cells are missing. At {source.unit} {rows.index[~is_whole][0]}, for example, "
            f"{lack}"
        )
    source.note("the two Lexis triangles of each age and year are added.")
    if "population" in rows and options.basis in (None, "january"):
        if options.basis is None and "deaths" in rows:
            _check_head_counts(rows, [name for name in cell if name != "age"], table)
        source.note("the population of each upper triangle is the count on 1 January.")
        rows["population"] = rows["population"].mask(rows["upper"].to_numpy() == 0, 0)
        table.basis = "january"
    return added(rows, cell, is_whole).drop(columns="upper")


def _check_head_counts(rows: pd.DataFrame, by: list[str], table: Table) -> None:
    """Warn unless the survivors of each upper triangle match the next age's lower triangle."""
    reached = starts_of(rows["age"]) + rows["upper"].to_numpy()
    upper, lower = (rows.assign(age=reached)[rows["upper"].to_numpy() == side] for side in (1, 0))
    both = upper.merge(lower[[*by, "age", "population"]], on=[*by, "age"], suffixes=("", " next"))
    unexplained = (both["population"] - both["deaths"] - both["population next"]).abs()
    if unexplained.sum() > _FLOWS_AGREE * both["deaths"].sum():
        table.source.warn(
            "the populations of its triangles do not follow from each other as head counts do. If "
            "they are person-years, give basis='central'; if not, basis='january'."
        )
