"""The section on the forecast, and on where its uncertainty comes from."""

from collections.abc import Iterator

from bayesmort.actuarial import closure
from bayesmort.plotting.page import Element, Finding, Level, picture, table, text
from bayesmort.reporting.figures.fit import fan, rates
from bayesmort.reporting.figures.improvement import improvement
from bayesmort.reporting.measures import Measures
from bayesmort.reporting.sections import assumptions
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
    if not study.why_no_table and (
        reason := closure.reliability_warning(data.ages, data.age_widths[-1])
    ):
        yield Finding(Level.CAUTION, reason)


def section(study: Study) -> Iterator[Element]:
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
        picture(fan(study.select_shown(draws)), f"{draws.attrs['long_name']}.")
        for draws in measures.period_expectancies()
    )
    yield main
    caption = (
        "Life expectancy in years: medians with 95% intervals. A cohort has a value only if the "
        "forecast covers the rest of its life. Single ages to 120: "
        f"{measures.expectancies[0].attrs['closure']}."
    )
    yield table(measures.digest(measures.expectancies, "e").reset_index(), caption)
    caption = f"The value of 1 a year for life, in advance, with interest at {measures.curve}."
    yield table(measures.digest(measures.annuities, "annuity at ").reset_index(), caption)
    yield from younger


def _uncertainty(study: Study) -> Iterator[Element]:
    yield from assumptions.other_views(study)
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
