"""A scale of improvements in mortality: a published one, or a forecast's."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.assumptions import labelled
from bayesmort.actuarial.assumptions.convergence import Convergence
from bayesmort.actuarial.assumptions.long_term import FASTEST_IMPROVEMENT
from bayesmort.actuarial.assumptions.published import Published
from bayesmort.actuarial.exports import xtbml
from bayesmort.actuarial.exports.projection import sheets
from bayesmort.ages.human import LAST_AGE
from bayesmort.data.domain import Domain
from bayesmort.errors import DataError, check_count
from bayesmort.io import spreadsheets
from bayesmort.io.files import check_target
from bayesmort.io.text import FilePath

_SIGN = "Positive values are falls in q."
# A scale that has no years is written out from this one, where years are needed.
_FIRST_YEAR = 1900


class ImprovementScale(Published):
    """Yearly improvements of q by age, and optionally by year and sex.

    It is 0 at ages past its last, and has its first age's values below that. Its last year's
    values hold for all later years.

    Args:
        rates: A Series or a DataArray whose labels are named age, year and sex; or a DataFrame
            with those columns and `improvement`.
        by: The names of any further labels, such as "country".

    Attributes:
        rates: The improvements, as a DataArray.
        forecast: The forecast whose trend it is, or None for a published scale.
        convergence: The arguments of `converge`, if that made it; otherwise None.
        unconverged: The scale that `converge` started from, or None.
        remarks: The (heading, text) rows that its files pass on, such as a forecast's views.
    """

    forecast: Any = None
    convergence: Convergence | None = None
    unconverged: "ImprovementScale | None" = None
    remarks: Sequence[tuple[str, str]] = ()

    def __init__(self, rates: Any, name: str = "The scale", *, by: Sequence[str] = ()) -> None:
        if isinstance(rates, pd.DataFrame):
            rates = rates.rename(columns={"improvement": "q"})
        self.name = name
        self.rates = labelled.as_grid(rates, name, by).rename("improvement")
        if "birth_year" in self.rates.dims:
            raise DataError(f"{name} is by birth_year. Give a scale by year: birth_year + age.")
        labelled.refuse_gaps(self.rates.isnull(), name)
        if (invalid := abs(self.rates) >= 1).any():
            raise DataError(
                f"{name} has a change of 100% or more at {labelled.first_place(invalid)}. Give "
                "fractions, such as 0.01 for 1%."
            )
        typical = float(abs(self.rates).median())
        if self.rates.sizes["age"] >= labelled.FEWEST_AGES and typical > FASTEST_IMPROVEMENT:
            raise DataError(
                f"{name} changes q by about {typical:.0%} a year, as no scale does. Give yearly "
                "falls as fractions: 0.01 for 1%, and not 1 or the factor 0.99."
            )

    @classmethod
    def of_forecast(
        cls, rates: xr.DataArray, name: str, forecast: Any, remarks: Sequence[tuple[str, str]]
    ) -> "ImprovementScale":
        """Return the scale of a forecast's improvements (..., age, year), which need no checks."""
        scale = cls.__new__(cls)
        scale.rates = rates.rename("improvement")
        scale.name = name
        scale.forecast = forecast
        scale.remarks = remarks
        return scale

    @property
    def _values(self) -> xr.DataArray:
        return self.rates

    def at(self, ages: np.ndarray, years: np.ndarray) -> xr.DataArray:
        """Return the improvements (..., age, year) at any ages, in years from the scale's first."""
        rates = self.rates
        if "year" not in rates.dims:
            rates = rates.expand_dims(year=years[:1], axis=-1)
        return rates.reindex(year=years, method="ffill").reindex(
            age=ages, method="bfill", fill_value=0
        )

    def converge(
        self,
        year: int,
        long_term_rate: Any,
        method: str = "mp",
        *,
        period: Any = None,
        cohort_period: Any = None,
        midpoint: float = 0.5,
        addition: Any = 0,
    ) -> "ImprovementScale":
        """Return the scale up to `year`, followed by its convergence to a long-term rate.

        Args:
            long_term_rate: A number, which tapers from age 85 to nothing at 110; or a dictionary
                or Series by age, with straight lines between its ages.
            method: "mp" is Scale MP's, which averages a convergence at each age and one along each
                cohort. With "cmi", the cohorts' improvements converge to zero and the rest to the
                long-term rate. That is in the CMI's manner, and is not the CMI's model.
            period: The years of convergence at a fixed age, as a number or a dictionary by age.
                The default is 10 for "mp" and 20 for "cmi".
            cohort_period: The same along a cohort, by its age in `year`: 20 or 40 by default.
            midpoint: The share of the gap to the long-term rate that is left halfway.
            addition: An addition to the initial rates, given as `long_term_rate` is.
        """
        check_count("year", year, self.first_year, labelled.LAST_BASE_YEAR)
        terms = Convergence.of(
            year, long_term_rate, method, period, cohort_period, midpoint, addition
        )
        return self.converged_by(terms)

    def converged_by(self, terms: Convergence) -> "ImprovementScale":
        """Return the scale under the same terms as another's `convergence`."""
        first, last = self.rates["age"].values[[0, -1]]
        ages = np.arange(first, max(last, LAST_AGE) + 1)
        past = self.at(ages, np.arange(self.first_year, terms.year + 1))
        scale = copy(self)
        scale.rates = xr.concat([past, terms.later_rates(past)], "year").rename("improvement")
        scale.name = f"{self.name}, {terms}"
        scale.convergence = terms
        scale.unconverged = self
        return scale

    @property
    def first_year(self) -> int:
        """The first year that it improves."""
        return int(self._years[0])

    @property
    def _years(self) -> np.ndarray:
        return self.rates["year"].values if "year" in self.rates.dims else np.array([_FIRST_YEAR])

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each population, age and year, with its `improvement`."""
        rates = self.rates.expand_dims("sex") if self._is_of_one_sex else self.rates
        return rates.to_series().reset_index()

    @property
    def _is_of_one_sex(self) -> bool:
        return "sex" in self.rates.coords and self.rates["sex"].ndim == 0

    def to_csv(self, path: FilePath) -> None:
        """Write `to_frame`. `bm.ImprovementScale(pd.read_csv(path))` reads it back."""
        check_target(path)
        spreadsheets.write_csv(self.to_frame(), path)

    def to_excel(self, path: FilePath) -> None:
        """Write an xlsx workbook of the scale by age and year, with a sheet for each population."""
        check_target(path)
        rates, domain = self._on_a_grid()
        about = [
            ("Scale", self.name),
            ("Values", f"q(age, year) = q(age, year - 1) * (1 - value). {_SIGN}"),
            ("Later years", "They have the last year's values."),
        ]
        tables = sheets(domain, domain.years, rates.values)
        formats = dict.fromkeys(domain.years.tolist(), "0.00%")
        spreadsheets.write_workbook(tables, [*about, *self.remarks], path, formats=formats)

    def to_xtbml(self, path: FilePath, **population: Any) -> None:
        """Write one population's scale as XTbML. Labels such as `sex="male"` choose it."""
        target = check_target(path)
        rates, domain = self._on_a_grid()
        xtbml.check_population(domain, population)
        xtbml.write(rates, target, "improvement", population, self.name, _SIGN, self.remarks)

    def _on_a_grid(self) -> tuple[xr.DataArray, Domain]:
        rates = self.at(self.rates["age"].values, self._years)
        return rates, Domain.of_array(rates, np.ones(rates.sizes["age"]))
