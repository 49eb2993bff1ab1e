"""The value of a book of pensions."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort import progress
from bayesmort.actuarial import lifetimes
from bayesmort.actuarial.interest import Curve
from bayesmort.actuarial.lifelines import AgeRange, age_range, followed_age
from bayesmort.actuarial.payments import Pension
from bayesmort.actuarial.surface import Surface
from bayesmort.data.draws import generator
from bayesmort.data.limits import check_draws_size
from bayesmort.errors import check_count, warn_the_caller
from bayesmort.io.files import check_target
from bayesmort.io.options.declaration import several
from bayesmort.io.text import FilePath
from bayesmort.results.forecast import Forecast
from bayesmort.standards.projected import ProjectedTable, TableRecipe
from bayesmort.valuation import dates, wording, workbook
from bayesmort.valuation.book import Book
from bayesmort.valuation.cautions import cautions
from bayesmort.valuation.increases import Inflation
from bayesmort.valuation.members.reader import Members
from bayesmort.valuation.result import as_dataset
from bayesmort.valuation.terms import BookTerms

_INPUTS = "inputs"
_LIFETIME = 110
NEEDS_A_YEAR = (
    "A table does not say when the book is valued. Give year= for its 1 January, or date= for "
    "any day. The members have their ages on that day."
)


def value(
    future: Forecast,
    members: FilePath | pd.DataFrame,
    interest: Any,
    *,
    date: str | datetime.date | None = None,
    year: int | None = None,
    by: str | Iterable[str] | None = None,
    inflation: Any = None,
    frequency: int = 1,
    timing: str = "advance",
    increase: float | str = 0,
    revaluation: float | str | None = None,
    spouse_share: float | None = None,
    proportion_married: float | None = None,
    age_difference: float | None = None,
    death_in_deferment: float | None = None,
    own_deaths: bool = False,
    seed: int | None = None,
    to_excel: FilePath | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Value a book of pensions on each path of a forecast.

    Args:
        future: A forecast, or a table's projection.
        members: A file or a frame with `age` or `birth`, `sex` and the yearly `amount`; and for
            those who have them `deferred` or `pension_age`, `term`, `guarantee`, `increase`,
            `revaluation`, `spouse_age` or `spouse_birth`, `spouse_share` or `spouse_amount`,
            `spouse_sex`, `proportion_married`, `death_in_deferment`, `status` and `id`. A member's
            own cell comes before the argument of the same name. Any other dimension of the
            forecast's populations needs a column too. Faulty rows are refused by line, and so is
            an unused column that could change the value.
        interest, frequency, timing: These mean the same as in `Forecast.annuity`.
        date: The day of the valuation, as in "2026-03-31". By default it is 1 January of the first
            forecast year. A table's projection from a past base year needs it.
        year: Short for the date of that year's 1 January.
        by: A column of the file, or several, whose groups each get a `present_value`.
        inflation: A rate or a curve, as for `interest`; or one for each index, as in
            `{"CPI": 0.025, "RPI": 0.03}`.
        increase: The yearly increase in payment: a rate, or text such as "CPI max 5%".
        revaluation: The same in deferment. By default it is the member's increase.
        spouse_share: The spouse's pension, as a share of the member's.
        proportion_married: The chance that a member whose spouse is not known has one today.
        age_difference: The years by which a husband is older, where the spouse is not known.
        death_in_deferment: The share of the revalued pension that a spouse gets at once if the
            member dies in deferment. By default the spouse gets `spouse_share` from the day on
            which the member would have retired.
        own_deaths: Draw each life's death, and not only the rates.
        seed: The seed for drawing those deaths.
        to_excel: Write a workbook there, which has each member's mean value too.
        reading: `columns`, `ignore`, `labels`, `dates`, `sheet`, `decimal` and `encoding`, as for
            `read_records`; and labels that all members have, such as `country="scheme"`.

    Returns:
        present_value: (chain, draw), and a dimension for each column in `by`.
        total: With `by`, the whole book's present value (chain, draw).
        duration: Macaulay's duration of the whole book (chain, draw), in years.
        cash_flow: (chain, draw, year), the payments in the twelve months from that year's
            anniversary of the valuation.
        variance: The whole book's variance by `source`: trend, level and own deaths.
    """
    if own_deaths not in (True, False):
        raise ValueError(f"own_deaths must be True or False, not {own_deaths!r}.")
    if to_excel is not None:
        check_target(to_excel)
    valuation = Valuation.read(
        future,
        members,
        interest,
        date=date,
        year=year,
        by=by,
        inflation=inflation,
        frequency=frequency,
        timing=timing,
        increase=increase,
        revaluation=revaluation,
        spouse_share=spouse_share,
        proportion_married=proportion_married,
        age_difference=age_difference,
        death_in_deferment=death_in_deferment,
        **reading,
    )
    result, inputs = valuation.on(future, own_deaths, seed)
    if to_excel is not None:
        workbook.write(to_excel, result, valuation.members, inputs.by_member)
    return result


@dataclass(frozen=True, eq=False, repr=False)
class Inputs:
    """What a result of `value` was computed from."""

    future: Forecast
    valuation: "Valuation"

    @cached_property
    def by_member(self) -> np.ndarray:
        """Each member's mean present value, in the order of the file."""
        return self.valuation.book.by_member(self.future.surface, self.valuation.time)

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
        cautions: What is doubtful about the fit. Each has been raised as a warning.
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

    def on(self, future: Forecast, own_deaths: bool, seed: int | None) -> tuple[xr.Dataset, Inputs]:
        """Value the book on a forecast, and return the result of `value` and its inputs."""
        future = self._long_enough(future)
        surface = future.surface
        groups = self.members.groups
        shape = [len(labels) for labels in groups.labels.values()]
        check_draws_size("The values of the groups", surface.n_draws, *shape)
        deaths_seed = int(generator(seed).integers(2**63)) if own_deaths else None
        outcome = self.book.run(surface, self.time, groups.codes, prod(shape), deaths_seed)
        result = as_dataset(future, self.book, outcome, self.date, groups.labels)
        result.attrs = self._about(surface, own_deaths)
        # Unlike the attributes, the encoding is not written to netCDF.
        result.encoding[_INPUTS] = inputs = Inputs(future, self)
        return surface.annotate(result), inputs

    def _long_enough(self, future: Forecast) -> Forecast:
        """Return the basis, simulated again if it follows paths that end before the members do.

        A table has younger lives than the forecast that improves it was made for.
        """
        recipe = future.recipe
        if not (isinstance(recipe, TableRecipe) and isinstance(recipe.improvements, Forecast)):
            return future
        surface = future.surface
        last_age = surface.followed_age or followed_age(surface.domain)
        needed = self.date.year + last_age - self.book.youngest
        if future.years[-1] >= needed:
            return future
        # One horizon for all books keeps the same paths from one year-end to the next.
        longer = recipe.reaching(future, max(needed, surface.last_past_year + _LIFETIME))
        note = (
            f"The forecast ended in {future.years[-1]}, too soon for the youngest life. It was "
            f"simulated again, to {longer.years[-1]}."
        )
        if longer is not future:
            longer.surface = replace(longer.surface, notes=(*longer.surface.notes, note))
        return longer

    def _about(self, surface: Surface, own_deaths: bool) -> dict[str, Any]:
        """Return the attributes that record the basis of the valuation."""
        return {
            "valued_at": dates.in_words(self.date),
            "mortality": surface.title,
            "interest": str(self.interest),
            **({"inflation": str(self.inflation)} if self.inflation else {}),
            "payments": str(self.terms),
            **wording.of_benefits(self.members.terms, self.terms),
            "deaths": "drawn for each life" if own_deaths else "as expected on each path",
            "members": len(self.members.terms),
            "yearly_amount": float(self.members.terms["amount"].sum()),
            "cautions": "\n".join(self.cautions),
            "notes": "\n".join([*self.members.notes, *surface.notes]),
        }


def _is_a_stale_default(future: Forecast, members: Members) -> bool:
    """Whether a table's first projected year is past, and the value depends on the year."""
    if not isinstance(future, ProjectedTable) or future.years[0] >= datetime.date.today().year:
        return False
    return bool(members.file.births) or bool(future.rates.diff("year").fillna(0).any())


def _checked_date(future: Forecast, date: Any, year: int | None) -> datetime.date:
    """Return the day at whose start the book is valued."""
    if date is None and year is None:
        return datetime.date(int(future.years[0]), 1, 1)
    if date is not None and year is not None:
        raise ValueError("Give date= or year=, not both. A year stands for its 1 January.")
    day = None if date is None else dates.as_date(date)
    year = day.year if day else lifetimes.whole_number("year", year)
    domain = future.surface.domain
    last = int(domain.years[-1]) + domain.step - 1
    check_count("The year of the valuation", year, int(domain.years[0]), last)
    return day or datetime.date(year, 1, 1)
