"""A model's `shocks` option: checking it, and finding the years that it stands for."""

import warnings
from collections.abc import Iterable
from numbers import Integral

import numpy as np
import xarray as xr

from bayesmort.components.grid import Grid
from bayesmort.components.likelihoods import Likelihood
from bayesmort.components.robust import Robust
from bayesmort.data.mortality import MortalityData, population_name, populations
from bayesmort.errors import DataError, ShockWarning
from bayesmort.inference.shock_years import shock_probability, trimmed

Shocks = Iterable[int] | str | None


def canonical(shocks: Shocks) -> tuple[int, ...] | str | None:
    if shocks is None or (isinstance(shocks, str) and shocks == "auto"):
        return shocks
    years: list = list(shocks) if isinstance(shocks, Iterable) else [shocks]
    if not all(isinstance(year, Integral) and not isinstance(year, bool) for year in years):
        raise ValueError(f'shocks takes years, such as [2020, 2021], or "auto"; not {shocks!r}.')
    return tuple(sorted({int(year) for year in years})) or None


def probability(shocks: Shocks, grid: Grid) -> np.ndarray:
    """For each population and year. A named year has a probability of one."""
    if shocks == "auto":
        return shock_probability(grid)
    if strays := [year for year in shocks or () if year not in grid.years]:
        raise DataError(
            f"The shock year {strays[0]} is not among the data's years, {grid.years[0]} to "
            f"{grid.years[-1]}. Leave it out of shocks."
        )
    return 1.0 * (np.isin(grid.years, np.array(shocks or ())) & grid.observed.any(-2))


def years(shocks: Shocks, grid: Grid) -> np.ndarray:
    """The years that are more likely than not a shock, in any of the grid's populations."""
    return grid.years[(probability(shocks, grid) > 0.5).reshape(-1, len(grid.years)).any(0)]


def labelled(shocks: Shocks, data: MortalityData) -> xr.DataArray:
    template = data.deaths.isel(age=0, drop=True).rename("shock_probability")
    return template.copy(data=probability(shocks, Grid.of(data)))


def left_out(shocks: Shocks, data: MortalityData, joint: bool) -> MortalityData:
    """The data with the shock years missing."""
    shocked = labelled(shocks, data) > 0.5
    ordinary = ~(shocked.any(data.population_dims) if joint else shocked)
    return MortalityData(data.deaths.where(ordinary), data.exposure, data.age_widths)


def warn_of_an_outlying_end(data: MortalityData, likelihood: Likelihood | None = None) -> None:
    """Under a robust likelihood, a few wild cells do not make their year an outlier."""
    ends = []
    for _, part in populations(data):
        grid, name = Grid.of(part), population_name(part.deaths)
        if isinstance(likelihood, Robust):
            grid = trimmed(grid)
        seen = grid.observed.any(0)
        run = np.logical_and.accumulate(shock_probability(grid)[seen][::-1] > 0.5)[::-1]
        if run.any():
            ends.append(f"{grid.years[seen][run].tolist()}" + f" ({name})" * bool(name))
    if ends:
        warnings.warn(
            f"The data end in outlying years of high mortality: {'; '.join(ends)}. The forecast "
            'will take that for a lasting change. If it is passing, give the model shocks="auto" '
            "or name the years in shocks=.",
            ShockWarning,
            stacklevel=5,
        )
