"""Figures that every model has."""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmort.actuarial.core import death_probability
from bayesmort.data.age_sums import SINGLE_AGE
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID, Span
from bayesmort.errors import check_choice
from bayesmort.plotting import style
from bayesmort.plotting.selection import by_population, require, select_populations, spanning_ages
from bayesmort.plotting.style import QUANTILES
from bayesmort.results.estimate import Estimate
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.terms import exposure_error

# Intermediate variables, which are not drawn because the parameters computed from them are.
_INTERMEDIATE_VARIABLES = (
    "_direction",
    "shock_departure",  # Only files that earlier versions saved have it.
    "shock_source",
    "aftermath",
    "aftermath_share",
    "log_sigma",
    "age_weight",
    "b_crude",
)
_AXES = {
    "age": "Age",
    SINGLE_AGE: "Age",
    "year": "Year",
    "fitted_year": "Year",
    "cohort": "Cohort (year of birth)",
    "curve_year": "Year",
}
# Dimensions with these endings have too many elements to give each a band and a legend entry.
_LONG_DIMENSIONS = ("spline", "pattern", "_element", "shock_year")


def fan(
    draws: xr.DataArray, quantiles: Sequence[float] = QUANTILES, *, ax: Axes | None = None
) -> Figure:
    """Draw a fan chart of draws over the years, in one colour for each population."""
    if not {"draw", "year"} <= set(getattr(draws, "dims", ())):
        raise ValueError("fan takes draws over years, such as future.life_expectancy(age=65).")
    figure, axes = style.panel(ax)
    for i, (name, series) in enumerate(by_population(draws, (*SAMPLE, "year"))):
        style.draw_fan(axes, series, "year", quantiles, style.colour(i), name)
    label = draws.attrs.get("long_name", str(draws.name or "Value"))
    units = f" ({draws.attrs['units']})" if "units" in draws.attrs else ""
    style.finish(axes, "Year", label + units, draws.attrs.get("last_observed"))
    words = style.describe(quantiles) + style.view_caption(draws.attrs.get("view"))
    style.note(axes, words)
    return figure


def rates(
    future: Forecast,
    ages: Sequence[int] | None = None,
    *,
    measure: str = "m",
    quantiles: Sequence[float] = QUANTILES,
    **population: Any,
) -> Figure:
    """Draw observed rates as dots and fitted and forecast rates as fans, in a panel for each age.

    Args:
        ages: By default, four that span the data.
        measure: "m" for central death rates, or "q" for the probability of dying within a year.
    """
    require(future, Forecast, True, "a result of fit.forecast()")
    check_choice("measure", measure, ("m", "q"))
    domain = future.surface.domain
    modelled = future.joined_rates(spanning_ages(domain) if ages is None else ages)
    modelled = select_populations(modelled, domain, population)
    if future.data is None:  # A standard table has no observed rates, and so no dots.
        observed = modelled.isel(chain=0, draw=0, year=slice(0), drop=True)
    else:
        observed = future.data.rates.sel(age=modelled["age"].values)
        observed = select_populations(observed, domain, population)
    if measure == "q":
        modelled = modelled.copy(data=death_probability(modelled.values, 1))
        observed = observed.copy(data=death_probability(observed.values, 1))
    figure, axes = style.panels(modelled.sizes["age"])
    for ax, age in zip(axes, modelled["age"].values, strict=True):
        fans = by_population(modelled.sel(age=age, drop=True), (*SAMPLE, "year"))
        dots = by_population(observed.sel(age=age, drop=True), ("year",))
        for i, ((name, draws), (_, crude)) in enumerate(zip(fans, dots, strict=True)):
            legend = name if ax is axes[0] else ""
            style.draw_fan(ax, draws, "year", quantiles, style.colour(i), legend)
            ax.plot(crude["year"], crude.where(crude > 0), ".", color=style.colour(i), ms=3.5)
        width = domain.widths[domain.ages == age][0]
        ax.set(title=f"Age {age}" if width == 1 else f"Ages {Span(age, width)}")
        style.log_scale(ax)
        label = "Central death rate" if measure == "m" else "Probability of death"
        style.finish(ax, "Year", label, future.surface.last_past_year)
    words = style.describe(quantiles) + style.view_caption(modelled.attrs.get("view"))
    figure.suptitle(f"Dots are observed. {words}", fontsize="small")
    return figure


def parameters(
    result: Fit | Forecast | Estimate,
    quantiles: Sequence[float] = style.INTERVAL,
    **population: Any,
) -> Figure:
    """Draw each parameter that runs over age, year or cohort, with its interval if it has one."""
    sources = [name for name in ("posterior", "paths", "params") if hasattr(result, name)]
    require(result, Fit | Forecast | Estimate, True, "a fit, a forecast or an estimate")
    values = select_populations(getattr(result, sources[0]), result.surface.domain, population)
    if exposure_error.DIM in values.dims:
        groups = [f"the group from age {age}" for age in values[exposure_error.DIM].values]
        values = values.assign_coords({exposure_error.DIM: groups})
    curves = parameter_curves(values)
    if not curves:
        raise ValueError("No parameter runs over age, year or cohort. Plot a stack's members.")
    figure, axes = style.panels(len(curves))
    levels = quantiles if "draw" in values.dims else [0.5]
    legends_shown = set()
    for ax, (name, along) in zip(axes, curves.items(), strict=True):
        within = [str(dim) for dim in values[name].dims if str(dim).endswith(_LONG_DIMENSIONS)]
        by_label = list(by_population(values[name], (*SAMPLE, *within, along)))
        labels = tuple(label for label, _ in by_label)
        for i, (label, series) in enumerate(by_label):
            shade = style.colour(i) if label or not result.data.population_dims else "0.25"
            legend = "" if labels in legends_shown else label
            if within:
                medians = series.median(SAMPLE, skipna=False)
                ax.plot(series[along], medians.transpose(along, ...), color=shade, lw=0.6)
                ax.plot([], color=shade, label=legend)
            else:
                style.draw_fan(ax, series, along, levels, shade, legend)
        legends_shown.add(labels)
        note = f"\n(median of each {within[0].split('_')[-1]})" if within else ""
        style.finish(ax, _AXES[along], name + note)
    if "draw" in values.dims:
        figure.suptitle(style.describe(quantiles), fontsize="small")
    return figure


def parameter_curves(values: xr.Dataset) -> dict[str, str]:
    """Return the parameters that run over age, year or cohort, each with that dimension."""
    return {
        str(name): str(dims.pop())
        for name, curve in values.data_vars.items()
        if len(dims := set(_AXES).intersection(curve.dims)) == 1
        and not str(name).endswith(_INTERMEDIATE_VARIABLES)
        # One year makes no curve.
        and all(curve.sizes[dim] > 1 for dim in dims)
    }


def residuals(result: Fit | Estimate, kind: str = "deviance", **population: Any) -> Figure:
    """Draw a heat map of "deviance" or "pearson" residuals for each population."""
    require(result, Fit | Estimate, True, "a fit or an estimate")
    values = select_populations(result.residuals(kind), result.surface.domain, population)
    surfaces = list(by_population(values, GRID))
    look = style.diverging(values, 2)
    return style.heat_maps(surfaces, values.attrs["long_name"], **look)
