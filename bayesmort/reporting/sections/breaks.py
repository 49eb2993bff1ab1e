"""The caution for a trend that has broken or stalled."""

from collections.abc import Iterator

import numpy as np

from bayesmort.data.mortality import populations
from bayesmort.data.observations import Observations
from bayesmort.inference.shock_years import shock_probability
from bayesmort.plotting.labels import in_brackets
from bayesmort.plotting.page import Finding, Level
from bayesmort.plotting.selection import of_population
from bayesmort.reporting.model_reports import report_for
from bayesmort.results.excess import pandemic_in_trend
from bayesmort.results.fit import Fit
from bayesmort.terms.shocks.shock import FADED, in_pandemic
from bayesmort.terms.trends.breaks import Breaks
from bayesmort.words import first_few

_LEAST_BREAK_SCALE = 0.02


def findings(fit: Fit) -> Iterator[Finding]:
    trend_fit = report_for(fit.model).trend_fit(fit)
    if trend_fit is None or not (breaks := list(_descriptions(trend_fit))):
        return
    if _breaks_terms(trend_fit):
        treatment = "allows for steps and turns as large as those of the past"
    else:
        treatment = "does not widen its intervals for that, as bm.DynamicTrend() would"
    fact = f"The trend broke or stalled: {'; '.join(first_few(breaks))}. The forecast {treatment}."
    yield Finding(Level.CAUTION, fact)


def _descriptions(fit: Fit) -> Iterator[str]:
    """Describe the most unusual five years of each population whose trend stalled or broke."""
    terms = _breaks_terms(fit)
    names = [name for t in terms for name in (f"{t.name}_size", f"common_{t.name}_size")]
    sizes = [fit.posterior[name] for name in names if name in fit.posterior]
    if len(pandemic_in_trend(fit.data, fit.shock_years)):
        sizes = []  # They were learnt from the pandemic, which has a caution of its own.
    term = next((one for one in terms if one.improvement is not None), Breaks())
    for labels, data in populations(fit.data):
        observations = Observations.of(data)
        pandemic = in_pandemic(observations.years, FADED)
        past = observations.where(~pandemic)
        past = past.where(_shock_probabilities(fit, labels, past) <= 0.5)
        fitted = [float(of_population(size, labels).median()) for size in sizes]
        scale = max([term.further_scale(past), *fitted])
        if scale > _LEAST_BREAK_SCALE and len((trends := term.trends(past)).shortfalls):
            i = np.abs(trends.shortfalls).argmax()
            direction = "less" if trends.shortfalls[i] > 0 else "more"
            yield (
                f"from {trends.starts[i]} to {trends.ends[i]} mortality improved by "
                f"{abs(trends.shortfalls[i]):.1%} a year {direction} than is usual"
                f"{in_brackets(data.deaths)}"
            )


def _shock_probabilities(fit: Fit, labels: dict, observations: Observations) -> np.ndarray:
    """Return each year's probability of a shock, from the fit if it has them, else the data."""
    if "shock_probability" not in fit.idata["constant_data"]:
        return shock_probability(observations)
    return of_population(fit.shock_probability, labels).values


def _breaks_terms(fit: Fit) -> list[Breaks]:
    return [term for term in report_for(fit.model).trend_terms() if isinstance(term, Breaks)]
