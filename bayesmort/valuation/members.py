"""A members' file, checked against the table that is to value it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.actuarial.lifelines import AgeRange
from bayesmort.actuarial.lifetimes import OTHER_SEX
from bayesmort.data.cells import canonical, map_distinct, text_of
from bayesmort.data.domain import Domain
from bayesmort.data.labels import sex_named
from bayesmort.data.limits import OLDEST_AGE
from bayesmort.errors import DataError, check_choice
from bayesmort.io.listing import read_listing
from bayesmort.io.lives import times
from bayesmort.io.lives.columns import Labels
from bayesmort.io.lives.faults import Fault, refuse
from bayesmort.io.lives.split import YEAR
from bayesmort.io.numbers import parse_numbers
from bayesmort.io.roles import Roles, compact_name
from bayesmort.io.source import Source, raise_warnings
from bayesmort.words import listed

_NAMES = {
    "age": "age",
    "birth": "birth( date)?|born|dob|date of birth",
    "sex": "sex|gender",
    "amount": "amount|((annual|yearly) )?pension",
    "deferred": "deferred|deferment",
    "pension_age": "(pension|retirement) age",
    "term": "term",
    "guarantee": "guarantee",
    "increase": "increase|escalation",
    "spouse_age": "spouse age",
    "spouse_sex": "spouse (sex|gender)",
    "spouse_share": "spouse share",
}
# The lowest and highest number that a role may hold, and how a message describes them.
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
# Unused columns with such names get a warning, since they probably affect the value.
_TERM_LIKE_NAMES = re.compile("defer|guarant|increas|escalat|spouse(?!name)|widow|retirementage")
_LEAVER_NAMES = {"died", "dead", "deceased", "exit", "exitdate", "dateofdeath", "deathdate"}


@dataclass(frozen=True)
class Reading:
    """The options for reading a members' file.

    `population` gives all members one label along a dimension, in place of a column.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)
    dates: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    population: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Mapping[str, Any], domain: Domain) -> "Reading":
        """Check the user's options, some of which may be labels of the domain's populations."""
        settings = [name for name in cls.__dataclass_fields__ if name != "population"]
        dims = [dim for dim in domain.populations if dim != "sex"]
        for name in options:
            check_choice("option", name, [*settings, *dims])
        population = {dim: options[dim] for dim in dims if dim in options}
        domain.sel(**population)  # This refuses an unknown label.
        reading = cls(**{k: options[k] for k in settings if options.get(k)}, population=population)
        for role in reading.columns:
            check_choice("key of columns", role, [*_NAMES, *dims])
        for role in reading.labels:
            check_choice("key of labels", role, ["sex", "spouse_sex", *dims])
        if reading.dates:
            check_choice("order of dates", reading.dates, times.ORDERS)
        return reading


class Members:
    """The members in a file, with their ages and terms at the start of `year`.

    Attributes:
        written: The file's cells as they were written.
        terms: A row for each member: `age`, `amount`, `deferred`, `term`, `guarantee`, `increase`,
            `spouse_age`, `spouse_share`, and the positions `population` and `spouse_population`.
    """

    def __init__(
        self,
        item: Any,
        domain: Domain,
        ages: AgeRange,
        year: int,
        increase: float,
        reading: Reading,
    ) -> None:
        self._domain = domain
        self._reading = reading
        self._faults: list[Fault] = []
        self.written, self._source, self._columns = _read(item, domain, reading)
        numbers = self._numbers()
        age = numbers["age"] if "age" in self._columns else self._age_from_birth(year)
        self._check_ages(age, "age", ages, np.True_)
        share = np.nan_to_num(numbers["spouse_share"])
        unshared = ~np.isnan(numbers["spouse_age"]) & np.isnan(numbers["spouse_share"])
        wanted = "the spouse's share of the pension, or 0 for none"
        self._fault(unshared, "a spouse_age but no spouse_share", "spouse_share", wanted)
        self._check_ages(numbers["spouse_age"], "spouse_age", ages, share > 0)
        deferment = np.fmax(numbers["deferred"], numbers["pension_age"] - age)
        terms = {
            "age": age,
            "amount": numbers["amount"],
            "deferred": np.fmax(deferment, 0),
            "term": np.where(np.isnan(numbers["term"]), np.inf, numbers["term"]),
            "guarantee": np.nan_to_num(numbers["guarantee"]),
            "increase": np.nan_to_num(numbers["increase"], nan=increase),
            "spouse_age": np.where(share > 0, numbers["spouse_age"], 0),
            "spouse_share": share,
        }
        self.terms = pd.DataFrame(terms | self._populations(share > 0))
        refuse(self._faults, self.written.index, self._source)
        self.notes = tuple(self._source.notes)
        raise_warnings(self.notes)

    def _numbers(self) -> dict[str, np.ndarray]:
        """Return each numeric role's values; NaN where it has no column or its cell is empty."""
        roles = ["age", "spouse_age", *_RANGES]
        stated = {role: self._columns[role] for role in roles if role in self._columns}
        text = {r: c for r, c in stated.items() if not pd.api.types.is_any_real_numeric_dtype(c)}
        parsed = parse_numbers(
            stated,
            self._source,
            self._reading.decimal,
            fractions=["increase", "spouse_share"],
            advice=None,
        )
        numbers = dict.fromkeys(roles, np.full(len(self.written), np.nan))
        for role, column in stated.items():
            values = parsed[role]
            numbers[role] = values
            if role in _RANGES:
                low, high, wanted = _RANGES[role]
                blank = np.isnan(values)
                if role in text:
                    blank = map_distinct(
                        column, lambda cell: canonical(cell) in times.EMPTY
                    ).astype(bool)
                invalid = ~((values >= low) & (values <= high) | blank & (role != "amount"))
                negative = role == "amount" and (values[invalid] < 0).all()
                self._fault(
                    invalid, f"{'a negative' if negative else 'no usable'} {role}", role, wanted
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
        outside = needed & ((values < ages.youngest) | (values > ages.oldest))
        problem = "an age" if role == "age" else "a spouse_age"
        self._fault(
            outside, f"{problem} outside the table", column, f"ages in the table, which {ages}"
        )

    def _populations(self, married: np.ndarray) -> dict[str, np.ndarray]:
        """Return the flat position of each member's population, and of their spouse's."""
        member_sex, spouse_sex = self._sexes(married)
        member = np.zeros(len(self.written), int)
        spouse = np.zeros(len(self.written), int)
        for dim, labels in self._domain.populations.items():
            position = member_sex if dim == "sex" else self._label_positions(dim)
            member = member * len(labels) + position
            spouse = spouse * len(labels) + (spouse_sex if dim == "sex" else position)
        return {"population": member, "spouse_population": spouse}

    def _sexes(self, married: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the position of each member's sex among the table's, and then of each spouse's.

        A table that has no sex serves all lives.
        """
        available = [
            sex_named(label) for label in np.ravel(self._domain.template().coords.get("sex", ""))
        ]
        sexes = np.full(len(married), "total", object)
        if "sex" not in self._columns and len(available) > 1:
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
                stated = np.array([*column.labels, None])[column.codes]
                sexes = np.where(column.codes < 0, sexes, stated)
            elif role == "sex":
                sexes[:] = available[0]
            positions = pd.Index(available).get_indexer(sexes)
            if available != ["total"]:
                missing = needed & (positions < 0) & (sexes != "total")
                wanted = f"a forecast of both sexes: this one is only {' and '.join(available)}"
                self._fault(missing, f"a {role} that the forecast lacks", role, wanted)
            yield np.maximum(positions, 0)
            sexes = pd.Series(sexes).map(OTHER_SEX).to_numpy(object)

    def _label_positions(self, dim: str) -> np.ndarray:
        """Return the position of each member's label along a dimension other than sex."""
        available = self._domain.populations[dim].tolist()
        if dim not in self._columns:
            position = available.index(self._reading.population.get(dim, available[0]))
            return np.full(len(self.written), position)
        positions = {canonical(label): i for i, label in enumerate(available)}
        positions |= {text_of(label): i for i, label in enumerate(available)}
        column = Labels(self._columns[dim], dim, self._reading.labels.get(dim, {}))
        matches = [
            positions.get(text_of(one), positions.get(canonical(one), -1)) for one in column.labels
        ]
        codes = np.array([*matches, -1])[column.codes]
        self._fault(
            codes < 0, f"a {dim} that the forecast lacks", dim, f"one of {listed(available)}"
        )
        return codes

    def _fault(self, rows: np.ndarray, problem: str, role: str, wanted: str) -> None:
        """Record a problem in the marked rows, with an example of it and what is wanted instead."""
        if rows.any() and role in self._columns:
            example = text_of(self._columns[role].iloc[rows.argmax()])[:40]
            problem += f", such as {example!r}" if example else ""
        self._faults.append(Fault(role, rows, problem, f"Give {wanted}"))


def _read(
    item: Any, domain: Domain, reading: Reading
) -> tuple[pd.DataFrame, Source, dict[str, pd.Series]]:
    """Read the file, and return its table, its source, and the column of each role."""
    sizes = domain.template().sizes
    dims = [d for d in domain.populations if d not in ("sex", *reading.population)]
    roles = Roles(
        _NAMES | {dim: re.escape(compact_name(dim)) for dim in dims if sizes[dim] > 1},
        reading.columns.items(),
    )
    listing = read_listing(
        item, roles, ["amount"], {"sheet": reading.sheet, "encoding": reading.encoding}
    )
    table, source, positions = listing
    names = list(table)
    for dim in dims:
        if sizes[dim] > 1 and dim not in positions:
            labels = domain.populations[dim].tolist()
            raise DataError(
                f"{source.name} does not say which {dim} each member is in: {listed(labels)}. Add "
                f"that column, or give all one label, as in {dim}={labels[-1]!r}."
            )
    if "age" not in positions and "birth" not in positions:
        raise DataError(
            f"{source.name} has no column 'age' or 'birth' among {listed(map(repr, names), 12)}. "
            "Name it with columns={'age': 'its name'}."
        )
    if unused := [name for i, name in enumerate(names) if i not in positions.values()]:
        source.note(f"these columns play no part: {listed(map(repr, unused), 20)}.")
    if leavers := [name for name in unused if compact_name(name) in _LEAVER_NAMES]:
        source.warn(f"every row is valued as alive, whatever {leavers[0]!r} says. Remove leavers.")
    if term_like := [name for name in unused if _TERM_LIKE_NAMES.search(compact_name(name))]:
        source.warn(
            f"{term_like[0]!r} plays no part in the value. If it is a term of the pension, name "
            f"it, as in columns={{'guarantee': 'its name'}}. "
            f"The terms are {', '.join(list(_NAMES)[4:])}."
        )
    return table, source, {role: table.iloc[:, position] for role, position in positions.items()}
