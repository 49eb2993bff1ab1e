"""The lives behind a table of counts, which an experience study counts again in other ways."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.labels import GRID
from bayesmort.data.limits import check_grid_size
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError
from bayesmort.io.listing import Listing
from bayesmort.io.lives import repeats, split, times
from bayesmort.io.lives.columns import NAMES, Labels
from bayesmort.io.lives.matching import ListRoles
from bayesmort.io.lives.split import YEAR, Lives
from bayesmort.io.numbers import parse_numbers
from bayesmort.io.roles import Roles
from bayesmort.io.source import Source, UnusedColumnNote, raise_warnings
from bayesmort.words import counted, listed

DURATION = "duration"
_BLANK = "(blank)"
_A_DAY = YEAR / 365
_LARGEST_AMOUNT = 1e15


class Counts(NamedTuple):
    """Deaths and exposures (..., age, year), by lives or weighted by amounts.

    Attributes:
        squares: By amounts, the exposure that is weighted by their squares; otherwise None.
    """

    deaths: xr.DataArray
    exposure: xr.DataArray
    squares: xr.DataArray | None = None


def is_amount(numbers: np.ndarray) -> np.ndarray:
    """Return a mask of the numbers that can weight a life."""
    return (numbers >= 0) & (numbers < _LARGEST_AMOUNT)


@dataclass(frozen=True, eq=False)
class OtherColumns:
    """The cells of a list that the counts do not use. They are parsed only if a study needs them.

    Attributes:
        unused: The columns that have no role.
        amounts: The columns that could hold the amounts.
        ids: The column of ids, if there is one.
    """

    unused: pd.DataFrame
    amounts: pd.DataFrame
    ids: pd.Series | None
    source: Source
    decimal: str | None

    @classmethod
    def of(
        cls, listing: Listing, kept: np.ndarray, roles: ListRoles, decimal: str | None
    ) -> "OtherColumns":
        table, named = listing.table, listing.columns
        role_of = Roles(NAMES).role_of
        amounts = [n for n in listing.unused if role_of(n) == "amount" and not roles.ignores(n)]
        if "amount" in named:
            amounts = [str(named["amount"].name)]
        rows = slice(None) if kept.all() else kept  # A slice copies nothing.
        ids = named["id"][rows] if "id" in named else None
        return cls(table[listing.unused][rows], table[amounts][rows], ids, listing.source, decimal)

    def factor(self, name: str) -> tuple[list, np.ndarray]:
        """Return a column's labels, and each row's position among them."""
        column = Labels(self.unused[name], {}, None)
        if not column.empty.any():
            return column.labels, column.codes
        codes = np.where(column.empty, len(column.labels), column.codes)
        return [*map(str, column.labels), _BLANK], codes

    def parsed_amounts(self) -> np.ndarray | None:
        """Return each row's amount. If they are there but cannot be used, warn and return None."""
        if self.amounts.columns.empty:
            return None
        source = replace(self.source, notes=[])
        try:
            amounts = self._checked_amounts(source)
        except DataError as error:
            amounts = None
            source.warn(
                f"the study is by lives only. {str(error).removeprefix(source.name).lstrip(':, ')} "
                "To settle that, read the list with weights='amount'."
            )
        raise_warnings(source.notes)
        return amounts

    def _checked_amounts(self, source: Source) -> np.ndarray:
        if self.amounts.shape[1] > 1:
            raise DataError(f"Any of {listed(map(repr, self.amounts))} could be the amounts.")
        column = {"amount": self.amounts.iloc[:, 0]}
        amounts = parse_numbers(column, source, self.decimal, advice=None)["amount"]
        if len(lines := self.amounts.index[~is_amount(amounts)]):
            raise DataError(
                f"There is no usable amount in {counted(len(lines), 'row')}, the first at "
                f"{source.unit} {lines[0]}."
            )
        return amounts


@dataclass(frozen=True, eq=False)
class Records:
    """The rows that a reader kept.

    Attributes:
        lives: Their whole time at risk, within the `window` or not.
        window: The study's start and end, in ticks.
        groups: The labels along each dimension of the lives' populations.
        by_amounts: Whether the lives' weights are their amounts.
        by_calendar: Whether an anniversary keeps its day and month.
    """

    lives: Lives
    window: tuple[float, float]
    groups: dict[str, list]
    by_amounts: bool
    by_calendar: bool
    others: OtherColumns

    @property
    def factors(self) -> list[str]:
        """The names by which the lives can be counted, besides the data's dimensions."""
        taken = {*self.groups, *GRID, DURATION, "chain", "draw"}
        return [DURATION, *(name for name in self.others.unused if name not in taken)]

    @property
    def notes_on_unused_columns(self) -> set[str]:
        """The reader's notes that do not hold for a study, which uses those columns too."""
        return {note for note in self.others.source.notes if isinstance(note, UnusedColumnNote)}

    def counts(self, data: MortalityData, factors: Sequence[str]) -> dict[str, Counts]:
        """Count the lives in the data's cells, split further by these factors.

        The result has the key "lives" and, if they are known, "amounts". The reader's choice
        comes first.
        """
        labels, codes = self._classes(data, [name for name in factors if name != DURATION])
        chosen = np.all([one >= 0 for one in codes], 0) if codes else np.True_
        sizes = [len(one) for one in labels.values()]
        check_grid_size("The study", dict(zip(labels, sizes, strict=True)))
        lives = self.lives._replace(population=np.zeros(len(self.lives.died), int))
        if codes:
            lives = lives._replace(population=np.ravel_multi_index(codes, sizes, mode="clip"))
        # The weight carries each row's position through the splitting, to look its amount up later.
        lives = lives._replace(weight=np.arange(len(lives.died)))
        lives = lives.where(np.broadcast_to(chosen, lives.died.shape))
        if DURATION in factors:
            years = list(self._years_since_entry(lives))
            labels[DURATION] = list(range(len(years)))
            lives = Lives(*(np.concatenate(parts, -1) for parts in zip(*years, strict=True)))
            duration = np.repeat(labels[DURATION], [len(one.died) for one in years])
            lives = lives._replace(population=lives.population * len(years) + duration)
        lives = lives.between(*self.window)
        ages, years_at_risk = self.lives.between(*self.window).axes()
        coords: dict[str, Any] = {**labels, "age": ages, "year": years_at_risk}
        shape = {dim: len(one) for dim, one in coords.items()}
        check_grid_size("The study", shape)

        def added(count: Any, weight: np.ndarray) -> xr.DataArray:
            weighted = lives._replace(weight=weight[lives.weight])
            totals = count(weighted, prod(map(len, labels.values())), ages, years_at_risk)
            cells = xr.DataArray(totals.reshape(*shape.values()), coords, list(coords))
            return cells.sel(age=data.ages, year=data.years)

        ones = np.ones(len(self.lives.died))
        by_lives = {"lives": Counts(added(split.deaths, ones), added(split.exposure, ones))}
        amounts = self.lives.weight if self.by_amounts else self.others.parsed_amounts()
        if amounts is None:
            return by_lives
        weighted = added(split.deaths, amounts), added(split.exposure, amounts)
        by_amounts = {"amounts": Counts(*weighted, added(split.exposure, amounts**2))}
        return by_amounts | by_lives if self.by_amounts else by_lives | by_amounts

    def _classes(
        self, data: MortalityData, factors: Sequence[str]
    ) -> tuple[dict[str, list], list[np.ndarray]]:
        """Return each dimension's labels, and the rows' positions among them.

        A row whose label has been selected out of the data has the position -1.
        """
        cells = data.deaths
        labels, codes = {}, []
        sizes = [len(one) for one in self.groups.values()]
        places = np.unravel_index(self.lives.population, sizes) if sizes else ()
        for (dim, everyone), positions in zip(self.groups.items(), places, strict=True):
            labels[dim] = np.ravel(cells[dim]).tolist()
            codes.append(pd.Index(labels[dim]).get_indexer(pd.Index(everyone))[positions])
        for name in factors:
            labels[name], positions = self.others.factor(name)
            codes.append(positions)
        return labels, codes

    def _years_since_entry(self, lives: Lives) -> Iterator[Lives]:
        """Yield the lives in their first year since entry, then in their second, and so on."""
        entry = self._first_entries()[lives.weight]
        offsets = times.birthdays(entry, self.by_calendar)
        year = (entry // YEAR).astype(int)
        start = entry
        last = np.minimum(lives.exit, self.window[1])
        while True:
            year += 1
            end = year * YEAR + np.where(split.is_leap(year), offsets[1], offsets[0])
            yield lives.between(start, end).between(*self.window)
            if (end > last).all():
                return
            start = end

    def _first_entries(self) -> np.ndarray:
        """Return each row's entry, or that of the first of the unbroken spells of its id."""
        entry, exit = self.lives.entry, self.lives.exit
        if self.others.ids is None:
            return entry
        ids, rows = repeats.sharing_an_id(self.others.ids)
        rows = rows[np.lexsort((entry[rows], ids[rows]))]
        continues = (np.diff(ids[rows]) == 0) & (abs(entry[rows[1:]] - exit[rows[:-1]]) <= _A_DAY)
        starts = np.where(np.append(False, continues)[: len(rows)], 0, np.arange(len(rows)))
        first = entry.copy()
        first[rows] = entry[rows[np.maximum.accumulate(starts)]]
        return first


class CountedLives(MortalityData):
    """Data that were counted from a list of lives, and keep that list through `sel`.

    Attributes:
        records: The list, or None once cells have been added up. It plays no part in equality.
    """

    records: Records | None = None

    @classmethod
    def of(cls, data: MortalityData, records: Records | None) -> "CountedLives":
        counted_lives = object.__new__(cls)
        vars(counted_lives).update(vars(data), records=records)
        return counted_lives

    def sel(self, **labels: Any) -> MortalityData:
        return self.of(super().sel(**labels), self.records)

    def __getstate__(self) -> dict[str, Any]:
        # Workers need only the counts, and people's details should not travel to them.
        return vars(self) | {"records": None}
