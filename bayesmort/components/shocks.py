"""Years with a passing effect, each with an age pattern of its own.

A pattern is free enough to take up all that is unusual in its year. So the year says next to
nothing about the indices, which pass through it on their own dynamics.
"""

import numpy as np
import xarray as xr

from bayesmort.components.builder import Builder, Tensor
from bayesmort.components.curves import ROUGHNESS, add_curve, add_roughness, stretched
from bayesmort.components.terms import Outlook

PARAMETERS = {"shock_roughness": ROUGHNESS}
_SIZE = 0.5


def add(builder: Builder, years: np.ndarray) -> Tensor:
    """Add `shock` over (..., shock_year, age), and return its share of the predictor."""
    if not len(years):
        return 0
    grid, dims = builder.grid, builder.population_dims()
    builder.model.add_coord("shock_year", years)
    shock = add_curve(
        "shock",
        (*dims, "shock_year", "age"),
        stretched(grid.ages),
        start=np.zeros((*grid.deaths.shape[:-2], len(years), len(grid.ages))),
        size=_SIZE,
        roughness=add_roughness(builder, "shock", dims)[..., None],
        mean=(0, _SIZE),
    )
    position = np.minimum(np.searchsorted(years, grid.years), len(years) - 1)
    return shock.mT[..., position] * np.isin(grid.years, years).astype(float)


def effect(draws: xr.Dataset, years: np.ndarray) -> xr.DataArray | int:
    """The shocks' share of the predictor in the given years."""
    if "shock" not in draws:
        return 0
    if "shock_source" in draws:
        source = draws["shock_source"].sel(year=years)
    else:
        source = xr.DataArray(draws.indexes["shock_year"].get_indexer(years), {"year": years})
    if (source < 0).all():
        return 0
    return draws["shock"].drop_vars("shock_year").isel(shock_year=source) * (source >= 0)


def extend(draws: xr.Dataset, outlook: Outlook) -> dict[str, xr.DataArray]:
    """If future shocks are wanted, `shock_source`: which fitted shock each year has, or -1.

    Runs of shock years come at the rate at which they came in the data, with that rate's own
    uncertainty, and each repeats one of the fitted runs.
    """
    if not outlook.shocks:
        return {}
    if "shock" not in draws:
        raise ValueError(
            "Future shocks repeat fitted ones, and this fit has none. Fit data that hold a war or "
            "a pandemic with shocks=, or widen the tails with innovations='nig'."
        )
    rng, grid, years = outlook.rng, outlook.grid, draws["shock_year"].values
    goes_on = np.append(np.diff(years) == grid.step, False)
    firsts = np.flatnonzero(~np.roll(goes_on, 1))
    shape = draws.sizes["chain"], draws.sizes["draw"]
    calm = grid.without(years).observed.any(-2).reshape(-1, len(grid.years)).any(0).sum()
    chance = rng.beta(len(firsts) + 0.5, calm + 0.5, shape)

    sources = [
        np.broadcast_to(i, shape) for i in draws.indexes["shock_year"].get_indexer(grid.years)
    ]
    current = np.full(shape, -1)
    for _ in outlook.years:
        fresh = np.where(rng.random(shape) < chance, rng.choice(firsts, shape), -1)
        current = np.where((current >= 0) & goes_on[current], current + 1, fresh)
        sources.append(current)
    labels = {"year": np.append(grid.years, outlook.years)}
    return {"shock_source": xr.DataArray(np.stack(sources, -1), labels, ("chain", "draw", "year"))}
