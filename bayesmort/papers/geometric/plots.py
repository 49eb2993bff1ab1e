"""Figures of `GeometricDifferences`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmort.actuarial.surfaces.thinning import thinned
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.errors import check_count
from bayesmort.papers.geometric.model import GeometricDifferences
from bayesmort.plotting import style
from bayesmort.plotting.selection import by_population, require, select_populations
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.forecast import Forecast

_UNITS = {"log": "log death rate", "probability": "probability of death"}


def differences(future: Forecast, **population: Any) -> Figure:
    """Draw the differences from the group, their trend, and the residuals.

    Up to the dashed line the differences are the observed ones, and after it the forecast's mean.
    """
    model = _model(future, Forecast)
    paths = select_populations(future.paths, future.surface.domain, population)
    observed = select_populations(
        future.known["observed_difference"], future.surface.domain, population
    )
    expected = paths["difference"].sel(year=future.years).mean(SAMPLE)
    scaled = observed.combine_first(expected) / paths["age_scale"].mean(SAMPLE)
    trend = _mean_trend(model, paths, scaled["year"].values).assign_coords(scaled.coords)
    columns = {"Differences": scaled, "Trend": trend, "Residuals": scaled - trend}
    rows = zip(
        *(by_population(v.transpose(*trend.dims), GRID) for v in columns.values()), strict=True
    )
    surfaces = [
        (style.titled(name, subject), surface)
        for row in rows
        for subject, (name, surface) in zip(columns, row, strict=True)
    ]
    label = "Standardised difference"
    return style.heat_maps(surfaces, label, columns=3, boundary=future.data.years[-1] + 0.5)


def cohort(
    future: Forecast,
    age: int,
    year: int,
    quantiles: Sequence[float] = style.INTERVAL,
    *,
    ax: Axes | None = None,
    **population: Any,
) -> Figure:
    """Draw the difference from the group through the life of those who are `age` in `year`.

    Dots are observed. In the fitted years the band leaves out the nugget and the sampling noise.
    """
    model = _model(future, Forecast)
    data = future.data
    years = future.paths["year"]
    end = data.ages[-1] + (1 if data.open_age else data.age_widths[-1])
    check_count("age", age, int(data.ages[0]), int(end) - 1)
    check_count("year", year, int(years[0]), int(years[-1]))
    ages = age + years - year
    ages = ages[(ages >= data.ages[0]) & (ages < end)]
    rows = ages.copy(data=np.searchsorted(data.ages, ages, side="right") - 1)

    def along_cohort(surface: xr.DataArray) -> xr.DataArray:
        """Select the cohort's cell in each year."""
        cells = select_populations(surface, future.surface.domain, population).reindex(
            year=rows["year"]
        )
        return cells.isel(age=rows, year=rows.copy(data=np.arange(len(rows))))

    figure, ax = style.panel(ax)
    band = along_cohort(future.paths["difference"])
    observed = along_cohort(future.known["observed_difference"]).transpose(*band.dims[2:])
    pairs = zip(
        by_population(band, (*SAMPLE, "year")), by_population(observed, ["year"]), strict=True
    )
    for i, ((name, draws), (_, dots)) in enumerate(pairs):
        style.draw_fan(ax, draws, "year", quantiles, style.colour(i), name)
        ax.plot(dots["year"], dots, ".", color=style.colour(i), ms=4)
    ax.axhline(0, color="0.6", lw=0.8)
    style.finish(ax, "Year", f"Difference in {_UNITS[model.scale]}", data.years[-1])
    ax.set_title(f"Aged {age} in {year}", loc="left")
    style.note(ax, style.describe(quantiles))
    return figure


def transform(fit: Fit, **population: Any) -> Figure:
    """Draw normal QQ plots of the residuals from the trend, before and after the Box-Cox transform.

    The plots use a few posterior draws, since observed residuals also include counting noise.
    """
    model = _model(fit, Fit)
    draws = thinned(select_populations(fit.posterior, fit.surface.domain, population), 8)
    residuals = draws["difference"] / draws["age_scale"] - model.trend(draws, fit.data.years)
    before = residuals / draws["residual_size"]
    after = model.field(draws, draws["difference"])
    figure, axes = style.panels(2)
    for ax, title, values in zip(axes, ("Before", "After"), (before, after), strict=True):
        populations = by_population(values.transpose(*before.dims), (*SAMPLE, *GRID))
        for i, (name, surfaces) in enumerate(populations):
            flat = surfaces.values.reshape(surfaces.sizes["chain"] * surfaces.sizes["draw"], -1)
            cells = np.sort(scipy.stats.zscore(flat, axis=1)).mean(0)
            points = scipy.stats.probplot(cells, fit=False)
            ax.plot(*points, ".", color=style.colour(i), ms=3, label=name if ax is axes[0] else "")
        ax.axline((0, 0), slope=1, color="0.4", lw=0.8)
        ax.set_title(f"{title} the Box-Cox transform")
        style.finish(ax, "Normal quantile", "Standardised residual")
    axes[1].sharey(axes[0])
    axes[0].autoscale()
    return figure


def _model(result: Any, kind: type) -> GeometricDifferences:
    """Return the result's model, after checking that these plots can draw the result."""
    suitable = isinstance(getattr(result, "model", None), GeometricDifferences)
    require(result, kind, suitable, f"a {kind.__name__.lower()} of GeometricDifferences")
    return result.model


def _mean_trend(model: GeometricDifferences, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
    return model.trend(thinned(draws, 200), years).mean(SAMPLE)
