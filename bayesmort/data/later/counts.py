"""Later counts: how they are stored beside the data's own, and the errors that they have.

They are a Dataset over populations, age and year, with `deaths`, `exposure` and `age_width`, and
two standard deviations of a log rate. `level_sd` is that of the difference between the two sources,
and `season_sd` that of a part year's share of the year's deaths, which is zero in a whole year.
"""

import numpy as np
import xarray as xr

from bayesmort.data.age_sums import covering
from bayesmort.data.labels import GRID, Span
from bayesmort.data.limits import OLDEST_AGE
from bayesmort.words import listed

_PREFIX = "later_"
_AGE = f"{_PREFIX}age"
_NAMES = ("deaths", "exposure", "level_sd", "season_sd", "age_width")
STORED = tuple(_PREFIX + name for name in _NAMES)
# The names of the standardised errors in a posterior.
SOURCE_ERROR = "source_error"
SEASON_ERROR = "season_error"

# An open group may include ages that the data lack, if they reach this one.
_OLDEST_NEEDED = 100
# The standard deviation of the yearly change in the error of a group's log rate, as the exposure
# within it is carried forward. It is larger in a wide group that uncounted people enter: migrants,
# cohorts below the data's first age, or the newly born.
_YEARLY_ERROR = 0.0015
_YEARLY_ERROR_WITH_MIGRANTS = 0.006
_YEARLY_ERROR_WITH_BIRTHS = 0.02
_OLDEST_MIGRANTS = 50
# The correlation between two age groups' errors in the seasonal share.
_SEASON_CORRELATION = 0.6


def stored(later: xr.Dataset) -> xr.Dataset:
    """Return later counts under the names that they have beside the data's own."""
    return later.rename({name: _PREFIX + name for name in (*_NAMES, "age")})


def stored_in(table: xr.Dataset) -> xr.Dataset | None:
    """Return the later counts in a table of data, for the years that have any."""
    if STORED[0] not in table:
        return None
    later = table[list(STORED)].rename({_PREFIX + name: name for name in (*_NAMES, "age")})
    later = later.dropna("year", how="all", subset=["deaths"]).drop_attrs(deep=False)
    dims = [dim for dim in table["deaths"].dims if dim not in GRID]
    return later.sortby("year").transpose(*dims, *GRID) if later["deaths"].size else None


def within_ages(later: xr.Dataset, table: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Drop the later groups that include ages which the table lacks, with a note if any do."""
    ages = np.arange(OLDEST_AGE + 1)
    lacking = ~covering(table["age"].values, table["age_width"].values, ages).any(0)
    starts, widths = later["age"].values, later["age_width"].values
    needed = covering(starts, widths, ages) * (ages <= np.maximum(starts, _OLDEST_NEEDED)[:, None])
    outside = needed @ lacking > 0
    if not outside.any():
        return later, []
    note = (
        f"The later deaths at ages {listed(map(Span, starts[outside], widths[outside]))} are left "
        "out, because the data lack some of those ages. To use such a group, keep all its ages, "
        f"which for an open one are those up to {_OLDEST_NEEDED}."
    )
    return later.isel(age=~outside), [note]


def in_words(later: xr.Dataset) -> str:
    """Describe the later counts in one line."""
    is_part = (later["season_sd"] > 0).any(set(later.dims) - {"year"}).values
    years = [
        f"part of {year}" if part else year
        for year, part in zip(later["year"].values, is_part, strict=True)
    ]
    deaths = float(later["deaths"].sum())
    return f"{listed(years)} ({later.sizes['age']} groups, {deaths:.0f} deaths)"


def summed_over(later: xr.Dataset, dim: str) -> xr.Dataset:
    """Add up the populations along a dimension. Their errors are taken to move together."""
    counts = later[["deaths", "exposure"]].sum(dim, skipna=False)
    errors = later[["level_sd", "season_sd"]].mean(dim, skipna=False)
    return counts.assign(errors.data_vars).assign(age_width=later["age_width"])


def error_loadings(later: xr.Dataset, youngest: int) -> dict[str, xr.DataArray]:
    """Return the effects of standard normal values on the log rates, (..., age, year, value).

    The source's error is independent between groups: a lasting difference in level, plus a random
    walk. The seasonal share's error has one value for all groups, and one for each. `youngest` is
    the data's first age, whose new cohorts cannot be carried forward.
    """
    groups, years = (later.sizes[dim] for dim in GRID)
    level, season = (later[name].fillna(0).values for name in ("level_sd", "season_sd"))
    starts, is_wide = later["age"].values, later["age_width"].values > 1
    step = np.select(
        [is_wide & (starts == 0), is_wide & ((starts < _OLDEST_MIGRANTS) | (starts == youngest))],
        [_YEARLY_ERROR_WITH_BIRTHS, _YEARLY_ERROR_WITH_MIGRANTS],
        _YEARLY_ERROR,
    )[:, None, None]
    # Steps are counted from each population's first later year, and the groups vary fastest. So a
    # value means the same whether its population is fitted alone or with others of more years.
    begun = np.logical_or.accumulate(later["deaths"].notnull().values, -1)
    walk = step * (begun.cumsum(-1)[..., None] > np.arange(years))
    by_group = np.concatenate([level[..., None], walk], -1)
    source = np.einsum("...ayv,ab->...ayvb", by_group, np.eye(groups))
    loadings = {SOURCE_ERROR: source.reshape(*level.shape, -1)}
    if season.any():
        common = np.full((groups, 1), np.sqrt(_SEASON_CORRELATION))
        factors = np.hstack([common, np.sqrt(1 - _SEASON_CORRELATION) * np.eye(groups)])
        loadings[SEASON_ERROR] = season[..., None] * factors[:, None]
    cells = later["deaths"]
    return {
        name: xr.DataArray(values, cells.coords, (*cells.dims, f"{name}_element"))
        for name, values in loadings.items()
    }
