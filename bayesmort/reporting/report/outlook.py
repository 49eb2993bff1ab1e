"""The forecast, and where its uncertainty comes from."""

from collections.abc import Iterator

from bayesmort import plot
from bayesmort.actuarial import closure
from bayesmort.plotting.page import Block, Finding, Level, picture, table, text
from bayesmort.reporting.fit_plots import rate_fans
from bayesmort.reporting.measures import Measures
from bayesmort.reporting.report import assumptions
from bayesmort.reporting.study import Study
from bayesmort.reporting.uncertainty import SOURCES


def findings(study: Study) -> Iterator[Finding]:
    data = study.fit.data
    yield from assumptions.findings(study)
    if study.future.views:
        words = f"This forecast is under your own view: {'; '.join(study.future.views)}."
        yield Finding(Level.CAUTION, words)
    if study.future.doubt:
        yield Finding(Level.CAUTION, study.future.doubt)
    if not study.why_no_table and (reason := closure.doubt(data.ages, data.age_widths[-1])):
        yield Finding(Level.CAUTION, reason)


def section(study: Study) -> Iterator[Block]:
    measures = None if study.why_no_table else study.measures
    if measures:
        yield from _headlines(study, measures)
    caption = "Death rates. The dashed line marks the last observed year."
    yield picture(rate_fans(study.rates.draws, study.fit.data, **study.show), caption)
    caption = "The median yearly fall of the rates, fitted and then forecast."
    yield picture(plot.improvement(study.future, **study.show), caption)
    if measures:
        yield from _uncertainty(study)
    else:
        yield text(
            f"The data {study.why_no_table}, so there are no life expectancies or annuities."
        )


def _headlines(study: Study, measures: Measures) -> Iterator[Block]:
    *younger, main = (
        picture(plot.fan(study.shown(draws)), f"{draws.attrs['long_name']}.")
        for draws in measures.period_expectancies()
    )
    yield main
    caption = (
        "Life expectancy in years: medians with 95% intervals. A cohort has a value only if the "
        f"horizon sees it out. Closure of the table: {measures.expectancies[0].attrs['closure']}."
    )
    yield table(measures.digest(measures.expectancies, "e").reset_index(), caption)
    caption = f"The value of 1 a year for life, in advance, with interest at {measures.curve}."
    yield table(measures.digest(measures.annuities, "annuity at ").reset_index(), caption)
    yield from younger


def _uncertainty(study: Study) -> Iterator[Block]:
    yield from assumptions.views(study)
    yield text(
        "Uncertainty has three sources. Parameters: what the data leave unknown, today's level "
        "included. The future path: changes that are yet to happen. Sampling: the chance in one "
        "year's deaths, in a population as large as the last observed one. The intervals above "
        "hold the first two. None allows for the model being wrong."
    )
    shares = study.uncertainty
    shown = shares.assign(**{name: shares[name].map("{:.0%}".format) for name in SOURCES})
    caption = (
        f"Each source's share of the variance of the years lived from age {study.first_age} to the "
        "end of the data's ages, by period. The shares are simulated, to within a few points."
    )
    yield table(shown, caption, "{:.2f}")
