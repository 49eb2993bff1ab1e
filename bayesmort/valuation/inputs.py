"""A book's members and assumptions, read and checked, which a result of `bm.value` keeps."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesmort import progress
from bayesmort.actuarial.annuities.interest import Curve
from bayesmort.actuarial.annuities.payments import Pension
from bayesmort.actuarial.surfaces.lifelines import AgeRange, age_range
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.errors import check_count, warn_the_caller
from bayesmort.io.options.declaration import several
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.standards.projected import ProjectedTable
from bayesmort.valuation.basis import dates
from bayesmort.valuation.basis.cautions import cautions
from bayesmort.valuation.basis.increases import Inflation
from bayesmort.valuation.basis.terms import BookTerms
from bayesmort.valuation.cash_flows.book import Book
from bayesmort.valuation.members.reader import Members

_INPUTS = "inputs"
NEEDS_A_YEAR = (
    "A table does not say when the book is valued. Give year= for its 1 January, or date= for "
    "any day. The members have their ages on that day."
)


@dataclass(frozen=True, eq=False, repr=False)
class Inputs:
    """What a result of `value` was computed from."""

    future: Forecast
    valuation: "Valuation"

    @cached_property
    def by_member(self) -> np.ndarray:
        """Each member's mean present value, in the order of the file."""
        return self.valuation.book.by_member(self.future.surface, self.valuation.time)

    def attach_to(self, result: xr.Dataset) -> None:
        """Keep the inputs in a result's encoding, which is not written to netCDF."""
        result.encoding[_INPUTS] = self

    def __deepcopy__(self, memo: dict) -> "Inputs":
        return self  # Nothing in it changes, and a forecast is large.


def inputs_of(result: Any) -> Inputs:
    """Return the inputs that a result of `value` carries."""
    if not isinstance(result, xr.Dataset) or _INPUTS not in result.encoding:
        raise TypeError(
            "This needs a result of bm.value, as it was returned or pickled. One that was read "
            "from netCDF or computed from others no longer has its members: value them again."
        )
    return result.encoding[_INPUTS]


@dataclass(frozen=True, eq=False)
class Valuation:
    """A book's members and financial basis, ready to be valued on any mortality.

    `dataclasses.replace` changes the interest or the inflation, and `under` the terms. Neither
    reads the file again.

    Attributes:
        ages: The ages that the mortality covers.
        terms: The terms of the whole book. The members' own terms already include them.
        cautions: The cautions about the fit. Each has been raised as a warning.
    """

    members: Members
    ages: AgeRange
    date: datetime.date
    interest: Curve
    inflation: Inflation | None
    terms: BookTerms
    cautions: tuple[str, ...]

    @classmethod
    def read(
        cls,
        future: Forecast,
        item: Any,
        interest: Any,
        *,
        date: Any = None,
        year: int | None = None,
        by: str | Iterable[str] | None = None,
        inflation: Any = None,
        **options: Any,
    ) -> "Valuation":
        """Read the members in `item`, and check them against the forecast's ages and labels.

        The keywords are those of `value`.
        """
        terms = BookTerms.taken_from(options)
        if not isinstance(future, Forecast):
            raise TypeError(
                "A book is valued on fit.forecast() or on table.project(), and not on this "
                f"{type(future).__name__}."
            )
        day = _checked_date(future, date, year)
        curve = Curve.of(interest)
        prices = Inflation.of(inflation)
        ages = age_range(future.surface)
        domain = future.surface.domain
        with progress.step("Reading the members"):
            members = Members(item, domain, ages, day, terms, prices, several(by), options)
        if date is None and year is None and _is_a_stale_default(future, members):
            raise ValueError(NEEDS_A_YEAR)
        warnings = list(cautions(future))
        for warning in warnings:
            warn_the_caller(str(warning), type(warning))
        return cls(members, ages, day, curve, prices, terms, tuple(map(str, warnings)))

    @cached_property
    def book(self) -> Book:
        """The members' payments, added up."""
        paid = Pension(self.terms.frequency, self.terms.timing)
        return Book(self.members.terms, self.ages, self.interest, self.inflation, paid)

    @property
    def time(self) -> float:
        """The date as a decimal year."""
        return dates.in_years(self.date)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "book"}

    def under(self, terms: BookTerms, inflation: Inflation | None) -> "Valuation":
        """Return the valuation of the same file with other terms."""
        members = self.members.under(terms, inflation)
        return replace(self, members=members, terms=terms, inflation=inflation)

    def present_values(self, surface: Surface) -> np.ndarray:
        """Return the whole book's present value on each path, with the chains joined.

        The surface may have other ages and populations than the one that the members were read for.
        """
        ages = age_range(surface)
        members = self.members.within(surface.domain, ages)
        is_same = members is self.members and ages == self.ages
        book = (self if is_same else replace(self, members=members, ages=ages)).book
        return book.present_values(surface, self.time)


def _is_a_stale_default(future: Forecast, members: Members) -> bool:
    """Whether a table's first projected year is past, and the value depends on the year."""
    if not isinstance(future, ProjectedTable) or future.years[0] >= datetime.date.today().year:
        return False
    return bool(members.file.births) or bool(future.rates.diff("year").fillna(0).any())


def _checked_date(future: Forecast, date: Any, year: int | None) -> datetime.date:
    """Return the day at whose start the book is valued."""
    year = dates.year_of(date, year)
    if year is None:
        return datetime.date(int(future.years[0]), 1, 1)
    domain = future.surface.domain
    last = int(domain.years[-1]) + domain.step - 1
    check_count("The year of the valuation", year, int(domain.years[0]), last)
    return datetime.date(year, 1, 1) if date is None else dates.as_date(date)
