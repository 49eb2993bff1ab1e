"""What the forecast assumes when the data end in a shock."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.life_tables.tables import life_table
from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import populations
from bayesmort.plotting.labels import in_brackets, intervals
from bayesmort.plotting.page import Element, Finding, Level, table, text
from bayesmort.plotting.selection import of_population, with_fewer_draws
from bayesmort.reporting.excess import Excess, observed_years
from bayesmort.reporting.model_reports import report_for
from bayesmort.reporting.study import Study
from bayesmort.results.fit import Fit
from bayesmort.terms.shocks.aftermath import Aftermath
from bayesmort.terms.shocks.shock import LAST_ESTIMATED
from bayesmort.words import counted

_NO_AFTERMATH = Aftermath(half_life=0)
_VIEWS = (_NO_AFTERMATH, Aftermath(), Aftermath(lasting=1))
_DRAWS = 500
# The views have diverged by then, so a longer forecast would add only cost.
_PERIODS = 10
# An excess of this share that lasts takes about 0.15 years off the life expectancy at 65.
_LEAST_EXCESS = 0.02
# An excess within this many Poisson standard deviations may be chance.
_CHANCE = 2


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
    if fit is not None and (excesses := _material_excesses(study, fit)):
        yield _caution(study, fit, excesses)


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
    yield text(
        "Deaths in the last year differed from their trend, and the data say little about how long "
        "that excess or deficit will remain."
    )
    caption = (
        f"Period life expectancy at {study.age} under each view of that excess: medians with 95% "
        f"intervals. All views use the same random numbers and at most {_DRAWS} of the draws, so "
        "the figures can differ a little from those of the table above."
    )
    yield table(pd.concat(rows, names=["view"]).unstack("year", sort=False).reset_index(), caption)


def _caution(study: Study, fit: Fit, excesses: list[_LastExcess]) -> Finding:
    """Return a caution that states the largest excess, and counts the other populations."""
    largest = max(excesses, key=lambda one: abs(float(one.share.median())))
    whose = "" if fit is study.fit else "the reference's "
    fact = (
        "The forecast depends on what becomes of the excess mortality of the last year. Against "
        f"{whose}expected deaths, that excess is {largest}."
    )
    if others := len(excesses) - 1:
        fact += f" It matters in {counted(others, 'other population')} too."
    view = _assumed_aftermath(study)
    fact += f" The forecast assumes that {_in_words(view, fit)}."
    if _uses_persistence(view, fit):
        persistence = of_population(fit.posterior["shock_persistence"], largest.labels)
        fact += (
            " On average {:.0%} of it ({:.0%} to {:.0%}) remains from one year to the next."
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
