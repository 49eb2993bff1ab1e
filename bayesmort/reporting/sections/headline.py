"""Cautions for a headline that rests on an assumption, more than on the data.

The headline is the period life expectancy at the first age and at the report's age.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmort.actuarial.life_tables.tables import life_table
from bayesmort.actuarial.surfaces import closure
from bayesmort.actuarial.surfaces.single_ages import reading_of
from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.plotting.labels import in_brackets
from bayesmort.plotting.page import Finding, Level
from bayesmort.plotting.selection import positions
from bayesmort.reporting import reliance
from bayesmort.reporting.model_reports import report_for
from bayesmort.reporting.past_trend import SHORTEST_RECORD, median_rates
from bayesmort.reporting.study import Study
from bayesmort.words import counted

# With this standard deviation in years, the choice among human curves spans a year of life.
_LARGEST_PATTERN_EFFECT = 0.25
# The longest-lived countries spend about a quarter of their years from 65 in the usual group, 85+.
_LARGEST_OPEN_SHARE = 1 / 3
# In years of life. This is half a year a decade over the default horizon, in which a rich country
# is forecast to gain about six years.
_LARGEST_TREND_GAP = 2.5
# A gap counts only if the population's trend also lies outside this interval of the forecast.
_MIDDLE_HALF = 0.25, 0.75


class _Case(NamedTuple):
    """A check that failed for one population at one age: by how much, and in words."""

    size: float
    population: str
    fact: str


def findings(study: Study) -> Iterator[Finding]:
    if study.why_no_table:
        return
    data = study.fit.data
    if cases := list(_age_pattern_cases(study)):
        advice = (
            "Add years of data or older ages. Or fit a large population, and relate this one to it "
            "with bm.Relational."
        )
        yield _caution("The usual human age pattern stands in for missing data.", cases, advice)
    elif reason := closure.reliability_warning(data.ages, data.age_widths[-1]):
        yield Finding(Level.CAUTION, reason)
    yield from _open_group(study)
    yield from _long_run_fall(study)


def _age_pattern_cases(study: Study) -> Iterator[_Case]:
    model_report = report_for(study.fit.model)
    fit = model_report.trend_fit(study.fit) if model_report.has_age_pattern_prior() else None
    if fit is None or not reading_of(fit.surface).modelled:
        return
    model: Any = fit.model
    tables = life_table(median_rates(fit, fit.data.years[-1]))
    for labels, population in populations(fit.data):
        data = fit.data if model.joint else population
        name = in_brackets(population.deaths)
        for age in study.headline_ages:
            effect = reliance.age_pattern_effect(tables.sel(labels), age, data)
            if effect > _LARGEST_PATTERN_EFFECT:
                fact = (
                    f"{_extent(data)}. Had the prior been centred on another country's pattern, "
                    f"life expectancy at {age} would typically differ by {effect:.1f} years{name}."
                )
                yield _Case(effect, name, fact)


def _extent(data: MortalityData) -> str:
    """Say how many deaths the data have, and where they end if no open group takes the rest."""
    words = f"The data have {counted(float(data.deaths.sum()), 'death')}"
    end = data.ages[-1] + data.age_widths[-1]
    return words if np.isinf(end) else f"{words} and end at age {end - 1:.0f}"


def _open_group(study: Study) -> Iterator[Finding]:
    data = study.fit.data
    if np.isfinite(data.age_widths[-1]):
        return
    open_age = int(data.ages[-1])
    year = data.years[-1]
    # The share is largest at the older of the headline's ages.
    shares = reliance.open_group_share(
        life_table(median_rates(study.fit, year)), study.age, open_age
    )
    cases = []
    for share in (shares.isel(position) for position in positions(shares, ())):
        if share > _LARGEST_OPEN_SHARE:
            name = in_brackets(share)
            fact = (
                f"In {year}, {float(share):.0%} of the life expectancy at {study.age} is lived in "
                f"it{name}, and the data do not show how mortality rises within it."
            )
            cases.append(_Case(float(share), name, fact))
    if not cases:
        return
    advice = ["Use data whose open group starts at an older age."]
    if reading_of(study.future.surface).modelled:
        advice.append("The intervals include the uncertainty of the assumed rise.")
    else:
        advice.append(
            "The intervals leave out the uncertainty of the assumed rise. bm.DynamicTrend() "
            "includes it."
        )
    yield _caution(f"Much depends on the open age group {open_age}+.", cases, *advice)


def _long_run_fall(study: Study) -> Iterator[Finding]:
    # A user's own long-term rate replaces the prior's, and has a caution of its own.
    overridden = study.options.get("long_term_rate") is not None
    if overridden or not report_for(study.fit.model).has_long_run_prior():
        return
    opening = "The prior for the long-run fall of mortality decides the forecast."
    own_view = 'State your own view with long_term_rate=, or with priors={"pace": ...}.'
    if study.past_trend is None:
        years = study.fit.data.years
        span = f"only {years[0]}" if len(years) == 1 else f"only {years[0]} to {years[-1]}"
        fact = (
            f"{opening} The data cover {span}, and a trend needs a first and a last year that are "
            f"{SHORTEST_RECORD} years apart. The rates of the fitted years do not depend on this."
        )
        yield Finding(Level.CAUTION, fact, ("To forecast, add earlier years.", own_view))
    elif cases := list(_trend_cases(study, study.past_trend.expectancy)):
        yield _caution(opening, cases, 'The section "Forecast" compares the two.', own_view)


def _trend_cases(study: Study, past_trend: xr.DataArray) -> Iterator[_Case]:
    assert study.measures
    year = study.future.years[-1]
    for age, draws in zip(study.headline_ages, study.measures.period_expectancies(), strict=True):
        last = draws.sel(year=year)
        for position in positions(last, SAMPLE):
            paths = last.isel(position)
            continued = float(past_trend.sel(age=age, year=year).isel(position))
            median, low, high = np.quantile(paths.values, [0.5, *_MIDDLE_HALF])
            gap = abs(continued - median)
            if gap > _LARGEST_TREND_GAP and not low <= continued <= high:
                name = in_brackets(paths)
                fact = (
                    f"Life expectancy at {age} in {year} is forecast to be {median:.1f}, but the "
                    f"population's own past trend leads to {continued:.1f}{name}."
                )
                yield _Case(gap, name, fact)


def _caution(opening: str, cases: list[_Case], *advice: str) -> Finding:
    """Return a caution that states the largest case, and counts the other populations."""
    fact = f"{opening} {max(cases).fact}"
    if others := len({case.population for case in cases}) - 1:
        fact += f" This caution applies to {counted(others, 'other population')} too."
    return Finding(Level.CAUTION, fact, advice)
