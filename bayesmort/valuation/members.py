"""A members' file, checked against the table that is to value it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.actuarial.lifelines import AgeRange
from bayesmort.actuarial.lifetimes import OTHER_SEX
from bayesmort.actuarial.tables import sex_named
from bayesmort.data.cells import each, plain, text_of
from bayesmort.data.limits import OLDEST_AGE
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError, check_choice
from bayesmort.io.lives import files, times
from bayesmort.io.lives.columns import Labels, find, known_names, squeezed
from bayesmort.io.lives.faults import Fault, refuse
from bayesmort.io.lives.split import YEAR
from bayesmort.io.source import Source, warn_of_doubts
from bayesmort.io.tables.counts import looks_numeric, parse_counts
from bayesmort.io.tables.options import Options
from bayesmort.words import listed

# The usual names of each role's column, without their spacing.
_NAMES = {
    "age": "age",
    "birth": "birth born dob birthdate dateofbirth",
    "sex": "sex gender",
    "amount": "amount pension annualpension yearlypension",
    "deferred": "deferred deferment",
    "pension_age": "pensionage retirementage",
    "term": "term",
    "guarantee": "guarantee",
    "increase": "increase escalation",
    "spouse_age": "spouseage",
    "spouse_sex": "spousesex spousegender",
    "spouse_share": "spouseshare",
}
# The numbers that a role may hold, and the words for them.
_YEARS = 0, OLDEST_AGE, f"years from 0 to {OLDEST_AGE}"
_RANGES = {
    "amount": (0, 1e15, "a yearly amount of 0 or more"),
    "deferred": _YEARS,
    "pension_age": _YEARS,
    "term": _YEARS,
    "guarantee": _YEARS,
    "increase": (-0.1, 0.2, "a fraction from -0.1 to 0.2, such as 0.02 for 2%"),
    "spouse_share": (0, 1, "a fraction from 0 to 1, such as 0.5"),
}
_OF_TERMS = re.compile("defer|guarant|increas|escalat|spouse(?!name)|widow|retirementage")
_OF_LEAVERS = {"died", "dead", "deceased", "exit", "exitdate", "dateofdeath", "deathdate"}


@dataclass(frozen=True)
class Reading:
    """How to read the file. `population` gives all members a label, in place of a column."""

    columns: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)
    dates: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    population: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Mapping[str, Any], data: MortalityData) -> "Reading":
        own = [name for name in cls.__dataclass_fields__ if name != "population"]
        dims = [dim for dim in data.population_dims if dim != "sex"]
        for name in options:
            check_choice("option", name, [*own, *dims])
        population = {dim: options[dim] for dim in dims if dim in options}
        data.sel(**population)  # for its message about an unknown label
        reading = cls(**{k: options[k] for k in own if options.get(k)}, population=population)
        for role in reading.columns:
            check_choice("key of columns", role, [*_NAMES, *dims])
        for role in reading.labels:
            check_choice("key of labels", role, ["sex", "spouse_sex", *dims])
        if reading.dates:
            check_choice("order of dates", reading.dates, times.ORDERS)
        return reading


class Members:
    """The rows of a file, at the start of `year`.

    Attributes:
        written: The file's own cells.
        terms: A row for each member: `age`, `amount`, `deferred`, `term`, `guarantee`, `increase`,
            `spouse_age`, `spouse_share`, and the positions `population` and `spouse_population`.
    """

    def __init__(
        self,
        item: Any,
        data: MortalityData,
        ages: AgeRange,
        year: int,
        increase: float,
        reading: Reading,
    ) -> None:
        self._data, self._reading, self._faults = data, reading, list[Fault]()
        self.written, self._source, self._columns = _read(item, data, reading)
        numbers = self._numbers()
        age = numbers["age"] if "age" in self._columns else self._age_from_birth(year)
        self._check_ages(age, "age", ages, np.True_)
        share = np.nan_to_num(numbers["spouse_share"])
        unshared = ~np.isnan(numbers["spouse_age"]) & np.isnan(numbers["spouse_share"])
        wanted = "the spouse's share of the pension, or 0 for none"
        self._fault(unshared, "a spouse_age but no spouse_share", "spouse_share", wanted)
        self._check_ages(numbers["spouse_age"], "spouse_age", ages, share > 0)
        waiting = np.fmax(numbers["deferred"], numbers["pension_age"] - age)
        terms = {
            "age": age,
            "amount": numbers["amount"],
            "deferred": np.fmax(waiting, 0),
            "term": np.where(np.isnan(numbers["term"]), np.inf, numbers["term"]),
            "guarantee": np.nan_to_num(numbers["guarantee"]),
            "increase": np.nan_to_num(numbers["increase"], nan=increase),
            "spouse_age": np.where(share > 0, numbers["spouse_age"], 0),
            "spouse_share": share,
        }
        self.terms = pd.DataFrame(terms | self._populations(share > 0))
        refuse(self._faults, self.written.index, self._source)
        self.notes = tuple(self._source.notes)
        warn_of_doubts(self.notes)

    def _numbers(self) -> dict[str, np.ndarray]:
        """NaN where a role has no column, or its cell is empty."""
        roles = ["age", "spouse_age", *_RANGES]
        given = {role: self._columns[role] for role in roles if role in self._columns}
        text = {r: c for r, c in given.items() if not pd.api.types.is_any_real_numeric_dtype(c)}
        cells = {r: c.where(each(c, looks_numeric).astype(bool)) for r, c in text.items()}
        frame = pd.DataFrame({r: c.array for r, c in cells.items()}, self.written.index)
        parsed = parse_counts(frame, self._source, Options(decimal=self._reading.decimal))
        numbers = dict.fromkeys(roles, np.full(len(self.written), np.nan))
        for role, column in given.items():
            values = (parsed[role] if role in text else column).to_numpy(float, na_value=np.nan)
            numbers[role] = values
            if role in _RANGES:
                low, high, wanted = _RANGES[role]
                blank = np.isnan(values)
                if role in text:
                    blank = each(column, lambda cell: plain(cell) in times.EMPTY).astype(bool)
                wrong = ~((values >= low) & (values <= high) | blank & (role != "amount"))
                negative = role == "amount" and (values[wrong] < 0).all()
                self._fault(
                    wrong, f"{'a negative' if negative else 'no usable'} {role}", role, wanted
                )
        return numbers

    def _age_from_birth(self, year: int) -> np.ndarray:
        births = times.Times.of(self._columns["birth"])
        order = self._reading.dates or times.shown_order([births])
        wanted = "dates='day_first' or 'month_first'"
        unclear = births.ambiguous & (order is None)
        self._fault(unclear, "a date that could be day-first or month-first", "birth", wanted)
        self._source.note(f"ages are exact, on 1 January {year}.")
        return year - births.ticks(order or times.ORDERS[0]) / YEAR

    def _check_ages(self, values: np.ndarray, role: str, ages: AgeRange, needed: Any) -> None:
        column = role if role in self._columns or role != "age" else "birth"
        wanted = "a date such as 1950-12-31" if column == "birth" else "it in years"
        self._fault(needed & np.isnan(values), f"no usable {column}", column, wanted)
        outside = needed & ((values < ages.closed[0]) | (values > ages.oldest))
        words = "an age" if role == "age" else "a spouse_age"
        self._fault(
            outside, f"{words} outside the table", column, f"ages in the table, which {ages}"
        )

    def _populations(self, married: np.ndarray) -> dict[str, np.ndarray]:
        like, count = self._data.deaths.isel(age=0, year=0), len(self.written)
        own, spouse = self._sexes(married)
        places = {"population": np.zeros(count, int), "spouse_population": np.zeros(count, int)}
        for dim in self._data.population_dims:
            found = (own, spouse) if dim == "sex" else [self._labelled(dim)] * 2
            places = {
                k: v * like.sizes[dim] + at
                for (k, v), at in zip(places.items(), found, strict=True)
            }
        return places

    def _sexes(self, married: np.ndarray) -> Iterator[np.ndarray]:
        """The positions of the members' and of their spouses'. A table of no sex serves all."""
        known = [sex_named(label) for label in np.ravel(self._data.deaths.coords.get("sex", ""))]
        sexes = np.full(len(married), "total", object)
        if "sex" not in self._columns and len(known) > 1:
            raise DataError(
                f"{self._source.name} has no column 'sex'. Name it with "
                "columns={'sex': 'its name'}."
            )
        for role, needed in (("sex", np.True_), ("spouse_sex", married)):
            if role in self._columns:
                column = Labels(self._columns[role], "sex", self._reading.labels.get(role, {}))
                unknown = (column.codes < 0) & (~column.empty | (role == "sex"))
                wanted = (
                    f"female or male, or the codes' meaning: labels={{{role!r}: {{1: 'male'}}}}"
                )
                self._fault(needed & unknown, f"an unknown {role}", role, wanted)
                given = np.array([*column.labels, None])[column.codes]
                sexes = np.where(column.codes < 0, sexes, given)
            elif role == "sex":
                sexes[:] = known[0]
            places = pd.Index(known).get_indexer(sexes)
            if known != ["total"]:
                lacking = needed & (places < 0) & (sexes != "total")
                wanted = f"a forecast of both sexes: this one is only {' and '.join(known)}"
                self._fault(lacking, f"a {role} that the forecast lacks", role, wanted)
            yield np.maximum(places, 0)
            sexes = pd.Series(sexes).map(OTHER_SEX).to_numpy(object)

    def _labelled(self, dim: str) -> np.ndarray:
        known = self._data.deaths[dim].values.tolist()
        if dim not in self._columns:
            place = known.index(self._reading.population.get(dim, known[0]))
            return np.full(len(self.written), place)
        places = {plain(label): i for i, label in enumerate(known)}
        places |= {text_of(label): i for i, label in enumerate(known)}
        column = Labels(self._columns[dim], dim, self._reading.labels.get(dim, {}))
        found = [places.get(text_of(one), places.get(plain(one), -1)) for one in column.labels]
        codes = np.array([*found, -1])[column.codes]
        self._fault(codes < 0, f"a {dim} that the forecast lacks", dim, f"one of {listed(known)}")
        return codes

    def _fault(self, rows: np.ndarray, words: str, role: str, wanted: str) -> None:
        if rows.any() and role in self._columns:
            example = text_of(self._columns[role].iloc[rows.argmax()])[:40]
            words += f", such as {example!r}" if example else ""
        self._faults.append(Fault(role, rows, words, f"Give {wanted}"))


def _read(
    item: Any, data: MortalityData, reading: Reading
) -> tuple[pd.DataFrame, Source, dict[str, pd.Series]]:
    score = partial(known_names, chosen=reading.columns, roles=_NAMES)
    table, source = files.read(item, score, reading.sheet, reading.encoding)
    names, sizes = [text_of(name) for name in table], data.deaths.sizes
    dims = [d for d in data.population_dims if d not in ("sex", *reading.population)]
    for dim in dims:
        if sizes[dim] > 1 and squeezed(reading.columns.get(dim, dim)) not in map(squeezed, names):
            labels = data.deaths[dim].values.tolist()
            raise DataError(
                f"{source.name} does not say which {dim} each member is in: {listed(labels)}. Add "
                f"that column, or give all one label, as in {dim}={labels[-1]!r}."
            )
    by = [dim for dim in dims if sizes[dim] > 1]
    places = find(names, reading.columns, by, source, _NAMES, needed=("amount",))
    if "age" not in places and "birth" not in places:
        raise DataError(
            f"{source.name} has no column 'age' or 'birth' among {listed(map(repr, names), 12)}. "
            "Name it with columns={'age': 'its name'}."
        )
    if not len(table):
        raise DataError(f"{source.name} has no rows under its header. Save it again.")
    if unused := [name for i, name in enumerate(names) if i not in places.values()]:
        source.note(f"these columns play no part: {listed(map(repr, unused), 20)}.")
    if leavers := [name for name in unused if squeezed(name) in _OF_LEAVERS]:
        source.doubt(f"every row is valued as alive, whatever {leavers[0]!r} says. Remove leavers.")
    if near := [name for name in unused if _OF_TERMS.search(squeezed(name))]:
        source.doubt(
            f"{near[0]!r} plays no part in the value. If it is a term of the pension, name it, as "
            f"in columns={{'guarantee': 'its name'}}. The terms are {', '.join(list(_NAMES)[4:])}."
        )
    return table, source, {role: table.iloc[:, place] for role, place in places.items()}
