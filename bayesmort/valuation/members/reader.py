"""From a members' file to each member's age, terms and population."""

import copy
import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.actuarial.surfaces.lifelines import AgeRange
from bayesmort.data.domain import Domain
from bayesmort.errors import DataError, check_choice
from bayesmort.io.frames.reader import Tabular
from bayesmort.io.lives import matching
from bayesmort.io.lives.columns import SEX
from bayesmort.io.options.declaration import checked, declared
from bayesmort.io.options.lists import MemberOptions
from bayesmort.io.roles import compact_name, no_column
from bayesmort.io.source import raise_warnings
from bayesmort.valuation.basis.increases import Inflation
from bayesmort.valuation.basis.terms import BookTerms
from bayesmort.valuation.members import (
    ages,
    columns,
    groups,
    increases,
    pensions,
    populations,
    rows,
    spouses,
)
from bayesmort.valuation.members.file import MemberFile
from bayesmort.words import counted

_LABELLED = ("sex", "spouse_sex", "status", "died", "proportion_married")


class Members:
    """The members in a file, with their ages and terms on `date`.

    Args:
        defaults: The terms of the whole book.
        by: The columns that make the groups.
        options: `MemberOptions`, and labels that all members have, by the domain's dimension.

    Attributes:
        file: The file's cells.
        terms: A row for each member: `age`, `amount`, `deferred`, `term`, `guarantee`; the
            fields of the increase and of the revaluation, such as `increase_cap`; `spouse_age`,
            `spouse_share`, `proportion_married`, `death_in_deferment`; and the positions
            `population` and `spouse_population`.
        groups: Each member's group.
        notes: How the file was understood, with counts and totals to compare with it.
    """

    def __init__(
        self,
        item: Tabular,
        domain: Domain,
        table: AgeRange,
        date: datetime.date,
        defaults: BookTerms,
        inflation: Inflation | None,
        by: Sequence[str],
        options: Mapping[str, Any],
    ) -> None:
        reading, shared = _split(options, domain)
        file, self.groups = _read(item, domain, reading, shared, by)
        self.file = file
        self._domain = domain
        self._table = table
        self._date = date
        self._shared = shared
        rows.check_totals(file)
        rows.check_repeats(file)
        self.terms = self._checked_terms(file, defaults, inflation)
        if not self.terms["amount"].any():
            raise DataError("Every member's amount is 0. Check the column of amounts.")
        for sentence in self._totals():
            file.source.note(sentence)
        self.notes = tuple(file.source.notes)
        raise_warnings(self.notes)

    def under(self, defaults: BookTerms, inflation: Inflation | None) -> "Members":
        """Return these members under other terms of the whole book."""
        return self._with(self._checked_terms(self.file.afresh(), defaults, inflation))

    def within(self, domain: Domain, table: AgeRange) -> "Members":
        """Return these members among the populations of another domain, or refuse them."""
        married = self.terms["proportion_married"].to_numpy() > 0
        lives = np.append(self.terms["age"], self.terms["spouse_age"][married])
        table.check(lives.min())
        table.check(lives.max())
        file = self.file.afresh()
        # A column that the first mortality had no use for may be a dimension of this one.
        by_name = {compact_name(name): column for name, column in file.table.items()}
        dims = [dim for dim in domain.populations if dim not in self._shared]
        found = {dim: by_name[compact_name(dim)] for dim in dims if compact_name(dim) in by_name}
        file.columns = found | file.columns
        places = populations.positions(file, domain, self._shared, married)
        file.refuse_faults()
        terms = self.terms.assign(**places)
        return self if terms.equals(self.terms) else self._with(terms)

    def _checked_terms(
        self, file: MemberFile, defaults: BookTerms, inflation: Inflation | None
    ) -> pd.DataFrame:
        status = rows.statuses(file, self._date, "status" in self._domain.populations)
        age = ages.of_members(file, self._date, self._table)
        terms = {"age": age} | pensions.terms_of(file, age, status, defaults.frequency)
        terms |= increases.terms_of(file, terms["deferred"], defaults, inflation)
        terms |= spouses.terms_of(
            file, terms, status == "dependant", defaults, self._date, self._table
        )
        married = terms["proportion_married"] > 0
        terms |= populations.positions(file, self._domain, self._shared, married)
        file.refuse_faults()
        return pd.DataFrame(terms)

    def _with(self, terms: pd.DataFrame) -> "Members":
        members = copy.copy(self)
        members.terms = terms
        return members

    def _totals(self) -> Iterator[str]:
        terms = self.terms
        kinds = {"in all": np.full(len(terms), True)}
        if "sex" in self.file.columns:
            sexes = self.file.labels("sex", SEX)
            kinds |= {sex: sexes.are(sex) for sex in sexes.labels}
        kinds |= {
            "deferred": terms["deferred"] > 0,
            "with a term": np.isfinite(terms["term"]),
            "with a guarantee": terms["guarantee"] > 0,
            "with a spouse's pension": terms["proportion_married"] > 0,
            "with a spouse's pension on death in deferment": terms["death_in_deferment"] > 0,
            "with increases that follow inflation": terms["increase_follows"] > 0,
        }
        for name, chosen in kinds.items():
            if chosen.any():
                age = terms["age"][chosen]
                span = " to ".join(dict.fromkeys([f"{age.min():.1f}", f"{age.max():.1f}"]))
                yield (
                    f"{name}, {counted(len(age), 'member')} aged {span}, with "
                    f"{terms['amount'][chosen].sum():,.2f} a year."
                )


def _split(options: Mapping[str, Any], domain: Domain) -> tuple[MemberOptions, dict[str, Any]]:
    """Check the user's options, and return those for reading and the labels that all share."""
    dims = [dim for dim in domain.populations if dim != "sex"]
    for name in options:
        check_choice("option", name, [*declared(MemberOptions), *BookTerms.__annotations__, *dims])
    shared = {dim: options[dim] for dim in dims if dim in options}
    domain.sel(**shared)  # This refuses an unknown label.
    reading = checked(MemberOptions, {k: v for k, v in options.items() if k not in shared})
    for role in reading["columns"] or {}:
        check_choice("key of columns", role, [*columns.NAMES, *dims])
    for role in reading["labels"] or {}:
        check_choice("key of labels", role, [*_LABELLED, *dims])
    return reading, shared


def _read(
    item: Tabular,
    domain: Domain,
    options: MemberOptions,
    shared: Mapping[str, Any],
    by: Sequence[str],
) -> tuple[MemberFile, groups.Groups]:
    dims = [dim for dim, labels in domain.populations.items() if dim != "sex" and len(labels) > 1]
    # A dimension comes first, since it may have a name such as "status".
    names = {dim: re.escape(compact_name(dim)) for dim in dims if dim not in shared}
    names |= {role: pattern for role, pattern in columns.NAMES.items() if role not in names}
    roles = columns.MemberRoles(names, options["columns"] or {}, options["ignore"])
    listing = matching.read_people(item, roles, ["amount"], options, "The list of members")
    if not listing.positions.keys() & {"age", "birth"}:
        raise DataError(
            f"{no_column(listing.source, 'age', list(listing.table))} For dates of birth, give "
            "columns={'birth': 'its name'}."
        )
    grouped = groups.columns_named(listing, by)
    columns.check_unused(listing, roles, dims, grouped.values())
    matching.note_columns(listing, grouped.values())
    return MemberFile(listing, options), groups.of_members(listing, grouped, options)
