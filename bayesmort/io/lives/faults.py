"""Faults in the rows of a list of lives, and one error message that reports them all."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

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
    "bad_amount",
    "duplicate",
    "overlap",
)
_FIRST_LINES = 3


class Fault(NamedTuple):
    """One kind of fault, and the rows that have it.

    Attributes:
        kind: The name by which `drop=` refers to it.
        rows: A mask of the rows that have it.
        words: Its description, to follow "rows with".
        fix: A sentence that says how to correct it, without the full stop.
        only_warns: Whether the rows are kept with a warning, unless `drop=` names the kind.
    """

    kind: str
    rows: np.ndarray
    words: str
    fix: str
    only_warns: bool = False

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
    """Return a mask of the rows to keep, or raise DataError for the faults that `drop` omits."""
    kept = np.ones(len(lines), bool)
    refused = []
    warnings = []
    for fault in (fault for fault in faults if fault.rows.any()):
        rows = fault.rows
        description = fault.describe(lines, source)
        advice = f"{description}. {fault.fix}, or give drop={fault.kind!r}."
        is_dropped = (
            (drop and not fault.only_warns) if isinstance(drop, bool) else fault.kind in drop
        )
        if is_dropped:
            source.note(f"left out {description}, holding {counted(died[rows].sum(), 'death')}.")
            kept[rows] = False
        elif fault.only_warns:
            source.warn(f"kept {advice}")
            warnings.append(f"Only a warning: {advice}")
        else:
            refused.append(advice)
    if refused:
        raise _refusal([*refused, *warnings], source)
    return kept


def refuse(faults: Sequence[Fault], lines: pd.Index, source: Source) -> None:
    """Raise DataError if any row has a fault. This is for files in which every row must be used."""
    if found := [f"{one.describe(lines, source)}. {one.fix}." for one in faults if one.rows.any()]:
        raise _refusal(found, source)


def _refusal(found: Sequence[str], source: Source) -> DataError:
    return DataError("\n- ".join([f"{source.name} has rows that cannot be used.", *found]))


def repeats(
    table: pd.DataFrame, ids: pd.Series | None, entry: np.ndarray, exit: np.ndarray
) -> Iterator[Fault]:
    """Yield the faults of duplicated rows, and of rows with one id whose times overlap."""
    if ids is None:
        fix = "They may be different lives: add an id column that tells"
        yield Fault("duplicate", _duplicated(table), "every cell as in an earlier row", fix, True)
        return
    codes = pd.factorize(ids)[0]
    rows = np.flatnonzero((np.bincount(codes + 1)[codes + 1] > 1) & (codes >= 0))
    duplicate, overlap = np.zeros((2, len(table)), bool)
    duplicate[rows] = _duplicated(table.iloc[rows])
    yield Fault("duplicate", duplicate, "every cell as in an earlier row", "Remove the copies")
    rows = rows[~duplicate[rows] & (entry[rows] <= exit[rows])]
    rows = rows[np.lexsort((entry[rows], codes[rows]))]
    reached = pd.Series(exit[rows]).groupby(codes[rows]).cummax().to_numpy()
    overlap[rows[1:]] = (np.diff(codes[rows]) == 0) & (entry[rows[1:]] < reached[:-1])
    fix = "A life that counts twice makes the intervals too narrow: join its rows"
    yield Fault("overlap", overlap, "time that another row of the same id covers", fix, True)


def _duplicated(table: Any) -> np.ndarray:
    try:
        return table.duplicated().to_numpy()
    except (TypeError, NotImplementedError):  # A cell holds a list.
        return table.astype(str).duplicated().to_numpy()
