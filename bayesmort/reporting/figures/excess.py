"""The figure of excess deaths by year and age band."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayesmort.actuarial.summary import summarize
from bayesmort.data.draws import SAMPLE
from bayesmort.plotting import style
from bayesmort.plotting.selection import by_population, require, select_populations
from bayesmort.reporting.excess import Excess
from bayesmort.results.fit import Fit


def excess(fit: Fit, **population: Any) -> Figure:
    """Draw each shock year's excess deaths as a share of the expected, by broad age band."""
    require(fit, Fit, True, "a result of model.fit()")
    deaths = Excess.of(fit)
    if deaths is None:
        raise ValueError("The fit has no shock years. Name them in the model's shocks=.")
    return share_figure(select_populations(deaths.share(), fit.surface.domain, population))


def share_figure(shares: xr.DataArray) -> Figure:
    """Draw medians and 95% intervals of shares (chain, draw, ..., ages, year) by population."""
    by_name = list(by_population(shares, (*SAMPLE, "ages", "year")))
    figure, axes = style.panels(len(by_name))
    years = shares["year"].values
    bands = shares["ages"].values
    places = np.arange(len(years))
    offsets = 0.7 * (np.arange(len(bands)) - (len(bands) - 1) / 2) / len(bands)
    for ax, (name, draws) in zip(axes, by_name, strict=True):
        for i, (band, offset) in enumerate(zip(bands, offsets, strict=True)):
            rows = summarize(draws.sel(ages=band), [0.95])
            ax.vlines(places + offset, rows["lower_95"], rows["upper_95"], color=style.colour(i))
            ax.plot(places + offset, rows["median"], "o", color=style.colour(i), ms=4)
        ax.axhline(0, color="0.25", lw=0.8)
        ax.set_title(name)
        if ax is not axes[0]:
            ax.sharey(axes[0])
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        style.finish(ax, "Year", "Excess / expected deaths")
        style.name_ticks(ax, years.astype(str).tolist())
    axes[0].autoscale(axis="y")
    figure.legend(
        axes[0].lines[: len(bands)], bands, title="Ages", frameon=False, loc="outside right upper"
    )
    return figure
