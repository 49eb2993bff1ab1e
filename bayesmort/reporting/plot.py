"""Matplotlib figures of fits and forecasts. Each function returns its figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayesmort.actuarial.core import death_probability
from bayesmort.errors import check_choice
from bayesmort.reporting import style
from bayesmort.reporting.style import QUANTILES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesmort.results.estimate import Estimate
    from bayesmort.results.fit import Fit
    from bayesmort.results.forecast import Forecast

__all__ = ["fan", "parameters", "rates", "residuals"]

_SAMPLE = ("chain", "draw")
# Steps on the way to parameters that are drawn under their own names.
_WORKING_VARIABLES = ("_direction", "shock_departure", "shock_source", "log_sigma")


def fan(
    draws: xr.DataArray, quantiles: Sequence[float] = QUANTILES, *, ax: Axes | None = None
) -> "Figure":
    """A fan chart of draws over the years, in one colour for each population."""
    if not {"draw", "year"} <= set(getattr(draws, "dims", ())):
        raise ValueError("fan takes draws over years, such as future.life_expectancy(age=65).")
    axes = ax or style.panels(1)[1][0]
    for i, (name, part) in enumerate(style.by_population(draws, (*_SAMPLE, "year"))):
        style.draw_fan(axes, part, "year", quantiles, style.colour(i), name)
    label = draws.attrs.get("long_name", str(draws.name or "Value"))
    units = f" ({draws.attrs['units']})" if "units" in draws.attrs else ""
    style.finish(axes, "Year", label + units, draws.attrs.get("last_observed"))
    axes.set_title(style.describe(quantiles), loc="right", fontsize="small", color="0.35")
    figure: Any = axes.get_figure(root=True)
    return figure


def rates(
    future: "Forecast",
    ages: Sequence[int] | None = None,
    *,
    measure: str = "m",
    quantiles: Sequence[float] = QUANTILES,
) -> "Figure":
    """Observed values as dots, with fitted and forecast ones as fans: a panel for each age.

    Args:
        ages: By default, four that span the data.
        measure: "m" for central death rates, or "q" for the probability of dying within a year.
    """
    check_choice("measure", measure, ("m", "q"))
    data = future.data
    if ages is None:
        ages = np.unique(
            np.quantile(data.ages, [0.25, 0.45, 0.65, 0.85], method="nearest")
        ).tolist()
    modelled, observed = future.joined_rates(ages), data.sel(age=ages).rates
    if measure == "q":
        modelled, observed = (
            m.copy(data=death_probability(m.values, 1)) for m in (modelled, observed)
        )
    figure, axes = style.panels(modelled.sizes["age"])
    for ax, age in zip(axes, modelled["age"].values, strict=True):
        fans = style.by_population(modelled.sel(age=age, drop=True), (*_SAMPLE, "year"))
        dots = style.by_population(observed.sel(age=age, drop=True), ("year",))
        for i, ((name, draws), (_, seen)) in enumerate(zip(fans, dots, strict=True)):
            style.draw_fan(ax, draws, "year", quantiles, style.colour(i), name * (ax is axes[0]))
            ax.plot(seen["year"], seen.where(seen > 0), ".", color=style.colour(i), ms=3.5)
        ax.set(yscale="log", title=f"Age {age}")
        label = "Central death rate (a year)" if measure == "m" else "Probability of death"
        style.finish(ax, "Year", label, data.years[-1])
    figure.suptitle(f"Dots are observed. {style.describe(quantiles)}", fontsize="small")
    return figure


def parameters(
    result: "Fit | Forecast | Estimate", quantiles: Sequence[float] = (0.025, 0.5, 0.975)
) -> "Figure":
    """Each parameter that runs over age, year or cohort, with its interval if it has one."""
    values = next(
        getattr(result, name) for name in ("posterior", "paths", "params") if hasattr(result, name)
    )
    curves = {
        str(name): str(curve.dims[-1])
        for name, curve in values.data_vars.items()
        if len({"age", "year", "cohort"}.intersection(curve.dims)) == 1
        and not str(name).endswith(_WORKING_VARIABLES)
    }
    figure, axes = style.panels(len(curves))
    for ax, (name, along) in zip(axes, curves.items(), strict=True):
        curve, levels = values[name], quantiles if "draw" in values.dims else [0.5]
        for i, (label, part) in enumerate(style.by_population(curve, (*_SAMPLE, along))):
            shade = style.colour(i) if label or not result.data.population_dims else "0.25"
            style.draw_fan(ax, part, along, levels, shade, label * (ax is axes[0]))
        style.finish(ax, along.capitalize(), name)
    if "draw" in values.dims:
        figure.suptitle(style.describe(quantiles), fontsize="small")
    return figure


def residuals(result: "Fit | Estimate", kind: str = "deviance") -> "Figure":
    """A heat map of "deviance" or "pearson" residuals for each population."""
    values = result.residuals(kind)
    parts = list(style.by_population(values, ("age", "year")))
    limit = max(float(np.nanquantile(np.abs(values), 0.99)), 2)
    figure, axes = style.panels(len(parts))
    for ax, (name, part) in zip(axes, parts, strict=True):
        image = ax.pcolormesh(
            part["year"], part["age"], part, cmap="RdBu_r", vmin=-limit, vmax=limit
        )
        ax.set(xlabel="Year", ylabel="Age", title=name, facecolor="0.75")
    figure.colorbar(image, ax=axes, label=values.attrs["long_name"], extend="both")
    return figure
