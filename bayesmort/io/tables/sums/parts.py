"""Sums over the parts that `sum_over` names, such as races, regions, causes or policies."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmort.data import labels
from bayesmort.data.cells import map_distinct, text_of
from bayesmort.errors import DataError
from bayesmort.io.tables.headers import CAUSES, COHORTS, SEASONS, TRIANGLES
from bayesmort.io.tables.layout import Table
from bayesmort.io.tables.options import AT_RISK, MEASURES, ROWS
from bayesmort.io.tables.selection import matches
from bayesmort.io.tables.sums.adding import (
    added,
    counts_in,
    keys_in,
    leave_out,
    without_repeats,
    without_totals,
)
from bayesmort.words import counted, listed

_LIVES = re.compile(r"id|(policy|member|life|person|contract|insured) ?(id|no|nr|number)?")
_LONGEST_YEAR = 366 / 365
# Exposures that come from rounded rates differ by up to this share between causes.
_ROUNDING = 0.05


def without_named_totals(rows: pd.DataFrame, summed: list[str], table: Table) -> pd.DataFrame:
    """Drop the parts that are called totals. Of causes, keep the total: some may be unlisted."""
    for name in table.others if ROWS in summed else summed:
        if name not in rows:
            continue
        is_total = matches(rows, [name], labels.TOTAL)
        if is_total.all() or not is_total.any():
            continue
        if CAUSES.search(name) and is_total.sum() >= rows[name].value_counts().max():
            rows = leave_out(rows, ~is_total, "of single causes beside their total", table.source)
        else:
            rows = leave_out(rows, is_total, "of totals", table.source)
    return rows


def add_parts(
    rows: pd.DataFrame, summed: list[str], table: Table, within: Sequence[str] = ()
) -> pd.DataFrame:
    """Sum the counts over the `summed` columns, counting each death and each person once.

    The columns `within` stay, as the keys do.
    """
    source = table.source
    counts = counts_in(rows)
    keys = [key for key in (*keys_in(rows), *within) if key not in summed]
    names = listed(table.others.get(name, name) for name in summed)
    if "rate" in counts or {"age", "year"} & set(summed):
        raise DataError(
            f"Cannot add {source.name} over {names}. Only counts of the same age and year can be "
            "added up, and rates cannot."
        )
    are_lives = _are_lives(rows, summed)
    are_sparse = are_lives or ROWS in summed or _are_sparse(rows, keys, summed)
    others = [name for name in table.others if name in rows and name not in (*keys, *summed)]
    rows = without_repeats(rows, [*keys, *summed, *(others if are_sparse else [])], source)
    if not are_sparse and (twice := rows.duplicated([*keys, *summed])).any():
        raise source.error(
            rows.index[twice][0],
            f"a second row for the same age, year and {names}. Remove one, or name the column "
            "that tells them apart in sum_over= or where=.",
        )
    if not are_lives:
        rows, summed = _with_splitting_columns(rows, keys, summed, others)
        rows, has_causes = _counted_once(rows, keys, summed, table)
        # A table that shows single deaths withholds none, so a cause without a row had no deaths.
        are_sparse |= has_causes and "deaths" in rows and rows["deaths"].between(0.01, 1).any()
    parts = len(rows.drop_duplicates(summed))
    sizes = rows.groupby(keys, sort=False)[counts].transform("size").to_numpy()
    sums = added(rows, keys, are_sparse | (sizes == parts))[[*keys, *counts]]
    source.note(f"added up {counted(parts, 'part')} by {names}.")
    if are_sparse and (sizes < parts).any():
        source.note("a part with no row for an age and year adds nothing there.")
    if short := sums[counts].isna().any(axis=1).sum():
        source.note(
            f"a part is missing in {counted(short, 'sum')}, so each such sum is missing too."
        )
    return sums


def _are_lives(rows: pd.DataFrame, summed: list[str]) -> bool:
    """Whether the parts are single lives or policies, among which equal counts are usual."""
    if any(_LIVES.fullmatch(name.strip("()")) for name in summed):
        return True
    return {"deaths", "exposure"} <= set(rows) and bool(rows["exposure"].max() <= _LONGEST_YEAR)


def _are_sparse(rows: pd.DataFrame, keys: list[str], summed: list[str]) -> bool:
    """Whether most parts are absent from a cell, so that a part without a row had no exposure.

    A published table has a row for nearly every part, and one that it lacks may have been withheld.
    """
    possible = len(rows.drop_duplicates(summed)) * len(rows.drop_duplicates(keys))
    return {"deaths", "exposure"} <= set(rows) and len(rows) <= possible / 2


def _with_splitting_columns(
    rows: pd.DataFrame, keys: list[str], summed: list[str], others: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the fewest columns that tell a cell's rows apart. Failing labels, it is their rank."""

    def repeats(names: list[str]) -> int:
        return int(rows.duplicated([*keys, *names]).sum())

    names = [name for name in summed if name != ROWS]
    if repeats(names):
        rows = rows.assign(**{name: map_distinct(rows[name], text_of) for name in others})
        names += [name for name in others if 2 * rows[name].nunique() <= len(rows)]
    fewest = repeats(names)
    for name in sorted(names, key=lambda name: -rows[name].nunique()):
        if len(names) > 1 and repeats(rest := [one for one in names if one != name]) == fewest:
            names = rest
    if fewest or not names:
        groups = rows.assign(size=rows.filter(MEASURES).sum(axis=1).to_numpy()).groupby(
            [*keys, *names], sort=False, dropna=False
        )
        rows = rows.assign(**{ROWS: groups["size"].rank("first", ascending=False).to_numpy()})
        names.append(ROWS)
    return rows, names


def _counted_once(
    rows: pd.DataFrame, keys: list[str], summed: list[str], table: Table
) -> tuple[pd.DataFrame, bool]:
    """Drop the totals, and keep a repeated exposure in one row. Say if the parts include causes."""
    at_risk = next((name for name in AT_RISK if name in rows), "")
    cells = {name: [*keys, *(one for one in summed if one != name)] for name in summed}
    shared = [name for name in summed if at_risk and _is_shared(rows, cells[name], name, table)]
    for name, cell in cells.items():
        measures = [one for one in rows.filter(MEASURES) if one != at_risk or name not in shared]
        rows = without_totals(rows, cell, name, table.source, measures)
    if shared:
        # An exposure that comes from a rounded rate is most precise where the deaths are most.
        weight = rows.get("deaths", rows[at_risk]).fillna(0).where(rows[at_risk].notna(), -1)
        cell = [*keys, *(name for name in summed if name not in shared)]
        groups = rows.assign(weight=weight.to_numpy()).groupby(cell, sort=False, dropna=False)
        is_first = groups["weight"].rank("first", ascending=False).to_numpy() == 1
        rows = rows.assign(**{at_risk: np.where(is_first, rows[at_risk], 0)})
    return rows, bool(shared) or any(map(CAUSES.search, summed))


def _is_shared(rows: pd.DataFrame, cell: list[str], column: str, table: Table) -> bool:
    """Whether a column's parts repeat the exposure of one population, as causes of death do."""
    at_risk = next(name for name in AT_RISK if name in rows)
    groups = rows.groupby(cell, sort=False, dropna=False)
    sizes = groups[at_risk].agg(["min", "max", "size"]).query("size > 1 and max > 0")
    if sizes.empty:
        return False
    name = "row of an age and year" if column == ROWS else table.others.get(column, column)
    if CAUSES.search(column) and (sizes["min"] / sizes["max"]).median() > 1 - _ROUNDING:
        table.source.note(f"every {name} has the same {at_risk}, which is counted once.")
        return True
    if (sizes["min"] < sizes["max"]).any():
        return False
    # Separate populations are never of exactly one size, unless their numbers are made up.
    are_copies = "deaths" in rows and (groups["deaths"].nunique() <= 1).all()
    splits_time = any(kind.fullmatch(column[1:-1]) for kind in (SEASONS, TRIANGLES, COHORTS))
    if sizes["max"].nunique() > 1 and not (are_copies or splits_time):
        table.source.warn(
            f"every {name} has the same {at_risk}, so they are taken to share one population, as "
            "causes of death do, and it is counted once."
        )
        return True
    if column != ROWS:
        times = sizes["size"].max()
        table.source.warn(
            f"every {name} has the same {at_risk}, and it was added {times} times. If they share "
            "one population, as causes of death do, give it once, in a second table."
        )
    return False
