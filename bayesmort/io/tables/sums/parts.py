"""Sums over the parts of a population, such as races, regions or policies."""

import re

import numpy as np
import pandas as pd

from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.io.tables.layout import Table
from bayesmort.io.tables.options import AT_RISK, CENSORED_RANGE, EVERY_ROW, KEYS, MEASURES
from bayesmort.words import counted, listed

_LIVES = re.compile(
    rf"{EVERY_ROW}|id|(policy|member|life|person|contract|insured) ?(id|no|nr|number)?"
)
_MOST_CELLS = 0.8


def counts_in(rows: pd.DataFrame) -> list[str]:
    return [name for name in (*MEASURES, CENSORED_RANGE) if name in rows]


def keys_in(rows: pd.DataFrame) -> list[str]:
    return [key for key in KEYS if key in rows]


def added(rows: pd.DataFrame, cell: list[str], is_whole: object = True) -> pd.DataFrame:
    """Return the first record of each cell, with its counts replaced by the cell's sums.

    A sum is missing if one of its parts is, or where `is_whole` is false.
    """
    counts = counts_in(rows)
    groups = rows.groupby(cell, sort=False, dropna=False)[counts]
    is_complete = (
        groups.transform("count").to_numpy() == groups.transform("size").to_numpy()[:, None]
    )
    sums = np.where(is_complete & np.reshape(is_whole, (-1, 1)), groups.transform("sum"), np.nan)  # type: ignore[call-overload]
    return rows.assign(**dict(zip(counts, sums.T, strict=True))).drop_duplicates(cell)


def leave_out(rows: pd.DataFrame, mask: np.ndarray, which: str, source: Source) -> pd.DataFrame:
    """Drop the masked rows, and note how many records and deaths they held."""
    if mask.any():
        deaths = (
            f", with {counted(rows['deaths'][mask].sum(), 'death')}" if "deaths" in rows else ""
        )
        source.note(f"left out {counted(mask.sum(), 'record')} {which}{deaths}.")
    return rows[~mask].copy()


def without_repeats(rows: pd.DataFrame, cell: list[str], source: Source) -> pd.DataFrame:
    """Drop the records that repeat an earlier one's labels and counts, with a warning."""
    same = [*cell, *counts_in(rows)]
    repeated = rows.duplicated(same).to_numpy()
    if rows[repeated].filter(["deaths", *AT_RISK]).gt(0).any(axis=None) and "rate" not in rows:
        twins = rows[rows.duplicated(same, keep=False).to_numpy()]
        are_equal = twins.astype(str).duplicated().sum() == repeated.sum()
        which, fix = (
            ("are equal", f"as different people are, give sum_over={EVERY_ROW!r}")
            if are_equal
            else ("differ only in another column", "name that column in sum_over=")
        )
        source.warn(
            f"some rows with the same age, year and counts {which}, as at {source.unit} "
            f"{rows.index[repeated][0]}. They are counted once; if they are parts of a whole, "
            f"{fix}."
        )
    return leave_out(rows, repeated, "given more than once", source)


def add_parts(rows: pd.DataFrame, summed: list[str], table: Table) -> pd.DataFrame:
    """Sum the counts over the `summed` columns, and warn of sums that look mistaken."""
    source = table.source
    counts = counts_in(rows)
    keys = [key for key in keys_in(rows) if key not in summed]
    names = listed(table.others.get(name, name) for name in summed)
    if "rate" in counts or {"age", "year"} & set(summed):
        raise DataError(f"Cannot add {source.name} over {names}: rates, ages and years do not add.")
    rows = without_repeats(rows, [*keys, *summed], source)
    parts = len(rows.drop_duplicates(summed))
    groups = rows.groupby(keys, sort=False)
    are_sparse = _are_sparse_parts(rows, summed, len(rows) / (parts * groups.ngroups))
    if not are_sparse and (twice := rows.duplicated([*keys, *summed])).any():
        raise source.error(
            rows.index[twice][0],
            f"a second row for the same age, year and {names}. Remove one, or name the column "
            "that tells them apart in sum_over= or where=.",
        )
    sizes = groups[counts].transform("size").to_numpy()
    sums = added(rows, keys, are_sparse | (sizes == parts))[[*keys, *counts]]
    source.note(f"added up {counted(parts, 'part')} by {names}.")
    if are_sparse and (sizes < parts).any():
        source.note("a part with no row for an age and year had nobody at risk there.")
    if short := sums[counts].isna().any(axis=1).sum():
        source.note(f"missing, because a part is: {counted(short, 'sum')}.")
    if parts > 2 and not are_sparse:
        _warn_of_total_among_parts(rows, keys, summed, source)
    for name in AT_RISK & set(counts):
        if parts > 1 and not are_sparse and (groups[name].nunique() <= 1).all():
            source.warn(
                f"every {names} has the same {name}, and it was added {parts} times. If the parts "
                "share one population, as causes of death do, choose one with where= instead."
            )
    return sums


def _warn_of_total_among_parts(
    rows: pd.DataFrame, keys: list[str], summed: list[str], source: Source
) -> None:
    """Warn if one part equals all the others together, as a country among its regions does."""
    counts = rows.filter(MEASURES).to_numpy()
    totals = rows.groupby(keys, sort=False)[list(rows.filter(MEASURES))].transform("sum").to_numpy()
    is_half_or_missing = np.isclose(2 * counts, totals, 1e-3) | np.isnan(counts)
    is_half = is_half_or_missing.all(axis=1) & (counts > 0).any(axis=1)
    shares = rows[summed].assign(half=is_half).groupby(summed, dropna=False)["half"].mean()
    if shares.max() > _MOST_CELLS:
        source.warn(
            f"{shares.idxmax()} has as many as all the other parts together, so it may be their "
            "total, which is then counted twice. If it is, choose it with where= instead."
        )


def _are_sparse_parts(rows: pd.DataFrame, summed: list[str], share_present: float) -> bool:
    """Whether the parts are lives or policies, so that a part without a row had no exposure.

    A published table has a row for nearly every part, and one that it lacks may have been withheld.
    """
    if any(_LIVES.fullmatch(name.strip("()")) for name in summed):
        return True
    if not {"deaths", "exposure"} <= set(rows):
        return False
    return bool(share_present <= 0.5 or rows["exposure"].max() <= 366 / 365)
