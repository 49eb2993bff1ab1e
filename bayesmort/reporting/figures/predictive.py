"""Figures that set the data against what the fit predicts for them."""

from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.data.masks import censored_cells
from bayesmort.plotting import style
from bayesmort.plotting.selection import by_population, select_populations, with_fewer_draws
from bayesmort.results.fit import Fit
from bayesmort.results.residuals import completed_deaths

ENVELOPE = 0.99
_REPLICAS = 200
_PIT_BINS = 100


def replicated(fit: Fit, seed: int, show: Mapping[str, Any]) -> Figure:
    """Draw statistics of the data against those of posterior predictive replicates."""
    fit = with_fewer_draws(fit, _REPLICAS)
    shown = partial(select_populations, domain=fit.surface.domain, population=show)
    scored = shown(fit.model.observation.scored(fit.data))
    replicas = shown(fit.deaths(seed)).where(scored)
    deaths = fit.data.deaths
    if censored_cells(fit.data).any():
        point = fit.posterior.mean(SAMPLE)
        deaths = completed_deaths(fit.model.observation, fit.data, fit.mean_rates(), point)
    observed = shown(deaths).where(scored)
    mean = replicas.mean(SAMPLE)
    variance = replicas.var(SAMPLE)

    def total(deaths: xr.DataArray, over: str) -> xr.DataArray:
        return deaths.sum(over) / mean.sum(over).where(lambda expected: expected > 0)

    def scatter(deaths: xr.DataArray, over: str) -> xr.DataArray:
        return ((deaths - mean) ** 2 / variance.where(variance > 0)).mean(over)

    measures = {"Deaths / expected": total, "Mean squared Pearson residual": scatter}
    directions = [dims for dims in (GRID, GRID[::-1]) if observed.sizes[dims[1]] > 1]
    figure, axes = style.panels(len(measures) * len(directions))
    panels = product(measures.items(), directions)
    for ax, ((label, measure), (over, along)) in zip(axes, panels, strict=True):
        bands = by_population(measure(replicas, over), (*SAMPLE, along))
        dots = by_population(measure(observed, over), [along])
        for i, ((name, band), (_, statistic)) in enumerate(zip(bands, dots, strict=True)):
            style.draw_fan(ax, band, along, (0.025, 0.975), style.colour(i), "")
            legend = name if ax is axes[1] else ""
            ax.plot(statistic[along], statistic, ".", color=style.colour(i), ms=4, label=legend)
        style.finish(ax, along.capitalize(), label)
    return figure


def envelope(count: int) -> np.ndarray:
    """Return the half-widths of a simultaneous band for the ECDF of `count` uniform values."""
    edges = np.linspace(0, 1, _PIT_BINS + 1)
    bins = np.random.default_rng(0).multinomial(count, np.diff(edges), 4000)
    gaps = bins.cumsum(1)[:, :-1] / count - edges[1:-1]
    spread = np.sqrt(edges * (1 - edges))
    return spread * np.quantile(np.abs(gaps / spread[1:-1]).max(1), ENVELOPE)


def against_uniform(pit: np.ndarray) -> Figure:
    """Draw the ECDF of the PIT values less the uniform distribution function."""
    # ArviZ has this plot, but it takes a second for each thousand cells.
    counts, edges = np.histogram(pit, _PIT_BINS, (0, 1))
    half_widths = envelope(len(pit))
    figure, ax = style.panel(None)
    figure.set_size_inches(9.2, 3.3)
    ax.fill_between(edges, -half_widths, half_widths, color="0.9", lw=0)
    ax.plot(edges, np.append(0, counts.cumsum()) / len(pit) - edges, color=style.colour(0))
    style.finish(ax, "LOO-PIT", "Cumulative share less the expected")
    return figure
