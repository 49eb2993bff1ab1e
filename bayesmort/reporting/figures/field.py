"""Figures of a Gaussian-process field."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesmort.actuarial.surfaces.thinning import thinned
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.inference.covariogram import covariogram
from bayesmort.plotting import style
from bayesmort.plotting.selection import by_population, positions, select_populations, unsuitable
from bayesmort.reporting.model_reports import report_for
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.terms.assembly.surfaces import TermSum

_RESIDUAL_DRAWS = 40
_LAGS = {"ages": "Ages apart, in the same year", "years": "Years apart, at the same age"}


def field(future: Forecast, **population: Any) -> Figure:
    """Draw the field's mean and one simulation over past and future, with any lasting part."""
    term = report_for(future.model).field() if isinstance(future, Forecast) else None
    if term is None:
        raise unsuitable(future, "the forecast of a model with field=")
    paths = future.paths
    values = select_populations(paths[term.name], future.surface.domain, population)
    if lasting := [one for one in term.lasting_parts if one.name in paths]:
        states = select_populations(
            paths[[one.name for one in lasting]], future.surface.domain, population
        )
        values = values + TermSum(lasting, states.assign_coords(age=paths["age"]))(
            paths["year"].values
        )
    surfaces = []
    for name, draws in by_population(values, (*SAMPLE, *GRID)):
        surfaces.append((style.titled(name, "Mean"), draws.mean(SAMPLE)))
        surfaces.append((style.titled(name, "One simulation"), draws[0, 0]))
    label = f"Field, in {future.model.observation.link_name}"
    return style.heat_maps(surfaces, label, columns=2, boundary=future.data.years[-1] + 0.5)


def covariance(fit: Fit, **population: Any) -> Figure:
    """Draw the covariance of the residuals from the trend as dots, and the kernel's as a band.

    The dots average over draws of the trend. They leave out a lag of zero, which includes each
    cell's independent noise.
    """
    source = report_for(fit.model).field_covariance() if isinstance(fit, Fit) else None
    if source is None:
        raise unsuitable(fit, "the fit of GeometricDifferences or of a model with field=")
    draws = select_populations(fit.posterior, fit.surface.domain, population)
    residuals = source.residuals(fit, thinned(draws, _RESIDUAL_DRAWS))
    figure, axes = style.panels(2)
    keep = (*SAMPLE, *GRID)
    each = zip(positions(residuals, keep), by_population(residuals, keep), strict=True)
    for i, (position, (name, surfaces)) in enumerate(each):
        population_draws: Any = draws.isel(position, missing_dims="ignore")
        hyperparameters = source.process.given(population_draws)
        table = _empirical_covariance(surfaces)
        for ax, along, other in zip(axes, _LAGS, reversed(_LAGS), strict=True):
            dots = table[(table[other] == 0) & (table[along] > 0) & (table["pairs"] > 0)]
            longest = max(table[along].max() / 2, dots[along].min())
            dots = dots[dots[along] <= longest]
            lags = np.linspace(0, longest, 100)[1:]
            distance = {along: xr.DataArray(lags, {"lag": lags}), other: xr.DataArray(0.0)}
            fitted = source.process.kernel.at(distance["ages"], distance["years"], hyperparameters)
            label = name if ax is axes[0] else ""
            style.draw_fan(ax, fitted, "lag", style.INTERVAL, style.colour(i), label)
            ax.plot(dots[along], dots["covariance"], "o", color=style.colour(i), ms=3.5)
    for ax, label in zip(axes, _LAGS.values(), strict=True):
        ax.axhline(0, color="0.6", lw=0.8)
        style.finish(ax, label, f"Covariance of {source.units}")
    title = "Dots are measured from the residuals. Lines are the model's, with 95% intervals."
    figure.suptitle(title, fontsize="small")
    return figure


def _empirical_covariance(residuals: xr.DataArray) -> pd.DataFrame:
    """Return the covariance at each lag in age and in years, averaged over the draws."""
    ages = residuals["age"].values
    years = residuals["year"].values
    tables = []
    for surface in residuals.transpose(..., *GRID).values.reshape(-1, len(ages), len(years)):
        table = covariogram(surface, ages, years)
        # The covariogram subtracts the surface's mean, and the kernel assumes a mean of zero.
        tables.append(table.assign(covariance=table["covariance"] + np.nanmean(surface) ** 2))
    return pd.concat(tables).groupby(["ages", "years"], as_index=False).mean()
