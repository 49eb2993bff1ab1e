"""Signs that numbers which were read correctly are not what a model needs.

docs/data-checks.md describes the checks, which are in `checks`.
"""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from bayesmort.data.causes.counts import CAUSE, SELECTED
from bayesmort.data.cells import alike
from bayesmort.data.checks import gaps, units
from bayesmort.data.checks.population import Counts, by_population
from bayesmort.words import listed


def count_warnings(deaths: xr.DataArray, exposure: xr.DataArray) -> Iterator[str]:
    """Yield a warning for each kind of implausible count, in lower case to follow a colon."""
    # A wrong unit fails several checks, and only the first of them names the cause.
    of_units: tuple[Callable[[Counts], str | None], ...]
    of_units = (
        units.rates_as_deaths,
        units.too_high,
        units.scaled_rates_as_deaths,
        units.too_scattered,
        units.too_low,
        gaps.zeros,
    )
    if SELECTED in deaths.coords:
        # The deaths from some of the causes may be as few as any wrong unit would make them.
        of_units = (units.too_high,)
    if CAUSE in deaths.dims:
        deaths = deaths.sum(CAUSE, skipna=False)
    if CAUSE in exposure.dims:
        exposure = exposure.reduce(np.fmax.reduce, CAUSE)
    for checks in (of_units, [gaps.partial_end], [gaps.no_population]):
        yield from by_population(deaths, exposure, *checks)


def all_warnings(deaths: xr.DataArray, exposure: xr.DataArray, censored: xr.DataArray) -> list[str]:
    """Return every warning as a full sentence, including those that readers word for themselves."""
    warnings = [
        *count_warnings(deaths, exposure),
        *by_population(deaths, exposure.where(censored.isnull(), 0), gaps.suppressed),
    ]
    return [*(text[0].upper() + text[1:] for text in warnings), *similar_label_warnings(deaths)]


def similar_label_warnings(deaths: xr.DataArray) -> Iterator[str]:
    """Yield a warning for each dimension whose labels differ only in how they are typed."""
    for dim in (dim for dim in deaths.dims if dim not in ("age", "year")):
        if near := alike(deaths[dim].values.tolist()):
            yield (
                f"The {dim} labels {listed(map(repr, near))} differ only in how they are typed, "
                "but are separate populations. If they are one, give its data one label."
            )
