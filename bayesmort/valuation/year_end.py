"""All the results of a scheme's year-end, which its report and its workbook share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort import progress
from bayesmort.actuarial.summary import summarize
from bayesmort.actuarial.surfaces.lifelines import lifelines, period_of
from bayesmort.errors import DataError
from bayesmort.io.text import FilePath
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.standards.bases import OWN_BASIS, alternative_bases
from bayesmort.valuation import workbook
from bayesmort.valuation.analysis.change import explain_change
from bayesmort.valuation.analysis.sensitivities import sensitivities as varied
from bayesmort.valuation.capital import Capital
from bayesmort.valuation.inputs import Inputs, inputs_of
from bayesmort.valuation.result import total_of

YEARS_LATER = 20
EXPECTANCY_AGE = 65
# A change that is measured on the same paths needs few of them.
_VARIED_PATHS = 250
_ONE_DRAW = (
    "The value is one random outcome of the members' deaths, and not what is expected, since this "
    "table has only one path. Value the book again without drawing each member's death."
)


@dataclass(eq=False)
class YearEnd:
    """A valuation, and the further tables that trustees are given. Any of those may be None.

    Attributes:
        result: The result of `bm.value`.
        cautions: The distinct cautions about it.
        inputs: What it was computed from; None if it has been read back from netCDF.
        previous: Last year's result.
        change: The steps from that to this one, as `bm.explain_change` gives them.
        sensitivities: The result of `bm.sensitivities`.
        bases: The book's mean `value` on each `basis`, of which the first is its own.
        expectancies: The cohort life expectancies on each `basis`, by population, `age` and `year`.
        omissions: Sentences on which tables the mortality does not allow, and why.
    """

    result: xr.Dataset
    cautions: list[str]
    capital: Capital | None = None
    inputs: Inputs | None = None
    previous: xr.Dataset | None = None
    change: pd.DataFrame | None = None
    sensitivities: pd.DataFrame | None = None
    bases: pd.DataFrame | None = None
    expectancies: pd.DataFrame | None = None
    omissions: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        capital: Capital | None = None,
        previous: xr.Dataset | None = None,
        sensitivities: pd.DataFrame | bool = True,
        long_term_rate: Any = None,
    ) -> "YearEnd":
        """Compute the tables. The arguments are the options of `bm.report`."""
        if not isinstance(sensitivities, pd.DataFrame | bool):
            raise TypeError("sensitivities takes True, False or a result of bm.sensitivities.")
        year_end = cls(result, workbook.cautions(result), capital, previous=previous)
        if total_of(result).size == 1 and result["variance"].any():
            year_end.cautions.append(_ONE_DRAW)
        if previous is not None:
            year_end.change = explain_change(previous, result, paths=_VARIED_PATHS)
        if isinstance(sensitivities, pd.DataFrame):
            year_end.sensitivities = _of_this_book(sensitivities, year_end.mean)
        try:
            year_end.inputs = inputs_of(result)
        except TypeError:
            year_end.omissions.append(
                "This valuation was saved without its members and basis, so its life expectancies "
                "and sensitivities cannot be computed."
            )
            return year_end
        if sensitivities is True:
            with year_end._optional("sensitivities"):
                year_end.sensitivities = varied(result, paths=_VARIED_PATHS)
        with year_end._optional("life expectancies"), progress.step("Comparing the bases"):
            year_end._compare_bases(year_end.inputs, long_term_rate)
        return year_end

    @property
    def mean(self) -> float:
        """The whole book's mean present value."""
        return float(total_of(self.result).mean())

    @property
    def fits(self) -> list[Fit]:
        """The fits that the mortality rests on."""
        sources = self.inputs.future.sources if self.inputs else ()
        return list({id(source.fit): source.fit for source in sources if source.fit}.values())

    @property
    def mortality(self) -> dict[str, str]:
        """The mortality basis as sentences, by heading."""
        words = self.inputs.future.recipe.in_words() if self.inputs else {}
        return (
            words
            if "Base table" in words
            else {"Mortality": self.result.attrs["mortality"]} | words
        )

    def to_excel(self, path: FilePath) -> None:
        """Write the valuation's workbook, with a sheet for each further table."""
        inputs = inputs_of(self.result)
        tables = {
            "Change": self._with_opening_row(),
            "Sensitivities": self.sensitivities,
            "Life expectancy": self.expectancies,
            "Other bases": self.bases,
            "Capital": self.capital and self.capital.to_frame().reset_index(),
        }
        further = {name: table for name, table in tables.items() if table is not None}
        about = [
            *(
                (heading, words)
                for heading, words in self.mortality.items()
                if heading != "Mortality"
            ),
            *(("Caution", words) for words in self.cautions),
            *(("Left out", words) for words in self.omissions),
        ]
        workbook.write(
            path, self.result, inputs.valuation.members, inputs.by_member, further, about
        )

    def _with_opening_row(self) -> pd.DataFrame | None:
        if self.change is None or self.previous is None:
            return None
        step = f"value on {self.previous.attrs['valued_at']}"
        opening = pd.DataFrame({"step": [step], "value": self.change.attrs["opening"]})
        return pd.concat([opening, self.change], ignore_index=True)[self.change.columns]

    @contextmanager
    def _optional(self, what: str) -> Iterator[None]:
        """Record why a table cannot be made, as when the mortality lacks the ages for it."""
        try:
            yield
        except DataError as error:
            self.omissions.append(f"The {what} are left out. {error}")

    def _compare_bases(self, inputs: Inputs, long_term_rate: Any) -> None:
        valuation = inputs.valuation
        age = int(np.clip(EXPECTANCY_AGE, valuation.ages.youngest, valuation.ages.oldest))
        years = valuation.date.year, valuation.date.year + YEARS_LATER
        bases = alternative_bases(inputs.future, long_term_rate, years, age)
        populations = _populations_of_members(inputs)
        self.expectancies = pd.concat(
            [
                _expectancies(basis, age, years, populations).assign(basis=name)
                for name, basis in bases.items()
            ],
            ignore_index=True,
        )[["basis", *populations, "age", "year", "median", "lower_95", "upper_95"]]
        values = [
            self.mean if name == OWN_BASIS else valuation.present_values(basis.surface).mean()
            for name, basis in bases.items()
        ]
        changes = np.array(values) - self.mean
        columns = {"value": values, "change": changes, "percent": 100 * changes / self.mean}
        self.bases = pd.DataFrame({"basis": list(bases), **columns})


def _of_this_book(sensitivities: pd.DataFrame, mean: float) -> pd.DataFrame:
    columns = {"assumption", "variation", "value", "change", "percent"}
    if not (columns <= set(sensitivities) and np.isclose(sensitivities["value"].iloc[0], mean)):
        raise ValueError("Those sensitivities are not this book's. Give bm.sensitivities(book).")
    return sensitivities


def _populations_of_members(inputs: Inputs) -> pd.DataFrame:
    """Return the labels of the mortality's populations that have members or their spouses."""
    labels = inputs.future.surface.domain.populations
    if not labels:
        return pd.DataFrame()
    everyone = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    return everyone[np.unique(inputs.valuation.book.populations)].to_frame(index=False)


def _expectancies(
    basis: Forecast, age: int, years: Sequence[int], populations: pd.DataFrame
) -> pd.DataFrame:
    """Summarise the cohort life expectancies of those who reach `age` in each of the years."""
    surface = basis.surface
    periods = [period_of(surface, year) for year in years]
    for period in periods:
        lifelines(surface, age, "cohort", year=period)  # This refuses a cohort that has no value.
    draws = basis.life_expectancy(age, "cohort").sel(year=periods).assign_coords(year=list(years))
    rows = summarize(draws.reset_coords(drop=True), [0.95]).assign(age=age)
    rows = rows.sort_values("year", kind="stable")
    return rows if populations.empty else populations.merge(rows)
