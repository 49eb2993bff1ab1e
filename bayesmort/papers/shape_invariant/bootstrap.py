"""The forecast of Fang et al. (2016), which follows the curve with bootstrapped alignments.

The paper stops where its curve ends. From there an index takes Lee and Carter's random walk.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmort import progress
from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import populations
from bayesmort.errors import check_choice
from bayesmort.inference.classical.systems import estimate_system
from bayesmort.inference.classical.time_series import Equation, TimeSeries, automatic
from bayesmort.models.fitting.separate import by_population
from bayesmort.models.presets import LeeCarter
from bayesmort.papers.shape_invariant.least_squares import THETA, Curve, align, curve_time
from bayesmort.priors.dynamics.arima import ARIMA
from bayesmort.results.estimate import ClassicalRequest, Estimate, Futures

_WALK = ARIMA(0, 1, 0, drift=True)


def futures(
    reference: str | None, free: np.ndarray, estimate: Estimate, request: ClassicalRequest
) -> Futures:
    """Return the paper's forecast. It always bootstraps, as its intervals have no other source."""
    if request.bootstrap is not None:
        check_choice("bootstrap", request.bootstrap, ["innovations"])
    if request.intercept:
        raise ValueError("ShapeInvariant's indices follow its curve. Leave intercept out.")
    all_populations = list(populations(estimate.data))
    paths = []
    with progress.step("Refitting", len(all_populations)) as step:
        for labels, _ in all_populations:
            is_reference = labels["country"] == reference
            paths.append(_country(estimate.params.sel(labels), is_reference, free, request))
            step.done += 1
    series = "a random walk" if request.orders == "given" else "an ARIMA with automatic orders"
    refits = len(request.paths_per_refit)
    method = (
        f"each index follows the common curve, aligned anew to {refits} bootstrap "
        f"series of {series}; where the curve ends, a random walk with drift"
    )
    return Futures(LeeCarter(), by_population(paths, estimate.data), method)


def resampled(series: TimeSeries, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return bootstrap series (series, period) by the paper's equations 13 and 14.

    Each starts from the index's first values, and continues with resampled residuals.
    """
    orders = series.dynamics
    first = max(orders.d + orders.p, orders.q, 1)
    residuals = series.residuals
    start = replace(series, values=series.values[:first], residuals=residuals[:first])
    finite = residuals[np.isfinite(residuals)]
    rest = start.continued(rng.choice(finite - finite.mean(), (count, len(series.values) - first)))
    return np.hstack([np.tile(start.values, (count, 1)), rest])


def _country(
    params: xr.Dataset, is_reference: bool, free: np.ndarray, request: ClassicalRequest
) -> xr.Dataset:
    """Return a country's Lee-Carter parameters, its simulated index and each path's alignment."""
    years = np.append(params["year"].values, request.years)
    curve = Curve.without_gaps(params["curve_year"].values, params["curve"].values)
    estimated = Curve.without_gaps(params["year"].values, params["k"].values)
    within = (estimated.years[0] <= years) & (years <= estimated.years[-1])
    ahead = years >= estimated.years[-1]
    # As in the paper, a moving average fills the gaps.
    smoothed = estimated.smoothed(years[within])
    observed = np.isin(years[within], estimated.years)
    record = np.where(observed, np.interp(smoothed.years, *estimated), smoothed.values)
    walk = estimate_system([Equation(record, _WALK)])
    theta = np.array([params[name] for name in THETA])
    thetas = [theta] * len(request.paths_per_refit)
    if not is_reference:
        series = walk.series[0] if request.orders == "given" else automatic(record)
        thetas = [
            align(Curve(estimated.years, values[observed]).smoothed(), curve, free, theta)
            for values in resampled(series, len(request.paths_per_refit), request.rng)
        ]
    by_path = np.repeat(thetas, request.paths_per_refit, 0).T[..., None]
    walks = walk.simulate(request.rng, request.draws, (years >= estimated.years[0]).sum())[:, 0]
    steps = np.diff(walks[:, len(record) - 1 :])
    time = curve_time(years[ahead], estimated.middle, by_path)
    copies = by_path[0] * np.interp(time, *curve) + by_path[3]
    # A country that is already past the curve's end starts from its own index.
    copies[time[:, 0] >= curve.years[-1]] = smoothed.values[-1]
    beyond = np.diff(np.maximum(time, curve.years[-1])) / np.diff(time)
    index = np.full((request.draws, len(years)), np.nan)
    index[:, within] = record
    index[:, years > estimated.years[-1]] = copies[:, 1:] + (beyond * steps).cumsum(1)
    labels = {"chain": [0], "draw": np.arange(request.draws)}
    drawn = {name: (SAMPLE, values.T) for name, values in zip(THETA, by_path, strict=True)}
    constants = params[["a", "b", "middle"]].reset_coords(drop=True).expand_dims(labels)
    return (
        constants.assign(drawn).assign(k=((*SAMPLE, "year"), index[None])).assign_coords(year=years)
    )
