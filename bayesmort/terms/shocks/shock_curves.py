"""Years with a passing effect, each with an age pattern of its own.

A shock year's rates are a curve that no other parameter touches. For the trend the year is then
missing, and the shock is the gap between that curve and the trend.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmort.data.observations import Observations
from bayesmort.deferred import pm, pt
from bayesmort.priors.builder import Builder, Tensor
from bayesmort.priors.curves import ROUGHNESS, add_curve, add_roughness, stretched
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.shocks.aftermath import Aftermath

PARAMETERS = {"shock_roughness": ROUGHNESS}
_SIZE = 0.5


def add(builder: Builder, years: np.ndarray, trend: Tensor, usual: np.ndarray) -> Tensor:
    """Add `shock` over (..., shock_year, age), and return the predictor with it.

    `usual` is a rough estimate of the trend, on which the curves' prior is centred.
    """
    if not len(years):
        return trend
    observations, dims = (
        builder.observations,
        (*builder.population_dims(), builder.dim("shock_year", years), "age"),
    )
    columns = np.searchsorted(observations.years, years)
    centre = usual[..., columns].mT
    curves = centre + add_curve(
        "shock_departure",
        dims,
        stretched(observations.ages),
        start=np.zeros(centre.shape),
        size=_SIZE,
        roughness=add_roughness(builder, "shock", dims[:-2])[..., None],
        mean=(0, _SIZE),
    )
    pm.Deterministic("shock", curves - trend[..., columns].mT, dims=dims)
    position = np.minimum(np.searchsorted(years, observations.years), len(years) - 1)
    return pt.switch(np.isin(observations.years, years), curves.mT[..., position], trend)


def effect(draws: xr.Dataset, years: np.ndarray) -> xr.DataArray | int:
    """The shocks' share of the predictor in the given years."""
    if "shock" not in draws:
        return 0
    if "shock_source" in draws:
        source = draws["shock_source"].sel(year=years)
    else:
        source = xr.DataArray(draws.indexes["shock_year"].get_indexer(years), {"year": years})
    total: xr.DataArray | int = 0
    if (source >= 0).any():
        total = draws["shock"].drop_vars("shock_year").isel(shock_year=source) * (source >= 0)
    if "aftermath" in draws and years.max() >= draws["future_year"][0]:
        shares = draws["aftermath_share"].rename(future_year="year")
        shares = shares.reindex(year=years, fill_value=0)
        total = total + xr.dot(draws["aftermath"], shares, dim="aftermath_pattern")
    return total


def as_missing(draws: xr.Dataset, observations: Observations) -> Observations:
    """The grid as the trend saw it: without the years that most draws have as shocks."""
    if "shock" not in draws:
        return observations
    shocked = (draws["shock"].isel(age=0, drop=True) != 0).mean(("chain", "draw")) > 0.5
    shocked = shocked.reindex(shock_year=observations.years, fill_value=False)
    kept = ~shocked.transpose(..., "shock_year").values[..., None, :]
    return observations.where(kept)


def extend(draws: xr.Dataset, request: ForecastRequest) -> dict[str, xr.DataArray]:
    """Return the variables of any future shocks, and of the aftermath of one in the last year."""
    # The aftermath has a generator of its own, so forecasts under different views of it share all
    # their other draws.
    aftermath_rng = np.random.default_rng(request.rng.integers(2**63))
    future = {"shock_source": _sources(draws, request)} if request.shocks else {}
    if isinstance(request.aftermath, Aftermath) and "shock" in draws:
        future |= request.aftermath.extend(draws["shock"], replace(request, rng=aftermath_rng))
    return future


def _sources(draws: xr.Dataset, request: ForecastRequest) -> xr.DataArray:
    """Which fitted shock each year has, or -1.

    Runs of shock years come at the rate at which they came in the data, with that rate's own
    uncertainty, and each repeats one of the fitted runs.
    """
    if "shock" not in draws:
        raise ValueError(
            "Future shocks repeat fitted ones, and this fit has none. Fit data that hold a war or "
            "a pandemic with shocks=, or widen the tails with innovations='nig'."
        )
    rng, observations, years = request.rng, request.observations, draws["shock_year"].values
    goes_on = np.append(np.diff(years) == observations.step, False)
    firsts = np.flatnonzero(~np.roll(goes_on, 1))
    shape = draws.sizes["chain"], draws.sizes["draw"]
    ordinary = (
        observations.without(years)
        .observed.any(-2)
        .reshape(-1, len(observations.years))
        .any(0)
        .sum()
    )
    chance = rng.beta(len(firsts) + 0.5, ordinary + 0.5, shape)

    sources = [
        np.broadcast_to(i, shape)
        for i in draws.indexes["shock_year"].get_indexer(observations.years)
    ]
    current = np.full(shape, -1)
    for _ in request.years:
        fresh = np.where(rng.random(shape) < chance, rng.choice(firsts, shape), -1)
        current = np.where((current >= 0) & goes_on[current], current + 1, fresh)
        sources.append(current)
    labels = {"year": np.append(observations.years, request.years)}
    return xr.DataArray(np.stack(sources, -1), labels, ("chain", "draw", "year"))
