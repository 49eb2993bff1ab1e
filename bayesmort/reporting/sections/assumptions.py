"""What the forecast assumes when the data end in a shock or contain a break in the trend."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.tables import life_table
from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import populations
from bayesmort.data.observations import Observations
from bayesmort.inference.shock_years import shock_probability
from bayesmort.plotting.labels import in_brackets, intervals
from bayesmort.plotting.page import Element, Finding, Level, table, text
from bayesmort.plotting.selection import with_fewer_draws
from bayesmort.reporting.excess import Excess, observed_years
from bayesmort.reporting.model_reports import report_for
from bayesmort.reporting.study import Study
from bayesmort.results.excess import pandemic_in_trend
from bayesmort.results.fit import Fit
from bayesmort.terms.shocks.aftermath import Aftermath
from bayesmort.terms.shocks.shock import FADED, LAST_ESTIMATED, in_pandemic
from bayesmort.terms.trends.breaks import Breaks
from bayesmort.words import counted, first_few

_NO_AFTERMATH = Aftermath(half_life=0)
_VIEWS = (_NO_AFTERMATH, Aftermath(), Aftermath(lasting=1))
_DRAWS = 500
# The views have diverged by then, so a longer forecast would add only cost.
_PERIODS = 10
# An excess of this share that lasts takes about 0.15 years off the life expectancy at 65.
_LEAST_EXCESS = 0.02
# An excess within this many Poisson standard deviations may be chance.
_CHANCE = 2
_LEAST_BREAK_SCALE = 0.02


class _LastExcess(NamedTuple):
    """Draws of a population's excess in its last observed year, as a share of the expected."""

    labels: dict
    year: int
    share: xr.DataArray

    def __str__(self) -> str:
        median, low, high = np.quantile(self.share, [0.5, 0.025, 0.975])
        return (
            f"{median:+.1%} in {self.year}{in_brackets(self.share)}, with a 95% interval of "
            f"{low:+.1%} to {high:+.1%}"
        )


def findings(study: Study) -> Iterator[Finding]:
    fit = report_for(study.fit.model).trend_fit(study.fit)
    if fit is None:
        return
    if left := _material_excesses(study, fit):
        yield _aftermath_caution(study, fit, left)
    if breaks := list(_breaks(fit)):
        if _breaks_terms(fit):
            treatment = "allows for steps and turns as large as those of the past"
        else:
            treatment = "does not widen its intervals for that, as bm.DynamicTrend() would"
        fact = f"The trend broke or stalled: {_listed(breaks)}. The forecast {treatment}."
        yield Finding(Level.CAUTION, fact)


def other_views(study: Study) -> Iterator[Element]:
    """Yield a table of life expectancy under several views of the last year's excess."""
    trend_fit = report_for(study.fit.model).trend_fit(study.fit)
    if trend_fit is None or not _takes_views(study) or not _material_excesses(study, trend_fit):
        return
    fit = with_fewer_draws(study.fit, _DRAWS)
    assumed = _assumed_aftermath(study)
    future_years = study.future.years[:_PERIODS]
    years = np.unique([future_years[0], *future_years[2:3], future_years[-1]])
    rows = {}
    for view in dict.fromkeys([assumed, *_VIEWS]):
        options = {**study.options, "horizon": len(future_years), "aftermath": view}
        # The report's main forecast has already given any warnings about jump-off and closure.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            rates = study.select_shown(fit.forecast(**options).single_age_rates(years))
            draws = life_table(rates)["ex"].sel(age=study.age, drop=True)
        name = _in_words(view, trend_fit).capitalize()
        if view == assumed:
            name += " (this forecast)"
        rows[name] = intervals(draws, [str(dim) for dim in draws.dims if dim not in SAMPLE])
    yield text("The data say little about how long the last year's excess will last.")
    caption = (
        f"Period life expectancy at {study.age} under each view of that excess: medians with 95% "
        f"intervals. The views share their random numbers, and use at most {_DRAWS} of the draws, "
        "so they can differ a little from the table above."
    )
    yield table(pd.concat(rows, names=["view"]).unstack("year", sort=False).reset_index(), caption)


def _aftermath_caution(study: Study, fit: Fit, left: list[_LastExcess]) -> Finding:
    """Return a caution that states the largest excess, and counts the other populations."""
    largest = max(left, key=lambda one: abs(float(one.share.median())))
    whose = "" if fit is study.fit else "the reference's "
    fact = (
        "The forecast depends on what becomes of the excess mortality of the last year. Against "
        f"{whose}expected deaths, that excess is {largest}."
    )
    if others := len(left) - 1:
        fact += f" It matters in {counted(others, 'other population')} too."
    view = _assumed_aftermath(study)
    fact += f" The forecast assumes that {_in_words(view, fit)}."
    if _uses_persistence(view, fit):
        persistence = _of_population(fit.posterior["shock_persistence"], largest.labels)
        fact += (
            " Each year keeps {:.0%} of it ({:.0%} to {:.0%}), and adds a random surprise."
        ).format(*np.quantile(persistence, [0.5, 0.025, 0.975]))
    if not _takes_views(study):
        return Finding(Level.CAUTION, fact, ("To try other views, fit bm.DynamicTrend().",))
    advice = [
        "State your own view with aftermath=bm.Aftermath(...), or with --shock-half-life and "
        "--shock-lasting."
    ]
    if not study.why_no_table:
        advice.insert(0, 'The section "Forecast" gives life expectancy under other views.')
    return Finding(Level.CAUTION, fact, tuple(advice))


def _material_excesses(study: Study, fit: Fit) -> list[_LastExcess]:
    """Return the last year's excess of each population in which it is large and beyond chance."""
    excess = study.excess if fit is study.fit else Excess.of(fit)
    if excess is None:
        return []
    shares = excess.share("ages")
    expected = excess.expected.sum("ages").mean(SAMPLE)
    found = []
    for labels, data in populations(fit.data):
        year = observed_years(data)[-1]
        if year in shares["year"]:
            cell = labels | {"year": year}
            share = shares.sel(cell).drop_vars("year")
            least = max(_LEAST_EXCESS, _CHANCE / np.sqrt(float(expected.sel(cell))))
            if abs(share.median()) >= least:
                found.append(_LastExcess(labels, year, share))
    return found


def _takes_views(study: Study) -> bool:
    """Whether a forecast can continue a shock. A model that only leaves its years out cannot."""
    return "shock" in study.fit.posterior


def _assumed_aftermath(study: Study) -> Aftermath:
    return study.options.get("aftermath") or study.fit.model.aftermath or _NO_AFTERMATH


def _uses_persistence(view: Aftermath, fit: Fit) -> bool:
    """Whether the view lets the excess fade with the persistence that the fit estimated."""
    estimated = "shock_persistence" in fit.posterior and fit.data.years[-1] <= LAST_ESTIMATED
    return estimated and view.half_life is None and view.lasting < 1


def _in_words(view: Aftermath, fit: Fit) -> str:
    if not _uses_persistence(view, fit):
        return str(view)
    if view.lasting:
        return f"{view.lasting:.0%} of the excess stays for ever, and the rest fades as estimated"
    return "the excess fades at the estimated rate"


def _of_population(values: xr.DataArray, labels: dict) -> xr.DataArray:
    """Select one population's values, along those of its dimensions that the values have."""
    return values.sel({dim: at for dim, at in labels.items() if dim in values.dims})


def _breaks(fit: Fit) -> Iterator[str]:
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
        fitted = [float(_of_population(size, labels).median()) for size in sizes]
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
    return _of_population(fit.shock_probability, labels).values


def _breaks_terms(fit: Fit) -> list[Breaks]:
    return [term for term in report_for(fit.model).trend_terms() if isinstance(term, Breaks)]


def _listed(items: list[str]) -> str:
    return "; ".join(first_few(items))
