"""The caution for a model that takes the years of COVID-19 for its trend."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesmort.data.mortality import MortalityData
from bayesmort.models import shock_option
from bayesmort.plotting.page import Finding, Level
from bayesmort.reporting.excess import observed_years
from bayesmort.reporting.model_reports import report_for
from bayesmort.results.excess import pandemic_in_trend
from bayesmort.results.fit import Fit
from bayesmort.words import listed


def findings(fit: Fit) -> Iterator[Finding]:
    """Yield the caution for a fit's main result, unless that is the fitted years' life table."""
    if not report_for(fit.model).leads_with_life_table:
        yield from forecast_findings(fit)


def forecast_findings(fit: Fit) -> Iterator[Finding]:
    """Yield the caution for a fit's forecast. A standard table has no trend, and gets none."""
    if trend := report_for(fit.model).trend_fit(fit):
        yield from _caution(fit.model, trend.data, trend.shock_years)


def model_findings(model: Any, data: MortalityData) -> Iterator[Finding]:
    """Yield the caution that a model would get on these data, where no posterior is at hand."""
    shocks = shock_option.restricted_to(trend_model(model).shocks, data.years)
    shocked = (shock_option.probability(shocks, data) > 0).any(data.population_dims)
    yield from _caution(model, data, data.years[shocked.values])


def trend_model(model: Any) -> Any:
    """Return the model that takes `shocks=`: the reference's, if the model follows a reference."""
    return getattr(model, "reference_model", model)


def _caution(model: Any, data: MortalityData, shock_years: np.ndarray) -> Iterator[Finding]:
    observed = observed_years(data)
    in_trend = np.intersect1d(pandemic_in_trend(data, shock_years), observed)
    if not len(in_trend):
        return
    years = np.union1d(shock_years, in_trend).astype(int).tolist()
    flag = f"--shocks {','.join(map(str, years))}"
    if trend_model(model) is model:
        subject = "The model"
        advice = [
            f"Give the model shocks={years}, or {flag} on the command line. Or use "
            "bm.DynamicTrend(), which estimates the excess."
        ]
    else:
        subject = "The reference's model"
        advice = [
            f"Give the model in common= the option shocks={years}, or make it bm.DynamicTrend(). "
            f"If the reference is a saved fit, fit it again with that option, or with {flag}."
        ]
    fact = (
        f"{subject} takes the COVID-19 pandemic in {listed(in_trend)} for a part of its trend, so "
        "its forecast treats the excess deaths as a lasting change."
    )
    if np.isin(observed, years).all():
        advice.insert(0, "First add years from before the pandemic.")
    yield Finding(Level.CAUTION, fact, tuple(advice))
