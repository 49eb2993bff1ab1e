"""The value of a book of pensions."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort import progress
from bayesmort.actuarial import lifetimes
from bayesmort.actuarial.interest import Curve
from bayesmort.actuarial.lifelines import age_range
from bayesmort.actuarial.surface import Surface
from bayesmort.data.draws import SAMPLE, generator
from bayesmort.errors import check_count, warn_the_caller
from bayesmort.io.files import check_target
from bayesmort.io.text import FilePath
from bayesmort.results.forecast import Forecast
from bayesmort.standards.projected import ProjectedTable
from bayesmort.valuation import regression, workbook
from bayesmort.valuation.book import Book, Outcome
from bayesmort.valuation.cautions import cautions
from bayesmort.valuation.members.reader import Members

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
        year: Value at the start of this year instead. A table's projection from a past base
            year needs it.
        increase: The yearly increase for members who have none of their own.
        own_deaths: Draw each life's death, and not only the rates.
        seed: The seed for drawing those deaths.
        to_excel: Write a workbook there, which has each member's mean value too.
        reading: `columns`, `ignore`, `labels`, `dates`, `sheet`, `decimal` and `encoding`, as for
            `read_records`; and labels that all members have, such as `country="scheme"`.

    Returns:
        present_value, duration: Arrays (chain, draw). The duration is Macaulay's, in years.
        cash_flow: (chain, draw, year), the sum of each calendar year's payments.
        variance: The present value's variance by `source`: trend, level and own deaths.
    """
    if own_deaths not in (True, False):
        raise ValueError(f"own_deaths must be True or False, not {own_deaths!r}.")
    if to_excel is not None:
        check_target(to_excel)
    terms = lifetimes.Terms(frequency, timing, increase)
    valuation = Valuation.of(future, members, interest, terms, year, reading)
    result, outcome = valuation.on(future, own_deaths, seed)
    if to_excel is not None:
        workbook.write(to_excel, result, valuation.members, outcome.by_member)
    return result


@dataclass(frozen=True)
class Valuation:
    """A book's members and financial basis, ready to be valued on any forecast of one domain.

    Attributes:
        cautions: What is doubtful about the fit. Each has been raised as a warning.
    """

    members: Members
    book: Book
    year: int
    curve: Curve
    terms: lifetimes.Terms
    cautions: tuple[str, ...]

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
        """Read the members in `item`, and check them against the forecast's ages and labels."""
        if not isinstance(future, Forecast):
            raise TypeError(
                "A book is valued on fit.forecast() or on table.project(), and not on this "
                f"{type(future).__name__}."
            )
        is_chosen = year is not None
        year = _checked_year(future, year)
        curve = Curve.of(interest)
        ages = age_range(future.surface)
        domain = future.surface.domain
        with progress.step("Reading the members"):
            members = Members(item, domain, ages, year, terms, options)
            if not is_chosen and _is_a_stale_default(future, members):
                raise ValueError(NEEDS_A_YEAR)
            book = Book(members.terms, ages, curve, terms.frequency, terms.timing)
        warnings = list(cautions(future))
        for warning in warnings:
            warn_the_caller(str(warning), type(warning))
        return cls(members, book, year, curve, terms, tuple(map(str, warnings)))

    def present_values(self, surface: Surface) -> np.ndarray:
        """Return each path's present value, with the chains joined."""
        return self.book.run(surface, self.year).expected.discounted.sum(-1).ravel()

    def on(
        self, future: Forecast, own_deaths: bool, seed: int | None
    ) -> tuple[xr.Dataset, Outcome]:
        """Value the book on a forecast, and return the result of `value` and the raw outcome."""
        surface = future.surface
        deaths_seed = int(generator(seed).integers(2**63)) if own_deaths else None
        outcome = self.book.run(surface, self.year, deaths_seed)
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
        coords |= {"year": self.year + np.arange(self.book.years), "source": np.array(SOURCES)}
        result = xr.Dataset(variables, coords, self._about(surface, own_deaths))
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
            "valued_at": f"1 January {self.year}",
            "mortality": surface.title,
            "interest": str(self.curve),
            "payments": str(self.terms),
            "deaths": "drawn for each life" if own_deaths else "as expected on each path",
            "members": len(self.members.terms),
            "yearly_amount": float(self.members.terms["amount"].sum()),
            "cautions": "\n".join(self.cautions),
            "notes": "\n".join([*self.members.notes, *surface.notes]),
        }


def _is_a_stale_default(future: Forecast, members: Members) -> bool:
    """Whether a table's first projected year is past, and the value depends on the year."""
    if not isinstance(future, ProjectedTable) or future.years[0] >= date.today().year:
        return False
    return "birth" in members.file.columns or bool(future.rates.diff("year").fillna(0).any())


def _checked_year(future: Forecast, year: int | None) -> int:
    """Return the year at whose start the book is valued."""
    if year is None:
        return int(future.years[0])
    year = lifetimes.whole_number("year", year)
    years = future.surface.domain.years
    check_count("The year of the valuation", year, int(years[0]), int(years[-1]))
    return year
