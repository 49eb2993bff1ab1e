"""What can be wrong with a row, and telling the user of all of it at once."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.words import counted

KINDS = (
    *("missing", "missing_exit", "unknown_label", "ambiguous_date", "impossible_date"),
    *("exit_before_entry", "bad_amount", "duplicate", "overlap"),
)
_FIRST_LINES = 3


class Fault(NamedTuple):
    """Rows that are only `doubtful` are kept, with a warning, unless `drop` names their kind."""

    kind: str
    rows: np.ndarray
    words: str
    fix: str
    doubtful: bool = False

    def found(self, lines: pd.Index, source: Source) -> str:
        """How many rows have it, and the first of them."""
        rows = np.flatnonzero(self.rows)
        first = ", ".join(map(str, lines[rows[:_FIRST_LINES]]))
        first += ", ..." if len(rows) > _FIRST_LINES else ""
        place = f"{source.unit}{'s' if len(rows) > 1 else ''} {first}"
        return f"{counted(len(rows), 'row')} with {self.words} ({place})"


def settle(
    faults: Sequence[Fault],
    drop: Collection[str] | bool,
    died: np.ndarray,
    lines: pd.Index,
    source: Source,
) -> np.ndarray:
    """The rows to keep, if every fault that stops the reading is to be dropped."""
    kept, refused, doubted = np.ones(len(lines), bool), [], []
    for fault in (fault for fault in faults if fault.rows.any()):
        rows, found = fault.rows, fault.found(lines, source)
        advice = f"{found}. {fault.fix}, or give drop={fault.kind!r}."
        if (drop and not fault.doubtful) if isinstance(drop, bool) else fault.kind in drop:
            source.note(f"left out {found}, holding {counted(died[rows].sum(), 'death')}.")
            kept[rows] = False
        elif fault.doubtful:
            source.doubt(f"kept {advice}")
            doubted.append(f"Only a doubt: {advice}")
        else:
            refused.append(advice)
    if refused:
        raise _refusal([*refused, *doubted], source)
    return kept


def refuse(faults: Sequence[Fault], lines: pd.Index, source: Source) -> None:
    """Where no row may be left out."""
    if found := [f"{one.found(lines, source)}. {one.fix}." for one in faults if one.rows.any()]:
        raise _refusal(found, source)


def _refusal(found: Sequence[str], source: Source) -> DataError:
    return DataError("\n- ".join([f"{source.name} has rows that cannot be used.", *found]))


def repeats(
    table: pd.DataFrame, ids: pd.Series | None, entry: np.ndarray, exit: np.ndarray
) -> Iterator[Fault]:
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
