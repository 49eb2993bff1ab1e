"""Figures of `ShapeInvariant`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmort.actuarial.surfaces.thinning import thinned
from bayesmort.data.draws import SAMPLE
from bayesmort.data.validity import population_name
from bayesmort.papers.shape_invariant.alignment import aligned
from bayesmort.papers.shape_invariant.common_curve import curve_at
from bayesmort.papers.shape_invariant.model import ShapeInvariant
from bayesmort.plotting import style
from bayesmort.plotting.labels import escape_label
from bayesmort.plotting.selection import (
    by_population,
    positions,
    require,
    select_populations,
)
from bayesmort.results.estimate import Estimate
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.forecast import Forecast

_INDEX = "Index k (mean log death rate)"
# Each parameter's label, and the value at which it changes nothing.
_THETA = {
    "scale": ("Scale", 1),
    "delay": ("Delay (years behind)", 0),
    "stretch": ("Stretch of time", 1),
    "shift": ("Shift (log death rate)", 0),
}
_NEEDED = [*_THETA, "middle", "k", "curve"]


def alignment(result: Fit | Estimate, **population: Any) -> Figure:
    """Draw each country's index as fitted, and with its scale, delay, stretch and shift undone."""
    _require(result, Fit | Estimate, "a fit or an estimate")
    values = result.posterior if isinstance(result, Fit) else result.params
    values = values[_NEEDED].assign(observed=result.data.observed.any("age"))
    if "country" in population:  # Keep the dimension even for a single country.
        population["country"] = np.atleast_1d(population["country"])
    groups = list(_groups(select_populations(values, result.surface.domain, population)))
    figure, axes = style.panels(2 * len(groups), 2)
    label = _INDEX if isinstance(result, Fit) else "Lee-Carter index k"
    for before, after, (name, group) in zip(axes[::2], axes[1::2], groups, strict=True):
        group = thinned(group, 200) if "draw" in group.dims else group
        index = _mean(group["k"]).where(group["observed"])
        time, aligned_index = (_mean(v).where(group["observed"]) for v in _on_common_curve(group))
        for i, country in enumerate(group["country"].values):
            look = {"lw": 1.2, "marker": ".", "ms": 2.5, **style.line(i)}
            legend = escape_label(str(country)) if before is axes[0] else ""
            before.plot(group["year"], index.isel(country=i), label=legend, **look)
            after.plot(time.isel(country=i), aligned_index.isel(country=i), **look)
        common = _common_curve(group, np.linspace(float(time.min()), float(time.max()), 100))
        levels = style.INTERVAL if "draw" in group.dims else [0.5]
        style.draw_fan(after, common, "year", levels, "0.2", "Common curve")
        before.set_title(style.titled(name, "Before alignment"))
        after.set_title(style.titled(name, "After alignment"))
        style.finish(before, "Year", label)
        style.finish(after, "Year on the common curve", label)
    return figure


def theta(fit: Fit, **population: Any) -> Figure:
    """Draw each country's scale, delay, stretch and any shift, with 50% and 95% intervals.

    With a shift, a last panel plots its draws against the delay's, since either can offset the
    other.
    """
    model = _require(fit, Fit, "a fit")
    draws = select_populations(fit.posterior[list(_THETA)], fit.surface.domain, population)
    names = [name for name in _THETA if name != "shift" or model.shift]
    labels = [label for label, _ in by_population(draws["delay"], SAMPLE)]
    figure, axes = style.panels(len(names) + 1 if model.shift else len(names), 3)
    rows = np.arange(len(labels))
    panel_rows = 2 if model.shift else 1
    figure.set_figheight(panel_rows * max(3.0, 1 + 0.18 * len(rows)))
    for ax, name in zip(axes, names, strict=False):
        flat = draws[name].transpose(*draws["delay"].dims).values.reshape(-1, len(rows))
        low, lower, median, upper, high = np.quantile(flat, [0.025, 0.25, 0.5, 0.75, 0.975], 0)
        ax.axvline(_THETA[name][1], color="0.6", lw=0.8)
        ax.hlines(rows, low, high, color=style.colour(0), lw=1)
        ax.hlines(rows, lower, upper, color=style.colour(0), lw=3)
        ax.plot(median, rows, "o", color=style.colour(0), mfc="white", ms=5)
        ax.set_yticks(rows, labels)
        ax.set_ylim(len(rows) - 0.5, -0.5)
        style.finish(ax, _THETA[name][0], "")
    if model.shift:
        _draw_ridge(axes[-1], thinned(draws, 400))
    figure.suptitle("Medians, with 50% and 95% intervals", fontsize="small")
    return figure


def curve(
    future: Forecast,
    country: str,
    quantiles: Sequence[float] = style.QUANTILES,
    *,
    ax: Axes | None = None,
    **population: Any,
) -> Figure:
    """Draw a country's index and forecast, with the common curve and the curve aligned to it.

    There is a panel for each sex, or whatever else was fitted separately; with `ax`, the first.
    """
    _require(future, Forecast, "a forecast")
    paths = select_populations(
        future.paths[_NEEDED], future.surface.domain, {**population, "country": [country]}
    )
    groups = list(_groups(paths))
    years = paths["year"].values
    figure, axes = (style.panel(ax)[0], [ax]) if ax else style.panels(len(groups))
    for subplot, (name, group) in zip(axes, groups, strict=False):
        arrays = {str(k): v.values for k, v in group.data_vars.items()}
        copy = np.median(aligned(arrays, group["curve_year"].values, years), (0, 1))[0]
        style.draw_fan(
            subplot, group["k"], "year", quantiles, style.colour(0), escape_label(str(country))
        )
        subplot.plot(
            years, copy, color=style.colour(1), ls="--", lw=1.4, label="Its copy of the curve"
        )
        style.draw_fan(subplot, _common_curve(group, years), "year", [0.5], "0.2", "Common curve")
        subplot.set_title(name, loc="left")
        subplot.set_title(style.describe(quantiles), loc="right", fontsize="x-small", color="0.35")
        style.finish(subplot, "Year", _INDEX, future.data.years[-1])
    return figure


def _require(result: Any, kind: Any, wanted: str) -> ShapeInvariant:
    """Return the result's model, after checking that these plots can draw the result."""
    suitable = isinstance(getattr(result, "model", None), ShapeInvariant)
    require(result, kind, suitable, f"{wanted} of ShapeInvariant")
    return result.model


def _groups(values: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield (label, values) for each set of countries that shares a curve, such as each sex."""
    for position in positions(values["curve"], (*SAMPLE, "curve_year")):
        group = values.isel(position)
        yield escape_label(population_name(group["curve"])), group


def _on_common_curve(group: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Return where each country's years lie on the common curve, and its index on that scale."""
    centre = group["middle"] - group["delay"]
    pivot = xr.zeros_like(group["delay"])
    if "draw" in group.dims:  # The paper's estimate scales about zero instead.
        at = curve_at(group["curve"].values, group["curve_year"].values, centre.values[..., None])
        pivot += at[..., 0]
    time = centre + (group["year"] - group["middle"]) / group["stretch"]
    return time, pivot + (group["k"] - group["shift"] - pivot) / group["scale"]


def _common_curve(group: xr.Dataset, years: np.ndarray) -> xr.DataArray:
    """Return the common curve in these years, for each draw if there are draws."""
    knots = group["curve_year"].values
    values = group["curve"].values
    if "draw" not in group.dims:
        return xr.DataArray(np.interp(years, knots, values), {"year": years})
    at = curve_at(values, knots, np.reshape(years, (1, 1, 1, -1)))[:, :, 0]
    return xr.DataArray(at, {"year": years}, (*SAMPLE, "year"))


def _mean(values: xr.DataArray) -> xr.DataArray:
    return values.mean(SAMPLE) if "draw" in values.dims else values


def _draw_ridge(ax: Axes, draws: xr.Dataset) -> None:
    delays, shifts = (by_population(draws[name], SAMPLE) for name in ("delay", "shift"))
    for i, ((name, delay), (_, shift)) in enumerate(zip(delays, shifts, strict=True)):
        points = delay.values.ravel(), shift.values.ravel()
        ax.plot(*points, ".", color=style.colour(i), ms=3, alpha=0.5, label=name)
    ax.set_title("Draws: delay trades with shift")
    style.finish(ax, _THETA["delay"][0], _THETA["shift"][0])
