"""The cells of a members' file as numbers and labels, and the faults that are found in them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.cells import canonical, map_distinct, text_of
from bayesmort.data.limits import OLDEST_AGE
from bayesmort.io.listing import Listing
from bayesmort.io.lives import faults, times
from bayesmort.io.lives.columns import Labels
from bayesmort.io.numbers import parse_numbers
from bayesmort.io.options.lists import MemberOptions

# The lowest and highest number that a role may hold, and how a message describes them.
_AGE = -np.inf, np.inf, "it in years"
_YEARS = 0, OLDEST_AGE, f"years from 0 to {OLDEST_AGE}"
RANGES = {
    "age": _AGE,
    "amount": (0, 1e15, "an amount of 0 or more"),
    "deferred": _YEARS,
    "pension_age": _YEARS,
    "term": _YEARS,
    "guarantee": _YEARS,
    "increase": (-0.1, 0.2, "a fraction from -0.1 to 0.2, such as 0.02 for 2%"),
    "spouse_age": _AGE,
    "spouse_share": (0, 1, "a fraction from 0 to 1, such as 0.5"),
}
FRACTIONS = ("increase", "spouse_share")


class MemberFile:
    """A members' file that is being checked. It collects faults, to report them all at once.

    Attributes:
        table: All the cells, as they were written.
        columns: The column of each role.
        numbers: Each numeric role's values; NaN where it has no column or no valid cell.
    """

    def __init__(self, listing: Listing, options: MemberOptions) -> None:
        self.table = listing.table
        self.source = listing.source
        self.columns = listing.columns
        self.captions = listing.captions
        self.options = options
        self._of_rows: list[faults.Fault] = []
        self._of_cells: list[faults.Fault] = []
        self.numbers = dict.fromkeys(RANGES, np.full(len(self.table), np.nan))
        stated = {role: column for role, column in self.columns.items() if role in RANGES}
        parsed = parse_numbers(
            stated, self.source, options["decimal"], fractions=FRACTIONS, advice=None
        )
        self.numbers |= {role: self._in_range(role, values) for role, values in parsed.items()}

    def labels(self, role: str, meanings: Mapping[str, Any] | None) -> Labels:
        return Labels(self.columns[role], (self.options["labels"] or {}).get(role, {}), meanings)

    def fault(self, rows: np.ndarray, problem: str, role: str, fix: str) -> None:
        """Record a problem with a role's cell in the marked rows."""
        self._of_cells.append(faults.Fault(role, rows, problem, fix))

    def reject(self, rows: np.ndarray, problem: str, role: str, fix: str) -> None:
        """Record rows that do not belong in the file, so that their cells need no correcting."""
        self._of_rows.append(faults.Fault(role, rows, problem, fix))

    def refuse_faults(self) -> None:
        """Raise DataError if there are faults. It gives only the first of each cell."""
        rejected: Any = np.any([fault.rows for fault in self._of_rows], 0)
        reported: dict[str, Any] = {}
        found = list(self._of_rows)
        for fault in self._of_cells:
            earlier = reported.get(fault.kind, rejected)
            found.append(fault._replace(rows=fault.rows & ~earlier))
            reported[fault.kind] = earlier | fault.rows
        self._of_rows, self._of_cells = [], []
        faults.refuse(list(map(self._with_example, found)), self.table.index, self.source)

    def _with_example(self, fault: faults.Fault) -> faults.Fault:
        column = self.columns.get(fault.kind)
        example = "" if column is None else text_of(column.iloc[fault.rows.argmax()])[:40]
        return fault._replace(words=f"{fault.words}, such as {example!r}") if example else fault

    def _in_range(self, role: str, values: np.ndarray) -> np.ndarray:
        low, high, wanted = RANGES[role]
        invalid = ~(np.isfinite(values) & (values >= low) & (values <= high))
        faulty = invalid.copy()
        if role != "amount":
            faulty[invalid] = ~is_empty(self.columns[role][invalid])
        kind = "a negative" if role == "amount" and (values[faulty] < 0).all() else "no usable"
        self.fault(faulty, f"{kind} {role}", role, f"Give {wanted}")
        return np.where(invalid, np.nan, values)


def is_empty(column: pd.Series) -> np.ndarray:
    """Return a mask of the cells that are blank or say "none". An error mark is not among them."""
    return map_distinct(column, lambda cell: canonical(cell) in times.EMPTY).astype(bool)
