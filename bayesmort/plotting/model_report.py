"""The interface through which each kind of model adds to its report."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Generic, NamedTuple, TypeVar

import xarray as xr

from bayesmort.data.mortality import MortalityData
from bayesmort.plotting.page import Element, Finding
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.terms.field import Field
from bayesmort.terms.smooth_age import SmoothAge
from bayesmort.terms.trends.drift import Drift

M = TypeVar("M")


class ReportInputs(NamedTuple):
    """The results and settings that a model's figures and sections are made from.

    Attributes:
        show: The labels of the populations to draw, by dimension.
        age: The age that the user chose for annuities.
        life_expectancy: Draws of period life expectancy at the youngest age,
            (chain, draw, ..., year). None if the data allow no life table.
    """

    fit: Fit
    future: Forecast
    show: Mapping[str, Any]
    age: int
    life_expectancy: xr.DataArray | None


class FieldCovariance(NamedTuple):
    """What is needed to compare a field's kernel with the covariance of the residuals.

    Attributes:
        process: The Gaussian process, which has the kernel.
        units: The scale of the residuals, in words.
        residuals: A function from a fit and some of its draws to the residuals from the trend,
            (chain, draw, ..., age, year), of the populations that those draws hold.
    """

    process: Field
    units: str
    residuals: Callable[[Fit, xr.Dataset], xr.DataArray]


@dataclass(frozen=True)
class ModelReport(Generic[M]):
    """What one kind of model adds to the report of its fit. This base class suits any model.

    Register a subclass with `@report_for.register(TheModel)`, and import its module in
    `reporting/model_reports.py`.
    """

    model: M

    # Whether the model takes the argument `likelihood=`.
    has_likelihood_option = False
    # Whether the model is meant for the fitted years' life table, which then leads the report.
    leads_with_life_table = False

    def to_show(self, fit: Fit) -> Fit:
        """Return the fit whose forecast the report shows."""
        return fit

    def findings(self, fit: Fit) -> Iterable[Finding]:
        """Return further lines for the verdict."""
        return ()

    def sections(self, inputs: ReportInputs) -> dict[str, Iterable[Element]]:
        """Return further sections by heading, which follow the forecast."""
        return {}

    def figures(self, inputs: ReportInputs) -> Iterable[Element]:
        """Return further figures and tables for the section on what the model found."""
        return ()

    def remedies(self) -> list[str]:
        """Return what to try if the model misses a pattern, as phrases to follow the word "Try"."""
        return ["bm.DynamicTrend()"]

    def prior_sources(self, fit: Fit) -> list[tuple[Any, MortalityData]]:
        """Return (model, data) for each model whose priors the report shows."""
        return [(self.model, fit.data)]

    def trend_fit(self, fit: Fit) -> Fit | None:
        """Return the fit to examine for shocks and breaks, or None if no trend was fitted."""
        return fit

    def trend_terms(self) -> Sequence[Any]:
        """Return the terms that describe the trend, if it is built from terms."""
        return ()

    def has_age_pattern_prior(self) -> bool:
        """Whether the trend's age pattern has the usual human pattern as its prior."""
        return any(isinstance(term, SmoothAge) for term in self.trend_terms())

    def has_long_run_prior(self) -> bool:
        """Whether the long-run fall of the rates has a prior that states a usual pace."""
        return any(isinstance(term, Drift) for term in self.trend_terms())

    def field(self) -> Field | None:
        """Return the model's `Field` term, if it has one."""
        return None

    def field_covariance(self) -> FieldCovariance | None:
        """Return what `plot.covariance` draws, if the residuals follow a Gaussian process."""
        return None


@singledispatch
def report_for(model: Any) -> ModelReport:
    """Return the `ModelReport` that is registered for the model's class."""
    return ModelReport(model)
