"""Faults in the rows of a list of lives, and one error message that reports them all."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.words import counted

KINDS = (
    "missing",
    "missing_exit",
    "unknown_label",
    "ambiguous_date",
    "impossible_date",
    "exit_before_entry",
    "conflict",
    "bad_amount",
    "duplicate",
    "overlap",
    "second_death",
    "after_death",
)
_FIRST_LINES = 3
# Leaving rows out matters if it moves the deaths per row by this share.
_MATERIAL = 0.02
# Within this many standard deviations, the deaths among faulty rows may be chance.
_CHANCE = 3


class Fault(NamedTuple):
    """One kind of fault, and the rows that have it.

    Attributes:
        kind: The name by which `drop=` refers to it.
        rows: A mask of the rows that have it.
        words: Its description, to follow "rows with".
        fix: A sentence that says how to correct it, without the full stop.
        only_warns: Whether the rows are kept with a warning, unless `drop=` names the kind.
        selective: Whether a row's having the fault goes with its being a death or a survivor.
    """

    kind: str
    rows: np.ndarray
    words: str
    fix: str
    only_warns: bool = False
    selective: bool = False

    def describe(self, lines: pd.Index, source: Source) -> str:
        """Say how many rows have the fault, and on which lines the first of them are."""
        rows = np.flatnonzero(self.rows)
        first = ", ".join(map(str, lines[rows[:_FIRST_LINES]]))
        first += ", ..." if len(rows) > _FIRST_LINES else ""
        place = f"{source.unit}s {first}" if len(rows) > 1 else f"{source.unit} {first}"
        return f"{counted(len(rows), 'row')} with {self.words} ({place})"


def rows_to_keep(
    faults: Sequence[Fault],
    drop: Collection[str] | bool,
    died: np.ndarray,
    lines: pd.Index,
    source: Source,
) -> np.ndarray:
    """Return a mask of the rows to keep, or raise DataError for the faults that `drop` omits.

    Rows whose loss would bias the rates are left out only if `drop` names their kind.
    """
    kept = np.ones(len(lines), bool)
    refused = []
    warnings = []
    for fault in (fault for fault in faults if fault.rows.any()):
        description = fault.describe(lines, source)
        bias, is_clear = _bias(fault, died)
        advice = f"{description}. {fault.fix}, or give drop={fault.kind!r}."
        if is_clear:
            advice = f"{description}. {fault.fix}. They cannot simply be left out: {bias}."
        elif fault.kind == "overlap":  # Such a row may hold further time at risk, and the death.
            advice = f"{description}. {fault.fix}."
        if isinstance(drop, bool):
            is_dropped = drop and not fault.only_warns and not is_clear
        else:
            is_dropped = fault.kind in drop
        if is_dropped:
            words = f"left out {description}, holding {counted(died[fault.rows].sum(), 'death')}"
            if bias:
                source.warn(f"{words}: {bias}.")
            else:
                source.note(f"{words}.")
            kept[fault.rows] = False
        elif fault.only_warns:
            source.warn(f"kept {advice}")
            warnings.append(f"Only a warning: {advice}")
        else:
            refused.append(advice)
    if refused:
        raise _refusal([*refused, *warnings], source)
    return kept


def _bias(fault: Fault, died: np.ndarray) -> tuple[str, bool]:
    """Describe the bias from leaving out a fault's rows, if any, and say if it is beyond chance."""
    if fault.kind in ("duplicate", "overlap", "second_death"):
        return "", False  # Other rows hold the same lives.
    count = fault.rows.sum()
    share = count / len(died)
    deaths = died[fault.rows].sum()
    expected = share * died.sum()
    is_material = abs(deaths - expected) > _MATERIAL * (died.sum() - expected)
    if fault.selective and count > 1 and (is_material or share > _MATERIAL):
        return "they are not a fair sample of deaths and survivors, so the rest are biased", True
    is_clear = (deaths - expected) ** 2 > _CHANCE**2 * expected * (1 - died.mean()) * (1 - share)
    if share == 1 or not is_material or not (is_clear or deaths in (0, count)):
        return "", False
    whom, way = ("survivors", "high") if deaths < expected else ("deaths", "low")
    held = f"are only {whom}" if deaths in (0, count) else f"hold more than their share of {whom}"
    return f"they {held}, so the rates of the rest are too {way}", bool(is_clear)


def refuse(faults: Sequence[Fault], lines: pd.Index, source: Source) -> None:
    """Raise DataError if any row has a fault. This is for files in which every row must be used."""
    if found := [f"{one.describe(lines, source)}. {one.fix}." for one in faults if one.rows.any()]:
        raise _refusal(found, source)


def _refusal(found: Sequence[str], source: Source) -> DataError:
    return DataError("\n- ".join([f"{source.name} has rows that cannot be used.", *found]))
