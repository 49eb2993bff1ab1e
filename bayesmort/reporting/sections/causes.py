"""The section on causes of death."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from bayesmort.actuarial.life_tables.decomposition import decompose
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.causes.jumps import reclassification_warnings
from bayesmort.plotting.labels import intervals
from bayesmort.plotting.page import Element, Finding, Level, picture, table, text
from bayesmort.reporting.figures.causes import cause_shares, decomposition
from bayesmort.reporting.study import Study
from bayesmort.words import listed


def findings(study: Study) -> Iterator[Finding]:
    if study.fit.data.causes:
        for message in reclassification_warnings(study.fit.data.to_dataset()):
            yield Finding(Level.CAUTION, message)


def section(study: Study) -> Iterator[Element]:
    data = study.fit.data
    words = (
        "In every simulated future, the causes add up to the forecast of all causes. The other "
        "sections, and their checks, are about all causes together."
    )
    if data.reclassified:
        words += (
            f" The classification changed in {listed(data.reclassified)}, and the forecast uses "
            "the latest one."
        )
    yield text(words)
    caption = (
        "Each cause's share of the deaths in each year's life table, at the ages of the data. "
        "Unlike shares of the actual deaths, these do not change as the population grows older."
    )
    yield picture(cause_shares(study.future, **study.show), caption)
    if not study.why_no_table:
        yield from _life_expectancy(study)


def _life_expectancy(study: Study) -> Iterator[Element]:
    future = study.future
    age = study.headline_ages[0]
    now = future.surface.last_past_year
    end = int(future.years[-1])
    present, final = (
        future.single_age_rates(year, by_cause=True).squeeze("year") for year in (now, end)
    )
    change = decompose(present, final, age)
    yield _probabilities(study, age, (now, end))
    yield _effects(study, age, (now, end), change)
    caption = (
        f"Where the change in period life expectancy at {age} comes from, between {now} and {end}. "
        "Bars are means, and each age's total has its 95% interval."
    )
    yield picture(decomposition(study.select_shown(change)), caption)
    if {"female", "male"} <= set(study.show.get("sex", ())):
        shown = study.select_shown(present)
        gap = decompose(shown.sel(sex="male"), shown.sel(sex="female"), age)
        caption = (
            f"Where the gap between women's and men's period life expectancy at {age} comes from, "
            f"in {now}."
        )
        yield picture(decomposition(gap), caption)


def _probabilities(study: Study, age: int, years: tuple[int, int]) -> Element:
    columns = {str(year): study.future.cause_probabilities(year) for year in years}
    caption = f"The probability of dying of each cause, in the period life table from age {age}."
    return _table(study, columns, caption, ".1%")


def _effects(study: Study, age: int, years: tuple[int, int], change: xr.DataArray) -> Element:
    future = study.future
    causes = study.fit.data.causes
    now, end = years
    as_forecast, *removed = (
        one.life_table(end)["ex"].sel(age=age, drop=True)
        for one in (future, *map(future.without, causes))
    )
    columns = {
        f"contribution, {now} to {end}": change.sum("age"),
        f"gain without it, {end}": xr.concat(removed, pd.Index(causes, name=CAUSE)) - as_forecast,
    }
    caption = (
        f"Each cause's effect on period life expectancy at {age}, in years: its contribution to "
        "the forecast change, and the gain if it were removed while the others kept their rates."
    )
    return _table(study, columns, caption, "z.2f")


def _table(study: Study, columns: dict[str, xr.DataArray], caption: str, numbers: str) -> Element:
    dims = [*study.fit.data.population_dims, CAUSE]
    ordered = {name: draws.transpose(..., *dims) for name, draws in columns.items()}
    rows = pd.DataFrame({name: intervals(v, dims, numbers, " to ") for name, v in ordered.items()})
    paths = study.future.surface.n_draws
    return table(rows.reset_index(), f"{caption} Medians with 95% intervals, from {paths} paths.")
