"""The value of a book of pensions."""

import datetime
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort import progress
from bayesmort.actuarial import lifetimes
from bayesmort.actuarial.interest import Curve
from bayesmort.actuarial.lifelines import AgeRange, age_range
from bayesmort.actuarial.surface import Surface
from bayesmort.data.draws import SAMPLE, generator
from bayesmort.errors import check_count, warn_the_caller
from bayesmort.io.files import check_target
from bayesmort.io.text import FilePath
from bayesmort.results.forecast import Forecast
from bayesmort.standards.projected import ProjectedTable
from bayesmort.valuation import dates, regression, workbook
from bayesmort.valuation.book import Book, Outcome
from bayesmort.valuation.cautions import cautions
from bayesmort.valuation.members.reader import Members

_INPUTS = "inputs"
SOURCES = ("trend", "level", "own deaths")
NEEDS_A_YEAR = (
    "A table does not say when the book is valued. Give year=, on whose 1 January the members "
    "have their ages."
)


def value(
    future: Forecast,
    members: FilePath | pd.DataFrame,
    interest: Any,
    *,
    date: str | datetime.date | None = None,
    year: int | None = None,
    frequency: int = 1,
    timing: str = "advance",
    increase: float = 0,
    own_deaths: bool = False,
    seed: int | None = None,
    to_excel: FilePath | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Value a book of pensions on each path, at the start of the first forecast year.

    Args:
        future: A forecast, or a table's projection.
        members: A file or a frame with `age` or `birth`, `sex` and the yearly `amount`; and for
            those who have them `deferred` or `pension_age`, `term`, `guarantee`, `increase`,
            `spouse_age`, `spouse_share`, `spouse_sex`, `status` and `id`. Any other dimension of
            the forecast's populations needs a column too. Faulty rows are refused by line, and so
            is an unused column that could change the value.
        interest, frequency, timing: These mean the same as in `Forecast.annuity`.
        date: Value at the start of this day instead, as in "2026-03-31". A table's projection
            from a past base year needs it.
        year: Short for the date of its 1 January.
        increase: The yearly increase for members who have none of their own.
        own_deaths: Draw each life's death, and not only the rates.
        seed: The seed for drawing those deaths.
        to_excel: Write a workbook there, which has each member's mean value too.
        reading: `columns`, `ignore`, `labels`, `dates`, `sheet`, `decimal` and `encoding`, as for
            `read_records`; and labels that all members have, such as `country="scheme"`.

    Returns:
        present_value, duration: Arrays (chain, draw). The duration is Macaulay's, in years.
        cash_flow: (chain, draw, year), the payments in the twelve months from that year's
            anniversary of the valuation.
        variance: The present value's variance by `source`: trend, level and own deaths.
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
        frequency=frequency,
        timing=timing,
        increase=increase,
        **reading,
    )
    result, outcome = valuation.on(future, own_deaths, seed)
    if to_excel is not None:
        workbook.write(to_excel, result, valuation.members, outcome.by_member)
    return result


@dataclass(frozen=True, eq=False, repr=False)
class Inputs:
    """What a result of `value` was computed from.

    Attributes:
        by_member: Each member's mean present value, in the order of the file.
    """

    future: Forecast
    valuation: "Valuation"
    by_member: np.ndarray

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

    `dataclasses.replace` changes the interest or the inflation, and `rolled_to` the date. Neither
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
    terms: lifetimes.Terms
    cautions: tuple[str, ...]
    inflation: Curve | None = None

    @classmethod
    def read(
        cls,
        future: Forecast,
        item: Any,
        interest: Any,
        *,
        date: Any = None,
        year: int | None = None,
        frequency: int = 1,
        timing: str = "advance",
        increase: float = 0,
        **options: Any,
    ) -> "Valuation":
        """Read the members in `item`, and check them against the forecast's ages and labels.

        The keywords are those of `value`.
        """
        terms = lifetimes.Terms(frequency, timing, increase)
        if not isinstance(future, Forecast):
            raise TypeError(
                "A book is valued on fit.forecast() or on table.project(), and not on this "
                f"{type(future).__name__}."
            )
        day = _checked_date(future, date, year)
        curve = Curve.of(interest)
        ages = age_range(future.surface)
        with progress.step("Reading the members"):
            members = Members(item, future.surface.domain, ages, day, terms, options)
        if date is None and year is None and _is_a_stale_default(future, members):
            raise ValueError(NEEDS_A_YEAR)
        warnings = list(cautions(future))
        for warning in warnings:
            warn_the_caller(str(warning), type(warning))
        return cls(members, ages, day, curve, terms, tuple(map(str, warnings)))

    @classmethod
    def of(
        cls,
        future: Forecast,
        item: Any,
        interest: Any,
        terms: lifetimes.Terms,
        year: int | None,
        options: dict[str, Any],
    ) -> "Valuation":
        """Call `read` with the terms of an annuity."""
        paid: dict[str, Any] = {"frequency": terms.frequency, "timing": terms.timing}
        return cls.read(
            future, item, interest, year=year, increase=terms.increase, **paid, **options
        )

    @cached_property
    def book(self) -> Book:
        """The members' payments, added up."""
        terms = self.terms
        return Book(self.members.terms, self.ages, self.interest, terms.frequency, terms.timing)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "book"}

    def rolled_to(self, date: datetime.date) -> "Valuation":
        """Return the valuation of the same members on a later day, if none has died.

        They are older, and their deferments, terms and guarantees are shorter. Their amounts, and
        the curves by term, stay as they are.
        """
        years = dates.in_years(date) - dates.in_years(self.date)
        if years < 0:
            raise ValueError(
                f"A valuation on {dates.in_words(self.date)} cannot be rolled back to "
                f"{dates.in_words(date)}. Give the earlier valuation first."
            )
        return replace(self, members=self.members.older(years, self.ages.oldest), date=date)

    def present_values(self, surface: Surface) -> np.ndarray:
        """Return the whole book's present value on each path, with the chains joined.

        The surface may have other ages and populations than the one that the members were read for.
        """
        ages = age_range(surface)
        members = self.members.within(surface.domain, ages)
        is_same = members is self.members and ages == self.ages
        book = (self if is_same else replace(self, members=members, ages=ages)).book
        return book.run(surface, dates.in_years(self.date)).expected.discounted.sum(-1).ravel()

    def on(
        self, future: Forecast, own_deaths: bool, seed: int | None
    ) -> tuple[xr.Dataset, Outcome]:
        """Value the book on a forecast, and return the result of `value` and the raw outcome."""
        surface = future.surface
        deaths_seed = int(generator(seed).integers(2**63)) if own_deaths else None
        outcome = self.book.run(surface, dates.in_years(self.date), deaths_seed)
        flows = outcome.simulated or outcome.expected
        present = flows.discounted.sum(-1)
        with np.errstate(invalid="ignore"):  # All may die before their first payment.
            duration = np.nan_to_num(flows.timed.sum(-1) / present)
        variables = {
            "present_value": (SAMPLE, present, {"long_name": "Present value"}),
            "duration": (SAMPLE, duration, {"long_name": "Duration", "units": "years"}),
            "cash_flow": ((*SAMPLE, "year"), flows.paid, {"long_name": "Payments in the year"}),
            "variance": ("source", self._variances(future, outcome, present.ravel())),
        }
        coords = {dim: surface.draws[dim].values for dim in SAMPLE}
        coords |= {"year": self.date.year + np.arange(self.book.years), "source": np.array(SOURCES)}
        result = xr.Dataset(variables, coords, self._about(surface, own_deaths))
        # Unlike the attributes, the encoding is not written to netCDF.
        result.encoding[_INPUTS] = Inputs(future, self, outcome.by_member)
        return surface.annotate(result), outcome

    def _variances(self, future: Forecast, outcome: Outcome, present: np.ndarray) -> list[float]:
        """Split the variance of the present value among the `SOURCES`.

        The level's part is what the last fitted year's rates explain, on the scale of the model's
        link. The trend's is the rest of the variance between paths.
        """
        expected = outcome.expected.discounted.sum(-1).ravel()
        own_deaths = float(np.mean((present - expected) ** 2))
        if len(expected) < 2:
            return [0.0, 0.0, own_deaths]
        surface = future.surface
        ages = surface.domain.ages
        reached = slice(ages[ages <= self.book.youngest][-1], None)

        def predictor(_: xr.Dataset, rates: xr.DataArray) -> xr.DataArray:
            return future.likelihood.link(rates.isel(year=0).sel(age=reached))

        bands = regression.in_bands(
            surface.map_draws(predictor, np.array([surface.last_past_year]))
        )
        level = regression.explained_variance(expected, bands[:, np.unique(self.book.populations)])
        return [float(expected.var(ddof=1)) - level, level, own_deaths]

    def _about(self, surface: Surface, own_deaths: bool) -> dict[str, Any]:
        """Return the attributes that record the basis of the valuation."""
        return {
            "valued_at": dates.in_words(self.date),
            "mortality": surface.title,
            "interest": str(self.interest),
            "payments": str(self.terms),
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
    return "birth" in members.file.columns or bool(future.rates.diff("year").fillna(0).any())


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
