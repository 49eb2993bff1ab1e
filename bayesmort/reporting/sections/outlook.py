"""The section on the forecast, and on where its uncertainty comes from."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.plotting import style
from bayesmort.plotting.page import Element, Finding, Level, picture, table, text
from bayesmort.plotting.selection import by_population
from bayesmort.reporting import pandemic
from bayesmort.reporting.figures.fit import fan, rates
from bayesmort.reporting.figures.improvement import improvement
from bayesmort.reporting.measures import Measures
from bayesmort.reporting.past_trend import PastTrend
from bayesmort.reporting.sections import aftermath, breaks, headline, life_table
from bayesmort.reporting.study import Study
from bayesmort.reporting.uncertainty import SOURCES


def findings(study: Study) -> Iterator[Finding]:
    yield from aftermath.findings(study)
    yield from breaks.findings(study.fit)
    if study.future.views:
        words = f"This forecast is under your own view: {'; '.join(study.future.views)}."
        yield Finding(Level.CAUTION, words)
    if study.future.doubt:
        yield Finding(Level.CAUTION, study.future.doubt)
    yield from headline.findings(study)


def section(study: Study) -> Iterator[Element]:
    for caution in pandemic.forecast_findings(study.fit):
        yield text(str(caution))
    measures = None if study.why_no_table else study.measures
    if measures:
        yield from _headlines(study, measures)
    caption = "Death rates at a few ages. The dashed line marks the last observed year."
    yield picture(rates(study.future, **study.show), caption)
    caption = (
        "The yearly improvement in death rates, smoothed. It is fitted up to the dashed line, and "
        "forecast after it. Blue means that rates fall, and red that they rise."
    )
    yield picture(improvement(study.future, **study.show), caption)
    if measures:
        yield from _uncertainty(study)
    else:
        yield text(
            f"The data {study.why_no_table}, so there are no life expectancies or annuities."
        )


def _headlines(study: Study, measures: Measures) -> Iterator[Element]:
    *younger, main = (
        _expectancy_picture(study, age, draws)
        for age, draws in zip(study.headline_ages, measures.period_expectancies(), strict=True)
    )
    yield main
    yield text(
        "A period value uses the death rates of one calendar year. A cohort value follows people "
        "who reach the age in that year, and so includes later improvements. It is given only "
        "where the forecast covers the rest of their lives."
    )
    caption = (
        f"Life expectancy in years, where e{study.age} is that at age {study.age}: medians with "
        "95% intervals. "
        f"{life_table.closure_sentence(study)}"
    )
    yield table(measures.table(measures.expectancies, "e").reset_index(), caption)
    yield from aftermath.other_views(study)
    if study.past_trend:
        yield _against_past_trend(study, measures, study.past_trend)
    caption = (
        f"The value of 1 a year for life, paid in advance, with interest at {measures.curve}: "
        "medians with 95% intervals."
    )
    yield table(measures.table(measures.annuities, "annuity at ").reset_index(), caption)
    yield from younger


def _expectancy_picture(study: Study, age: int, draws: xr.DataArray) -> Element:
    _, ax = style.panel(None)
    caption = f"{draws.attrs['long_name']}: the median, with 50%, 80% and 95% intervals."
    if study.past_trend:
        continued = study.select_shown(study.past_trend.expectancy.sel(age=age))
        for i, (_, line) in enumerate(by_population(continued, ("year",))):
            ax.plot(line["year"], line, ":", color=style.colour(i), lw=1.8)
        ax.plot([], ":", color="0.25", lw=1.8, label="past trend continued")
        caption += f" A dotted line continues the population's past trend: {study.past_trend}."
    return picture(fan(study.select_shown(draws), ax=ax), caption)


def _against_past_trend(study: Study, measures: Measures, past_trend: PastTrend) -> Element:
    future = study.future.years
    years = np.unique([*future[9::20], future[-1]])
    dims = [*study.fit.data.population_dims, "year"]
    columns = {}
    for age, draws in zip(study.headline_ages, measures.period_expectancies(), strict=True):
        medians = {
            "forecast": draws.sel(year=years).median(SAMPLE),
            "past trend": past_trend.expectancy.sel(age=age, year=years),
        }
        for name, values in medians.items():
            columns[f"e{age} {name}"] = values.transpose(*dims).to_series()
    caption = (
        "Period life expectancy: the forecast's median, beside the dotted line that continues the "
        "population's past trend. The two can differ because the forecast returns to a long-run "
        "rate of improvement, which is partly set by its prior. If there are few deaths, the past "
        "trend depends on that prior too."
    )
    return table(pd.DataFrame(columns).reset_index(), caption, "{:.2f}")


def _uncertainty(study: Study) -> Iterator[Element]:
    yield text(
        "Uncertainty has three sources. The parameters, including today's level, are estimated "
        "from limited data. The future path consists of changes that are yet to happen. Sampling "
        "is the randomness of one year's deaths, in a population as large as the last observed "
        "one. The intervals above include the first two. None allows for the model being wrong."
    )
    shares = study.uncertainty
    shown = shares.assign(**{name: shares[name].map("{:.0%}".format) for name in SOURCES})
    caption = (
        f"The standard deviation of period life expectancy at {study.first_age}, counted up to the "
        "end of the data's ages, and each source's share of its variance. The shares are "
        "simulated, and are accurate to a few percentage points."
    )
    yield table(shown, caption, "{:.2f}")
