"""A few of a basis's paths, on which a book can be valued many times at little cost."""

from dataclasses import replace

import xarray as xr

from bayesmort import threads
from bayesmort.actuarial.surfaces.lifelines import age_to_follow, period_of
from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.surface import Surface, stored_rates
from bayesmort.data.draws import year_blocks

# A change that is measured on the same paths needs few of them.
PATHS = 500
_MOST_STORED_RATES = 20_000_000


def in_memory(surface: Surface, time: float) -> Surface:
    """Return a surface for valuations from a decimal year on, with its rates computed once.

    It has no rates for earlier years. A surface that is too large is returned as it is.
    """
    single = by_single_ages(surface)
    years = surface.domain.years[surface.domain.years >= period_of(surface, time)]
    rates_a_year = surface.n_draws * single.domain.cells_per_year
    if rates_a_year * len(years) > _MOST_STORED_RATES:
        return surface
    blocks = threads.each("Computing the rates", single.by_year(), year_blocks(years, rates_a_year))
    # A valuation is fastest if each cell's draws lie together in memory.
    rates = xr.concat([block.transpose("year", "age", ..., "draw") for block in blocks], "year")
    return replace(
        single,
        draws=rates.to_dataset(name="rate"),
        source=stored_rates,
        followed_age=age_to_follow(surface),
        causes=None,
    )
