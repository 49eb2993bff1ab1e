"""The shocks' contribution to the predictor, and their course in a forecast."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmort.data.observations import Observations
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.shocks.aftermath import Aftermath


def effect(draws: xr.Dataset, years: np.ndarray) -> xr.DataArray | int:
    """Return the shocks' contribution to the predictor in the given years."""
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
    """Return the observations, with a year made missing if most draws have a shock in it."""
    if "shock" not in draws:
        return observations
    shocked = (draws["shock"].isel(age=0, drop=True) != 0).mean(("chain", "draw")) > 0.5
    shocked = shocked.reindex(shock_year=observations.years, fill_value=False)
    kept = ~shocked.transpose(..., "shock_year").values[..., None, :]
    return observations.where(kept)


def extend(draws: xr.Dataset, request: ForecastRequest) -> dict[str, xr.DataArray]:
    """Return the variables of any future shocks, and of the aftermath of one in the last year."""
    # The aftermath has a separate generator, so that forecasts with different aftermaths share all
    # their other draws.
    aftermath_rng = np.random.default_rng(request.rng.integers(2**63))
    future = {"shock_source": _sources(draws, request)} if request.shocks else {}
    if isinstance(request.aftermath, Aftermath) and "shock" in draws:
        future |= request.aftermath.extend(draws, replace(request, rng=aftermath_rng))
    return future


def _sources(draws: xr.Dataset, request: ForecastRequest) -> xr.DataArray:
    """Return the position of the fitted shock that each draw has in each year, or -1 for none.

    Runs of shock years start at the rate at which they did in the data, allowing for that rate's
    uncertainty. Each future run repeats one of the fitted runs.
    """
    if "shock" not in draws:
        raise ValueError(
            "Future shocks repeat the fitted ones, and this fit has none. Fit data that include a "
            "war or a pandemic, and give the model shocks=. Or allow for large changes with "
            "innovations='nig'."
        )
    rng = request.rng
    observations = request.observations
    years = draws["shock_year"].values
    continues = np.append(np.diff(years) == observations.step, False)
    firsts = np.flatnonzero(~np.roll(continues, 1))
    shape = draws.sizes["chain"], draws.sizes["draw"]
    observed = observations.without(years).observed
    ordinary_years = observed.reshape(-1, len(observations.years)).any(0).sum()
    chance = rng.beta(len(firsts) + 0.5, ordinary_years + 0.5, shape)

    sources = [
        np.broadcast_to(i, shape)
        for i in draws.indexes["shock_year"].get_indexer(observations.years)
    ]
    current = np.full(shape, -1)
    for _ in request.years:
        started = np.where(rng.random(shape) < chance, rng.choice(firsts, shape), -1)
        current = np.where((current >= 0) & continues[current], current + 1, started)
        sources.append(current)
    labels = {"year": np.append(observations.years, request.years)}
    return xr.DataArray(np.stack(sources, -1), labels, ("chain", "draw", "year"))
