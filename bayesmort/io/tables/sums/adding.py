"""What all sums of records share: adding up a cell, and leaving out repeats and totals."""

import numpy as np
import pandas as pd

from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.cells import map_distinct
from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.io.tables.options import AT_RISK, CENSORED_RANGE, EVERY_ROW, KEYS, MEASURES, ROWS
from bayesmort.io.tables.sums.totals import find_totals
from bayesmort.words import counted, listed


def counts_in(rows: pd.DataFrame) -> list[str]:
    return [name for name in (*MEASURES, CENSORED_RANGE) if name in rows]


def keys_in(rows: pd.DataFrame) -> list[str]:
    return [key for key in (CAUSE, *KEYS) if key in rows]


def starts_of(spans: pd.Series) -> np.ndarray:
    """Return the first age or year of each record."""
    return map_distinct(spans, lambda span: span.start).astype(int)


def in_open_group(rows: pd.DataFrame) -> np.ndarray:
    return map_distinct(rows["age"], lambda span: span.width == np.inf).astype(bool)


def has_one_set_of_ages(rows: pd.DataFrame) -> bool:
    """Whether the age groups stay the same over the years, as far as their labels show."""
    ages = set(rows["age"])
    open_groups = sum(age.width == np.inf for age in ages)
    return len({age.start for age in ages}) == len(ages) and open_groups < 2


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


def without_totals(
    rows: pd.DataFrame, cell: list[str], column: str, source: Source, measures: list[str]
) -> pd.DataFrame:
    """Drop the labels of a column whose measures are the sums of other labels', with a warning."""
    compared = rows[[*cell, column, *measures]].copy()
    if CENSORED_RANGE in rows:
        compared["deaths"] = rows["deaths"].mask(rows[CENSORED_RANGE].to_numpy() > 0)
    totals, are_all_found = find_totals(compared, cell, column, measures)
    if not totals:
        return rows
    if not are_all_found:
        raise DataError(
            f"{source.name} has overlapping totals among its parts, such as {listed(totals, 5)}, "
            "and may have more. Choose one total, or parts that do not overlap, with where=."
        )
    if column == ROWS:
        sign = "the counts in the largest row of each age and year equal the sum of the others"
    elif len(totals) == 1:
        sign = f"the counts of {totals[0]} equal the sum of some or all of the other parts"
    else:
        sign = f"the counts of each of {listed(totals, 5)} equal the sum of some other parts"
    source.warn(f"{sign}. Such a part is taken as their total and left out.")
    return leave_out(rows, rows[column].isin(totals).to_numpy(), "of totals", source)
