"""The cells of a members' file as numbers and labels, and the faults that are found in them."""

import copy
from collections.abc import Mapping
from dataclasses import replace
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
from bayesmort.valuation.basis.increases import EXAMPLES, Increase

# The lowest and highest number that a role may hold, and how a message describes them.
_AGE = -np.inf, np.inf, "it in years"
_YEARS = 0, OLDEST_AGE, f"years from 0 to {OLDEST_AGE}"
_MONEY = 0, 1e15, "an amount of 0 or more"
_RATE = -0.1, 0.2, f"a rate from -10% to 20%: {EXAMPLES}"
_SHARE = 0, 1, "a fraction from 0 to 1, such as 0.5"
RANGES = {
    "age": _AGE,
    "amount": _MONEY,
    "deferred": _YEARS,
    "pension_age": _YEARS,
    "term": _YEARS,
    "guarantee": _YEARS,
    "increase": _RATE,
    "revaluation": _RATE,
    "spouse_age": _AGE,
    "spouse_share": _SHARE,
    "spouse_amount": _MONEY,
    "proportion_married": (
        *_SHARE[:2],
        f"{_SHARE[2]}; or married or single, and say what a code means, as in "
        "labels={'proportion_married': {'M': 'married', 'S': 'single'}}",
    ),
    "death_in_deferment": _SHARE,
}
FRACTIONS = tuple(role for role, (_, high, _) in RANGES.items() if high <= 1)
BIRTHS = ("birth", "spouse_birth")
_IS_MARRIED = {
    **dict.fromkeys(["married", "civil partner", "civil partnership", "yes", "y", "true"], 1.0),
    **dict.fromkeys(["single", "unmarried", "not married", "divorced", "no", "n", "false"], 0.0),
    **dict.fromkeys(["widowed", "widow", "widower"], 0.0),
    **dict.fromkeys(["unknown", "not known"], np.inf),
}


class MemberFile:
    """A members' file that is being checked. It collects faults, to report them all at once.

    Attributes:
        table: All the cells, as they were written.
        columns: The column of each role.
        numbers: Each numeric role's values; NaN where it has no column or no valid cell.
        in_words: For some of those roles, a mask of the cells that say their meaning in words.
        births: The cells of each column of births.
        order_of_dates: The order of day and month, if the user or the births give it.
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
        self.in_words: dict[str, np.ndarray] = {}
        for role in parsed.keys() & {"increase", "revaluation"}:
            is_text = np.isnan(parsed[role])
            is_text[is_text] = map_distinct(stated[role][is_text], _is_an_increase)
            self.in_words[role] = is_text
        if (role := "proportion_married") in parsed:
            parsed[role] = self._with_marital_statuses(role, parsed[role])
        self.numbers |= {role: self._in_range(role, values) for role, values in parsed.items()}
        self.births = {r: times.Times.of(self.columns[r]) for r in BIRTHS if r in self.columns}
        self.order_of_dates = options["dates"] or times.shown_order(list(self.births.values()))

    def afresh(self) -> "MemberFile":
        """Return the same cells for further checks, whose faults and notes are not kept here."""
        file = copy.copy(self)
        vars(file).update(source=replace(self.source, notes=[]), _of_rows=[], _of_cells=[])
        return file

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
        faults.refuse(list(map(self._with_example, found)), self.table.index, self.source)

    def _with_example(self, fault: faults.Fault) -> faults.Fault:
        column = self.columns.get(fault.kind)
        example = "" if column is None else text_of(column.iloc[fault.rows.argmax()])[:40]
        return fault._replace(words=f"{fault.words}, such as {example!r}") if example else fault

    def _with_marital_statuses(self, role: str, numbers: np.ndarray) -> np.ndarray:
        """Return the proportions, with 1 for married, 0 for single and NaN for unknown."""
        status = self.labels(role, _IS_MARRIED)
        self.in_words[role] = status.codes >= 0
        meant = np.array([*status.labels, np.nan])[status.codes]
        return np.where(self.in_words[role], np.where(np.isinf(meant), np.nan, meant), numbers)

    def _in_range(self, role: str, values: np.ndarray) -> np.ndarray:
        low, high, wanted = RANGES[role]
        invalid = ~(np.isfinite(values) & (values >= low) & (values <= high))
        faulty = invalid & np.logical_not(self.in_words.get(role, False))
        if role != "amount":
            faulty[faulty] = ~is_empty(self.columns[role][faulty])
        kind = "a negative" if role == "amount" and (values[faulty] < 0).all() else "no usable"
        self.fault(faulty, f"{kind} {role}", role, f"Give {wanted}")
        return np.where(invalid, np.nan, values)


def _is_an_increase(cell: object) -> bool:
    return Increase.parse(cell) is not None


def is_empty(column: pd.Series) -> np.ndarray:
    """Return a mask of the cells that are blank or say "none". An error mark is not among them."""
    return map_distinct(column, lambda cell: canonical(cell) in times.EMPTY).astype(bool)
