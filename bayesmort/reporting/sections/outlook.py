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
from bayesmort.reporting.own_trend import OwnTrend
from bayesmort.reporting.sections import assumptions, headline, life_table
from bayesmort.reporting.study import Study
from bayesmort.reporting.uncertainty import SOURCES


def findings(study: Study) -> Iterator[Finding]:
    yield from assumptions.findings(study)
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
    caption = "Death rates. The dashed line marks the last observed year."
    yield picture(rates(study.future, **study.show), caption)
    caption = "The median yearly fall of the rates, fitted and then forecast."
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
    caption = (
        "Life expectancy in years: medians with 95% intervals. A cohort has a value only if the "
        "forecast covers the rest of its life. "
        f"{life_table.closure_sentence(study)}"
    )
    yield table(measures.digest(measures.expectancies, "e").reset_index(), caption)
    yield from assumptions.other_views(study)
    if study.own_trend:
        yield _against_own_trend(study, measures, study.own_trend)
    caption = f"The value of 1 a year for life, in advance, with interest at {measures.curve}."
    yield table(measures.digest(measures.annuities, "annuity at ").reset_index(), caption)
    yield from younger


def _expectancy_picture(study: Study, age: int, draws: xr.DataArray) -> Element:
    _, ax = style.panel(None)
    caption = f"{draws.attrs['long_name']}."
    if study.own_trend:
        continued = study.select_shown(study.own_trend.expectancy.sel(age=age))
        for i, (_, line) in enumerate(by_population(continued, ("year",))):
            ax.plot(line["year"], line, ":", color=style.colour(i), lw=1.8)
        ax.plot([], ":", color="0.25", lw=1.8, label="own past trend")
        caption += f" A dotted line is the population's own past trend: {study.own_trend}."
    return picture(fan(study.select_shown(draws), ax=ax), caption)


def _against_own_trend(study: Study, measures: Measures, own_trend: OwnTrend) -> Element:
    future = study.future.years
    years = np.unique([*future[9::20], future[-1]])
    dims = [*study.fit.data.population_dims, "year"]
    columns = {}
    for age, draws in zip(study.headline_ages, measures.period_expectancies(), strict=True):
        medians = {
            "forecast": draws.sel(year=years).median(SAMPLE),
            "own trend": own_trend.expectancy.sel(age=age, year=years),
        }
        for name, values in medians.items():
            columns[f"e{age} {name}"] = values.transpose(*dims).to_series()
    caption = (
        "Period life expectancy: the forecast's median, and the value under the population's own "
        f"past trend. That means that {own_trend}. The forecast instead returns to a long-run fall "
        "that is partly set by its prior. With few deaths, the fitted rates follow that prior too."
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
        f"Each source's share of the variance of the years lived from age {study.first_age} to the "
        "end of the data's ages, by period. The shares are simulated, to within a few points."
    )
    yield table(shown, caption, "{:.2f}")
