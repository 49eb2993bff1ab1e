"""The forecast, and where its uncertainty comes from."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.actuarial import closure
from bayesmort.data.mortality import GRID, MortalityData, populations
from bayesmort.errors import JumpOffWarning
from bayesmort.evaluation.scores import years_lived
from bayesmort.reporting import plot
from bayesmort.reporting.fit_plots import rate_fans
from bayesmort.reporting.report.page import Block, Finding, Level, picture, table, text
from bayesmort.reporting.report.study import Study, with_fewer_draws
from bayesmort.results.draws import SAMPLE

_DRAWS, _FUTURES = 400, 5
_SOURCES = ("parameters", "future path", "sampling")


def findings(study: Study) -> Iterator[Finding]:
    data = study.fit.data
    if study.future.doubt:
        yield Finding(Level.CAUTION, study.future.doubt)
    if not study.why_no_table and (reason := closure.doubt(data.ages, data.age_widths[-1])):
        yield Finding(Level.CAUTION, reason)


def section(study: Study) -> Iterator[Block]:
    data, measures = study.fit.data, study.measures
    caption = "Death rates. The dashed line marks the last observed year."
    study.read()
    yield picture(rate_fans(study.rates.draws, data, **study.show), caption)
    if reason := study.why_no_table:
        yield text(f"The data {reason}, so there are no life expectancies or annuities.")
        return
    for draws in measures.period_expectancies():
        yield picture(plot.fan(study.shown(draws)), f"{draws.attrs['long_name']}.")
    caption = (
        "Life expectancy in years: medians with 95% intervals. A cohort has a value only if the "
        f"horizon sees it out. Closure of the table: {measures.expectancies[0].attrs['closure']}."
    )
    yield table(measures.digest(measures.expectancies, "e").reset_index(), caption)
    caption = f"The value of 1 a year for life, in advance, at {measures.interest:.2%} interest."
    yield table(measures.digest(measures.annuities, "annuity at ").reset_index(), caption)
    yield text(
        "Uncertainty has three sources. Parameters: what the data leave unknown, today's level "
        "included. The future path: changes that are yet to happen. Sampling: the chance in one "
        "year's deaths, in a population as large as the last observed one. The intervals above "
        "hold the first two. None allows for the model being wrong."
    )
    shares = uncertainty(study)
    shown = shares.assign(**{name: shares[name].map("{:.0%}".format) for name in _SOURCES})
    caption = (
        f"Each source's share of the variance of the years lived from age {_start(study)} to the "
        "end of the data's ages, by period. The shares are simulated, to within a few points."
    )
    yield table(shown, caption, "{:.2f}")


def uncertainty(study: Study) -> pd.DataFrame:
    """By the law of total variance, from several futures for each of some posterior draws."""
    fit, age = with_fewer_draws(study.fit, _DRAWS, _FUTURES), slice(_start(study), None)
    # With one seed for both, the deaths' noise would repeat the paths'.
    options: dict[str, Any] = {**study.options, "seed": study.seed + 1}
    # The study's own forecast has said so already.
    with warnings.catch_warnings(action="ignore", category=JumpOffWarning):
        future = fit.forecast(**options)
    years = np.unique([future.years[0], *future.years[9:10], future.years[-1]])
    latest = _latest(fit.data.sel(age=age))
    exposure = latest.exposure.isel(year=0, drop=True)
    expected = future._rates(years, latest.ages) * exposure
    counted = future.deaths(exposure.expand_dims(year=years, axis=-1), study.seed)
    tables = []
    for labels, part in populations(latest):
        smooth, noisy = (
            years_lived(deaths.sel(labels).fillna(0).transpose(*SAMPLE, *GRID).values, part)
            for deaths in (expected, counted)
        )
        tables.append(pd.DataFrame({**labels, "year": years, **_shares(smooth, noisy)}))
    return pd.concat(tables, ignore_index=True)


def _shares(smooth: np.ndarray, noisy: np.ndarray) -> dict[str, np.ndarray]:
    """From values (chain, draw, year), without and with the deaths' own noise."""
    grouped = smooth.reshape(-1, _FUTURES, smooth.shape[-1])
    path = grouped.var(1, ddof=1).mean(0)
    parameters = np.maximum(grouped.mean(1).var(0, ddof=1) - path / _FUTURES, 0)
    variances = np.stack([parameters, path, (noisy - smooth).var((0, 1))])
    total = variances.sum(0)
    shares = dict(zip(_SOURCES, variances / total, strict=True))
    return {"standard deviation (years)": np.sqrt(total), **shares}


def _start(study: Study) -> int:
    """The start of the age group that holds the report's age."""
    ages = study.fit.data.ages
    return int(ages[ages <= study.measures.age][-1])


def _latest(data: MortalityData) -> MortalityData:
    """One year that holds each cell's last observation, since records end at different times."""
    last = (data.observed * np.arange(1, len(data.years) + 1)).argmax("year")
    deaths, exposure = (
        values.isel(year=last).drop_vars("year").expand_dims(year=data.years[-1:])
        for values in (data.deaths, data.exposure)
    )
    return MortalityData(deaths, exposure, data.age_widths)
