"""A parsed list of lives, and the faults in its rows."""

import re
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.cells import canonical
from bayesmort.data.limits import OLDEST_AGE
from bayesmort.errors import DataError
from bayesmort.io.lives import times
from bayesmort.io.lives.columns import DEAD, DIED, SEX, Labels
from bayesmort.io.lives.faults import Fault
from bayesmort.io.lives.split import YEAR, Lives
from bayesmort.io.lives.times import Times
from bayesmort.io.source import Source
from bayesmort.words import counted, listed

# Nobody is known to have lived longer.
_LONGEST_LIFE = 123
_FEWEST_TO_SUSPECT = 30
# Of the dates of death, no more than this share falls by chance in the month after the exit.
_SOON_AFTER_EXIT = 0.1
_TIMES = ("birth", "entry_age", "entry", "exit", "death_date")
_MEANINGS: dict[str, Mapping[str, Any]] = {"sex": SEX, "died": DIED}
# Under such a name, a 1 or a yes usually marks a survivor.
_OF_SURVIVAL = re.compile(r"alive|censor|surviv|living|in ?force|\bactive")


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
        died: A mask of the lives whose exit is a death.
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
        self._labelled = {
            role: Labels(columns[role], labels.get(role, {}), _MEANINGS.get(role))
            for role in (*dims, "died")
            if role in columns
        }
        if "died" in columns and "died" not in labels:
            self._refuse_marks_of_survival()
        self.groups = {dim: self._labelled[dim] for dim in dims}
        self._times = {role: Times.of(columns[role]) for role in _TIMES if role in columns}
        self._order = order or times.shown_order(list(self._times.values()))
        if self._order and not order:
            source.note(
                f"dates are read {self._order.replace('_', ' ')}, since some can be read in no "
                "other order."
            )
        self.birth = self._births()
        self.entry = self._moments("entry")
        self._written = {"birth": self.birth, "entry": self.entry}
        self._absent = {role: self._times[role].empty for role in self._times}
        for role in ("exit", "death_date"):
            moments = self._moments(role)
            never = moments // YEAR == times.NEVER
            self._absent[role] = self._absent.get(role, np.True_) | never
            self._written[role] = np.where(never, np.nan, moments)
        self.died, self.exit, self._conflicts = self._exits()
        self._no_exit = self._absent["exit"] & self._absent["death_date"]
        self._in_force = self._no_exit & ~self.died & np.isfinite(end)
        self.exit[self._in_force] = np.fmax(end, self.entry[self._in_force])
        if self._in_force.any():
            rows = counted(self._in_force.sum(), "row")
            source.note(f"counted {rows} with no exit as at risk to the window's end.")
        self._warn_of_future_dates()

    def faults(self) -> Iterator[Fault]:
        for role, column in (self._labelled | self._times).items():
            if role not in ("exit", "death_date"):
                words = f"a missing {role}"
                yield Fault("missing", column.empty, words, "Fill it in", selective=role == "died")
        fix = "If they are still at risk, give the study's end with window=; else fill it in"
        rows = self._no_exit & ~self._in_force
        yield Fault("missing_exit", rows, "a missing exit", fix, selective=True)
        for role in _MEANINGS:
            if (one := self._labelled.get(role)) and one.unknown:
                words = f"an unknown label for {role}: {listed(map(repr, one.unknown))}"
                fix = f"Say what each means, {one.advice(role)}"
                rows = (one.codes < 0) & ~one.empty
                yield Fault("unknown_label", rows, words, fix, selective=role == "died")
        yield from self._unreadable_dates()
        yield from self._impossible_lives()
        yield from self._conflicts

    @property
    def by_calendar(self) -> bool:
        """Whether all times are dates, so that an anniversary keeps its day and month."""
        return all(one.are_dates or one.empty.all() for one in self._times.values())

    def lives(self, kept: np.ndarray, weight: np.ndarray) -> Lives:
        population = np.zeros(kept.sum(), int)
        for group in self.groups.values():
            population = population * len(group.labels) + group.codes[kept]
        birth = self.birth[kept]
        return Lives(
            (birth // YEAR).astype(int),
            times.birthdays(birth, self.by_calendar),
            self.entry[kept],
            self.exit[kept],
            self.died[kept],
            population,
            weight[kept],
        )

    def _refuse_marks_of_survival(self) -> None:
        name = self._columns["died"].name
        meanings = self._labelled["died"].assumed
        marks = [code for code, died in meanings.items() if died and canonical(code) not in DEAD]
        if marks and _OF_SURVIVAL.search(canonical(name)):
            reversed_meanings = {code: not died for code, died in meanings.items()}
            raise DataError(
                f"{self._source.name}: under {name!r}, {marks[0]!r} may mean that the life "
                f"survived. If so, give labels={{'died': {reversed_meanings}}}; if it means a "
                f"death, labels={{'died': {meanings}}}."
            )

    def _births(self) -> np.ndarray:
        """Return the births in ticks: as they are written, or else from the ages at entry."""
        role = "birth" if "birth" in self._times else "entry"
        if self._times[role].are_ages:
            raise DataError(
                f"{self._source.name}: the {role} column holds ages, which say nothing of the "
                "calendar. Give dates of birth; or dates of entry, and the ages at entry with "
                "columns={'entry_age': 'its name'}."
            )
        moments = self._times[role].ticks(self._order)
        if role == "birth":
            return self._in_mid_year(moments) if _are_only_years(moments) else moments
        ages = self._times["entry_age"].numbers
        ages = np.where((ages >= 0) & (ages <= OLDEST_AGE), ages, np.nan)
        offset = 0.0
        if not (ages % 1 > 0).any():
            offset = times.to_exact_age(self._columns["entry_age"].name, default=0.5)
            self._source.note(
                f"the ages at entry are whole numbers, so {offset:+} is added for exact ages."
            )
        return moments - np.round(np.maximum(ages + offset, 0) * YEAR)

    def _in_mid_year(self, births: np.ndarray) -> np.ndarray:
        """Move births from 1 January to the middle of their year, or to the entry if earlier."""
        self._source.warn(
            "everyone is born on 1 January, so only the year of birth seems to be known. Each "
            "birth is taken to be in the middle of its year."
        )
        middles = births + YEAR // 2
        entry = self._times["entry"]
        if entry.are_ages:
            return middles
        return np.maximum(births, np.fmin(middles, entry.ticks(self._order)))

    def _moments(self, role: str) -> np.ndarray:
        """Return a column's times in ticks. Ages are counted from each life's birth."""
        if (column := self._times.get(role)) is None:
            return np.full(len(self.birth), np.nan)
        return self.birth + column.ticks(None) if column.are_ages else column.ticks(self._order)

    def _exits(self) -> tuple[np.ndarray, np.ndarray, list[Fault]]:
        """Return who died in the study, the exits, and the rows that contradict themselves.

        A date of death ends the time at risk, unless the life had left the study before it.
        """
        exit, death = self._written["exit"], self._written["death_date"]
        is_dated = ~self._absent["death_date"]
        after_exit = death > exit
        died = is_dated & ~after_exit
        exits = np.where(died, death, exit)
        if status := self._labelled.get("died"):
            rows = (died & status.are(False)) | (after_exit & status.are(True))
            words = "a status, an exit and a date of death that disagree"
            return status.are(True), exits, [Fault("conflict", rows, words, "Correct them")]
        if after_exit.any():
            rows_after = counted(after_exit.sum(), "row")
            self._source.note(
                f"did not count the death in {rows_after}, where it is after the exit."
            )
        rows = after_exit & (death - exit < YEAR / 12)
        if rows.sum() <= max(_SOON_AFTER_EXIT * is_dated.sum(), 1):
            return died, exits, []
        fix = "Where the death was the cause of the exit, give both the same date"
        words = "an exit in the month before the date of death"
        return died, exits, [Fault("conflict", rows, words, fix, selective=True)]

    def _unreadable_dates(self) -> Iterator[Fault]:
        ambiguous = np.any([one.ambiguous for one in self._times.values()], 0) & (not self._order)
        yield Fault("ambiguous_date", ambiguous, times.AMBIGUOUS, times.GIVE_THE_ORDER)
        for role, column in self._times.items():
            words = f"an impossible {role.removesuffix('_date')} date"
            fix = (
                "Write it as 1950-12-31, as a decimal year, or for entry and exit as a decimal age"
            )
            if role == "entry_age":
                words, fix = "an impossible age at entry", "Write it in years"
                is_valid = (column.numbers >= 0) & (column.numbers <= OLDEST_AGE)
            else:
                year = self._written[role] / YEAR
                is_valid = (year >= times.EARLIEST) & (year <= times.LATEST)
                # A missing birth is reported once, and not again for each age that depends on it.
                if column.are_ages:
                    is_valid |= np.isnan(self.birth) & (column.numbers >= 0)
            if (rows := ~(is_valid | self._absent[role] | ambiguous)).any():
                example = str(self._columns[role].iloc[rows.argmax()])[:40]
                fix = fix if role == "entry_age" else times.how_to_write(example, fix)
                yield Fault("impossible_date", rows, f"{words}, such as {example!r}", fix)

    def _impossible_lives(self) -> Iterator[Fault]:
        fix = "Correct the dates"
        yield Fault("impossible_date", self.entry < self.birth, "the entry before the birth", fix)
        death = np.fmax(np.where(self.died, self.exit, np.nan), self._written["death_date"])
        # Only a window can say that a list, such as a simulated one, runs into the future.
        horizon = max((date.today().year + 1) * YEAR, self._end if np.isfinite(self._end) else 0)
        to_come = (death >= horizon) & (death / YEAR <= times.LATEST)
        yield Fault("impossible_date", to_come, "a death in a year that has yet to come", fix)
        last = np.where(self.died, self.exit, np.minimum(self.exit, self._end))
        too_old = (last - self.birth > _LONGEST_LIFE * YEAR) & (self.exit / YEAR <= times.LATEST)
        words = f"an impossible age, over {_LONGEST_LIFE}"
        yield Fault("impossible_date", too_old & ~to_come, words, fix)
        yield Fault(
            "exit_before_entry", self.exit < self.entry, "the exit before the entry", "Correct them"
        )

    def _warn_of_future_dates(self) -> None:
        latest = np.minimum(self.exit, self._end) / YEAR
        if to_come := ((latest > date.today().year + 1) & (latest <= times.LATEST)).sum():
            self._source.warn(
                f"the time at risk runs into future years in {counted(to_come, 'row')}, and that "
                "time is counted. End the study where the deaths are complete, with window=."
            )


def _are_only_years(births: np.ndarray) -> bool:
    known = births[np.isfinite(births)]
    return len(known) >= _FEWEST_TO_SUSPECT and not (known % YEAR).any()
