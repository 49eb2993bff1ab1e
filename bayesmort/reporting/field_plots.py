"""Figures of a Gaussian-process field."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.inference.covariogram import covariogram
from bayesmort.papers.geometric.model import GeometricDifferences
from bayesmort.papers.geometric.priors import FIELD
from bayesmort.plotting import style
from bayesmort.plotting.selection import by_population, chosen, positions, require, thinned
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.terms.assembly.surfaces import Sum
from bayesmort.terms.field import Field

# With fewer deaths than this, a cell's residual is nearly all counting noise.
_FEWEST_DEATHS = 20
_LAGS = {"ages": "Ages apart, in the same year", "years": "Years apart, at the same age"}


def has_field(model: Any) -> bool:
    return _field_of(model) is not None


def _field_of(model: Any) -> Any:
    terms = getattr(model, "field", None), *getattr(model, "terms", ())
    return next((term for term in terms if isinstance(term, Field)), None)


def field(future: Forecast, **population: Any) -> Figure:
    """The field, with any lasting part, over past and future: its mean, and one simulation."""
    suitable = has_field(getattr(future, "model", None))
    require(future, Forecast, suitable, "the forecast of a model with field=")
    term, paths, surfaces = _field_of(future.model), future.paths, []
    values = chosen(paths[term.name], future.data, population)
    if lasting := [part for part in term.lasting_parts if part.name in paths]:
        own = chosen(paths[[part.name for part in lasting]], future.data, population)
        values = values + Sum(lasting, own.assign_coords(age=paths["age"]))(paths["year"].values)
    for name, part in by_population(values, (*SAMPLE, *GRID)):
        surfaces.append((style.titled(name, "Mean"), part.mean(SAMPLE)))
        surfaces.append((style.titled(name, "One simulation"), part[0, 0]))
    label = f"Field, in {future.model.observation.link_name}"
    return style.heat_maps(surfaces, label, columns=2, boundary=future.data.years[-1] + 0.5)


def covariance(fit: Fit, **population: Any) -> Figure:
    """The covariance of the data's residuals from the trend as dots, and the kernel's as a band.

    The dots average over draws of the trend. They leave out a lag of zero, which holds each cell's
    own noise as well.
    """
    model: Any = getattr(fit, "model", None)
    geometric = isinstance(model, GeometricDifferences)
    wanted = "the fit of GeometricDifferences or of a model with field="
    require(fit, Fit, geometric or has_field(model), wanted)
    draws = chosen(fit.posterior, fit.data, population)
    if geometric:
        process, units = FIELD, "transformed residuals"
        # Observed differences hold the counts' noise too, which swamps a small population's field.
        some = thinned(draws, 40)
        left = model.field(some, some["difference"])
    else:
        process, units = _field_of(model), model.observation.link_name
        crude = fit.data.rates.where(fit.data.deaths >= _fewest_deaths(fit))
        with np.errstate(divide="ignore"):
            seen = chosen(model.observation.link(crude), fit.data, population)
        left = seen.where(np.isfinite(seen)) - model.trend(thinned(draws, 40), fit.data.years)
    figure, axes = style.panels(2)
    keep = (*SAMPLE, *GRID)
    parts = zip(positions(left, keep), by_population(left, keep), strict=True)
    for i, (position, (name, part)) in enumerate(parts):
        own: Any = draws.isel(position, missing_dims="ignore")
        table, given = _empirical(part), process.given(own)
        for ax, along, other in zip(axes, _LAGS, reversed(_LAGS), strict=True):
            dots = table[(table[other] == 0) & (table[along] > 0) & (table["pairs"] > 0)]
            reach = max(table[along].max() / 2, dots[along].min())
            dots, lags = dots[dots[along] <= reach], np.linspace(0, reach, 100)[1:]
            apart = {along: xr.DataArray(lags, {"lag": lags}), other: xr.DataArray(0.0)}
            fitted = process.kernel.at(apart["ages"], apart["years"], given)
            label = name * (ax is axes[0])
            style.draw_fan(ax, fitted, "lag", style.INTERVAL, style.colour(i), label)
            ax.plot(dots[along], dots["covariance"], "o", color=style.colour(i), ms=3.5)
    for ax, label in zip(axes, _LAGS.values(), strict=True):
        ax.axhline(0, color="0.6", lw=0.8)
        style.finish(ax, label, f"Covariance of {units}")
    title = f"Dots are empirical; bands are the kernel's. {style.describe(style.INTERVAL)}"
    figure.suptitle(title, fontsize="small")
    return figure


def _fewest_deaths(fit: Fit) -> xr.DataArray:
    """A small population still keeps the better half of its cells."""
    return fit.data.deaths.median(GRID).clip(max=_FEWEST_DEATHS)


def _empirical(residuals: xr.DataArray) -> pd.DataFrame:
    ages, years, tables = residuals["age"].values, residuals["year"].values, []
    for surface in residuals.transpose(..., *GRID).values.reshape(-1, len(ages), len(years)):
        table = covariogram(surface, ages, years)
        # The kernel's covariance is about zero, and the covariogram's about the surface's mean.
        tables.append(table.assign(covariance=table["covariance"] + np.nanmean(surface) ** 2))
    return pd.concat(tables).groupby(["ages", "years"], as_index=False).mean()
