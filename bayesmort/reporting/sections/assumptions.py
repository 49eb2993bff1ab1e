"""What the forecast assumes when the data end in a shock or contain a break in the trend."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import populations
from bayesmort.data.observations import Observations
from bayesmort.inference.shock_years import shock_probability
from bayesmort.plotting.labels import in_brackets, intervals
from bayesmort.plotting.page import Element, Finding, Level, table, text
from bayesmort.plotting.selection import with_fewer_draws
from bayesmort.reporting.model_reports import report_for
from bayesmort.reporting.study import Study
from bayesmort.results.fit import Fit
from bayesmort.terms.shocks.aftermath import Aftermath
from bayesmort.terms.trends.breaks import Breaks
from bayesmort.words import first_few

_NO_AFTERMATH = Aftermath(half_life=0)
_VIEWS = (Aftermath(), _NO_AFTERMATH, Aftermath(half_life=2), Aftermath(half_life=2, lasting=0.5))
_DRAWS = 1000
# The smallest probability of a shock, and the smallest scale of breaks, that are reported.
_LEAST_SHOCK_PROBABILITY = 0.1
_LEAST_BREAK_SCALE = 0.02


def findings(study: Study) -> Iterator[Finding]:
    fit = report_for(study.fit.model).trend_fit(study.fit)
    if fit is None:
        return
    if shocks := _last_year_shocks(fit):
        advice = "See the other views under Forecast, and state your own with aftermath=."
        assumed = _assumed_aftermath(study)
        yield Finding(
            Level.CAUTION,
            f"The data end in a shock: {_listed(shocks)}. The forecast assumes that {assumed}.",
            (advice,) if "shock" in study.fit.posterior else (),
        )
    if breaks := list(_breaks(fit)):
        if _breaks_terms(fit):
            treatment = "allows for steps and turns as large as those of the past"
        else:
            treatment = "does not widen its intervals for that, as bm.DynamicTrend() would"
        fact = f"The trend broke or stalled: {_listed(breaks)}. The forecast {treatment}."
        yield Finding(Level.CAUTION, fact)


def other_views(study: Study) -> Iterator[Element]:
    """Yield a table of life expectancy under several aftermaths of a shock in the last year."""
    if "shock" not in study.fit.posterior:
        return
    trend_fit = report_for(study.fit.model).trend_fit(study.fit)
    if trend_fit is None or not _last_year_shocks(trend_fit):
        return
    fit = with_fewer_draws(study.fit, _DRAWS)
    assumed = _assumed_aftermath(study)
    options = {name: value for name, value in study.options.items() if name != "aftermath"}
    rows = {}
    for view in dict.fromkeys([assumed, *_VIEWS]):
        # The report's main forecast has already given any warnings about jump-off and closure.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            future = fit.forecast(**options, aftermath=view)
            draws = study.select_shown(future.life_expectancy(study.first_age))
        years = np.unique([future.years[0], *future.years[2:3], future.years[-1]])
        dims = [str(dim) for dim in draws.dims if dim not in SAMPLE]
        name = str(view).capitalize()
        if view == assumed:
            name += " (this forecast)"
        rows[name] = intervals(draws.sel(year=years), dims)
    yield text("The data cannot tell how long the last year's excess will last.")
    caption = (
        f"Period life expectancy at {study.first_age} under each view of the shock: medians with "
        f"95% intervals, from at most {_DRAWS} of the draws."
    )
    yield table(pd.concat(rows, names=["view"]).unstack("year", sort=False).reset_index(), caption)


def _assumed_aftermath(study: Study) -> Aftermath:
    return study.options.get("aftermath") or study.fit.model.aftermath or _NO_AFTERMATH


def _last_year_shocks(fit: Fit) -> list[str]:
    """Return a phrase for each population whose last observed year may be a shock."""
    if "shock_probability" not in fit.idata["constant_data"]:
        return []
    phrases = []
    for labels, data in populations(fit.data):
        year = data.years[data.observed.any("age").values][-1]
        probabilities = _shock_probabilities(fit, labels, Observations.of(data))
        probability = probabilities[data.years == year].item()
        if probability >= _LEAST_SHOCK_PROBABILITY:
            phrases.append(f"{year}, with probability {probability:.2f}{in_brackets(data.deaths)}")
    return phrases


def _breaks(fit: Fit) -> Iterator[str]:
    """Describe the most unusual five years of each population whose trend stalled or broke."""
    terms = _breaks_terms(fit)
    names = [name for t in terms for name in (f"{t.name}_size", f"common_{t.name}_size")]
    all_sizes = fit.posterior[[name for name in names if name in fit.posterior]]
    term = next((one for one in terms if one.improvement is not None), Breaks())
    for labels, data in populations(fit.data):
        observations = Observations.of(data)
        sizes = all_sizes.sel({dim: at for dim, at in labels.items() if dim in all_sizes.dims})
        past = observations.where(_shock_probabilities(fit, labels, observations) <= 0.5)
        scale = max([term.further_scale(past), *(float(v.median()) for v in sizes.values())])
        if scale > _LEAST_BREAK_SCALE and len((trends := term.trends(past)).lags):
            i = np.abs(trends.lags).argmax()
            direction = "less" if trends.lags[i] > 0 else "more"
            yield (
                f"from {trends.starts[i]} to {trends.ends[i]} mortality improved by "
                f"{abs(trends.lags[i]):.1%} a year {direction} than is usual"
                f"{in_brackets(data.deaths)}"
            )


def _shock_probabilities(fit: Fit, labels: dict, observations: Observations) -> np.ndarray:
    """Return each year's probability of a shock, from the fit if it has them, else the data."""
    if "shock_probability" not in fit.idata["constant_data"]:
        return shock_probability(observations)
    fitted = fit.shock_probability
    return fitted.sel({dim: at for dim, at in labels.items() if dim in fitted.dims}).values


def _breaks_terms(fit: Fit) -> list[Breaks]:
    return [term for term in report_for(fit.model).trend_terms() if isinstance(term, Breaks)]


def _listed(items: list[str]) -> str:
    return "; ".join(first_few(items))
