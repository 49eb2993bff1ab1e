"""A parsed list of lives, and the faults in its rows."""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.errors import DataError
from bayesmort.io.lives import times
from bayesmort.io.lives.columns import Labels
from bayesmort.io.lives.faults import Fault
from bayesmort.io.lives.split import YEAR, Lives
from bayesmort.io.lives.times import Times
from bayesmort.io.source import Source
from bayesmort.words import counted, listed

# Nobody is known to have lived longer.
_LONGEST_LIFE = 123
# Administrators write this year for "has not left".
_NEVER = 9999
_FEWEST_TO_SUSPECT = 30
_MOMENTS = ("birth", "entry", "exit")
_EXAMPLES = {"sex": "{1: 'male', 2: 'female'}", "died": "{'D': True, 'lapsed': False}"}


class Book:
    """The parsed columns of a list of lives.

    Args:
        columns: The column for each role, such as "birth" or "sex".
        dims: The roles that distinguish populations.
        labels: For each role, the labels that the user wants rewritten.
        order: "day_first" or "month_first", or None to infer it from the dates.
        end: The end of the study in ticks (see `split.YEAR`), or infinity.

    Attributes:
        birth, entry, exit: Each life's times in ticks, or NaN where they are unknown.
    """

    def __init__(
        self,
        columns: Mapping[str, pd.Series],
        dims: list[str],
        labels: Mapping[str, Mapping[Any, Any]],
        order: str | None,
        end: float,
        source: Source,
    ) -> None:
        self._source = source
        self._end = end
        self._columns = columns
        self._labelled = {r: Labels(columns[r], r, labels.get(r, {})) for r in (*dims, "died")}
        self.groups = {dim: self._labelled[dim] for dim in dims}
        status = self._labelled["died"]
        self.died = np.append(status.labels, False).astype(bool)[status.codes]
        self._times = {role: Times.of(columns[role]) for role in _MOMENTS}
        self._order = order or times.shown_order(list(self._times.values()))
        if self._order and not order:
            source.note(f"dates are read {self._order.replace('_', ' ')}, as some must be.")
        self.birth, self.entry, self.exit = (self._moments(role) for role in _MOMENTS)
        self._no_exit = self._times["exit"].empty | (self.exit // YEAR == _NEVER)
        self._in_force = self._no_exit & ~self.died & np.isfinite(end)
        self.exit[self._no_exit] = np.nan
        self.exit[self._in_force] = np.fmax(end, self.entry[self._in_force])
        if self._in_force.any():
            rows = counted(self._in_force.sum(), "row")
            source.note(f"at risk to the window's end: {rows} with no exit.")
        self._warn_of_suspect_dates()

    def faults(self) -> Iterator[Fault]:
        for role, column in (self._labelled | self._times).items():
            if role != "exit":
                yield Fault("missing", column.empty, f"a missing {role}", "Fill it in")
        fix = "If they are still at risk, give the study's end with window=; else fill it in"
        yield Fault("missing_exit", self._no_exit & ~self._in_force, "a missing exit", fix)
        for role, example in _EXAMPLES.items():
            if (one := self._labelled.get(role)) and one.unknown:
                words = f"an unknown label for {role}: {listed(map(repr, one.unknown))}"
                fix = f"Say what each means, as in labels={{{role!r}: {example}}}"
                yield Fault("unknown_label", (one.codes < 0) & ~one.empty, words, fix)
        yield from self._faulty_dates()
        yield Fault(
            "exit_before_entry", self.exit < self.entry, "the exit before the entry", "Correct them"
        )

    def lives(self, kept: np.ndarray, weight: np.ndarray) -> Lives:
        by_calendar = all(one.are_dates for one in self._times.values())
        population = np.zeros(kept.sum(), int)
        for group in self.groups.values():
            population = population * len(group.labels) + group.codes[kept]
        birth = self.birth[kept]
        return Lives(
            (birth // YEAR).astype(int),
            times.birthdays(birth, by_calendar),
            self.entry[kept],
            self.exit[kept],
            self.died[kept],
            population,
            weight[kept],
        )

    def _moments(self, role: str) -> np.ndarray:
        """Return a column's times in ticks. Ages are counted from each life's birth."""
        column = self._times[role]
        if not column.are_ages:
            return column.ticks(self._order)
        if role == "birth":
            raise DataError(
                f"{self._source.name}: the birth column holds ages, which say nothing of the "
                "calendar. Give dates of birth, or decimal years such as 1950.5."
            )
        return self._moments("birth") + column.ticks(None)

    def _faulty_dates(self) -> Iterator[Fault]:
        ambiguous = np.any([one.ambiguous for one in self._times.values()], 0) & (not self._order)
        words = "a date that could be day-first or month-first"
        yield Fault("ambiguous_date", ambiguous, words, "Give dates='day_first' or 'month_first'")
        fix = "Write it as 1950-12-31, as a decimal year, or for entry and exit as a decimal age"
        for role, column in self._times.items():
            year = getattr(self, role) / YEAR
            # A missing birth is reported once, and not again for each age that depends on it.
            if column.are_ages:
                year = np.where(np.isnan(self.birth) & (column.numbers >= 0), times.EARLIEST, year)
            absent = self._no_exit if role == "exit" else column.empty
            rows = ~((year >= times.EARLIEST) & (year <= times.LATEST) | absent | ambiguous)
            if rows.any():
                example = str(self._columns[role].iloc[rows.argmax()])[:40]
                words = f"an impossible {role} date, such as {example!r}"
                yield Fault("impossible_date", rows, words, fix)
        last = np.where(self.exit / YEAR <= times.LATEST, np.minimum(self.exit, self._end), np.nan)
        fix = "Correct the dates"
        yield Fault("impossible_date", self.entry < self.birth, "the entry before the birth", fix)
        too_old = last - self.birth > _LONGEST_LIFE * YEAR
        yield Fault("impossible_date", too_old, f"an impossible age, over {_LONGEST_LIFE}", fix)

    def _warn_of_suspect_dates(self) -> None:
        if len(self.birth) >= _FEWEST_TO_SUSPECT and not (self.birth % YEAR > 0).any():
            self._source.warn(
                "everyone is born on 1 January. If only the year is known, add 0.5 to it: "
                "otherwise ages are half a year too high, and rates about 5% too low."
            )
        latest = np.minimum(self.exit, self._end) / YEAR
        if to_come := ((latest > date.today().year + 1) & (latest <= times.LATEST)).sum():
            self._source.warn(
                f"time that has yet to come counts as lived, in {counted(to_come, 'row')}. End the "
                "study where the deaths are complete, with window=."
            )
