"""Figures of the causes of death: their shares over time, and their contributions to a gap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayesmort.actuarial import core
from bayesmort.actuarial.causes import cause_rates
from bayesmort.actuarial.surfaces.thinning import thinned
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.domain import Domain
from bayesmort.data.draws import SAMPLE, in_chunks
from bayesmort.data.labels import Span
from bayesmort.data.mortality import MortalityData
from bayesmort.plotting import style
from bayesmort.plotting.labels import escape_label
from bayesmort.plotting.selection import by_population, require, select_populations
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.forecast import Forecast

# The palette's last colour is black, which is kept for totals.
_MOST_CAUSES = len(style.COLOURS) - 1
_DRAWS = 200
_REST = "0.65"
_OLD_AGE = 80
_MOST_BARS = 25
_USUAL_BANDS = (0, 1, *range(5, 101, 5))


def cause_shares(result: MortalityData | Fit | Forecast, **population: Any) -> Figure:
    """Draw each cause's share of the deaths in each year's life table.

    Unlike shares of the actual deaths, these do not change as a population grows older. Data
    that end before age 80 give the shares of the deaths at their own ages.
    """
    data = result if isinstance(result, MortalityData) else getattr(result, "data", None)
    has_causes = bool(data and data.causes)
    wanted = "data with causes of death, or their fit or forecast"
    require(result, MortalityData | Fit | Forecast, has_causes, wanted)
    assert data is not None
    domain = Domain.of(data)
    observed = select_populations(_shares(data.cause_rates, domain), domain, population)
    drawn = observed
    boundary = None
    words = "Dots are observed."
    if not isinstance(result, MortalityData):
        surface = result.surface
        drawn = in_chunks(
            thinned(surface.draws, _DRAWS),
            len(data.causes) * domain.cells_per_year * len(surface.domain.years),
            lambda draws: _shares(cause_rates(surface.with_draws(draws)), domain),
        )
        drawn = select_populations(drawn, domain, population)
        boundary = surface.last_past_year
        words += " Lines are medians, with 95% intervals."
        words += style.view_caption("; ".join(surface.views))
    kept = _largest(drawn)
    fans = list(by_population(_with_rest_summed(drawn, kept), (*SAMPLE, CAUSE, "year")))
    dots = by_population(_with_rest_summed(observed, kept), (CAUSE, "year"))
    figure, axes = _panels(len(fans))
    for ax, (name, shares), (_, crude) in zip(axes, fans, dots, strict=True):
        for i in range(crude.sizes[CAUSE]):
            ax.plot(crude["year"], crude.isel({CAUSE: i}), ".", color=_colour(i), ms=4)
        for i in range(crude.sizes[CAUSE] if boundary else 0):
            style.draw_fan(ax, shares.isel({CAUSE: i}), "year", style.INTERVAL, _colour(i), "")
        ax.set_title(name)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        style.finish(ax, "Year", "Share of the life table's deaths", boundary)
    axes[0].set_ylim(0, None)
    _legend(figure, axes[0].lines, fans[0][1])
    figure.suptitle(words, fontsize="small")
    return figure


def _shares(rates: xr.DataArray, domain: Domain) -> xr.DataArray:
    """Return the shares of the life table's deaths. Ages that lack a rate have no deaths."""
    total = rates.sum(CAUSE, skipna=False).transpose("age", ...)
    # An old last group stands for all the ages above it, as it does in `life_table`.
    last_width = np.inf if domain.ages[-1] >= _OLD_AGE else domain.widths[-1]
    widths = np.append(domain.widths[:-1], last_width)
    qx, _ = core.probabilities(total.fillna(0).values, domain.ages, widths)
    per_rate = total.copy(data=qx * core.survivors(qx)) / total.where(total > 0)
    deaths = (rates * per_rate).sum("age", min_count=1)
    return deaths / deaths.sum(CAUSE, skipna=False)


def decomposition(parts: xr.DataArray, ages: Sequence[int] | None = None) -> Figure:
    """Draw a result of `bm.decompose` as bars by age, stacked by cause, for each population.

    The bars of draws are means, and each age's total has its 95% interval.

    Args:
        ages: The first age of each bar. By default, many single ages are added into fives.
    """
    if "age" not in getattr(parts, "dims", ()):
        raise ValueError("decomposition takes a result of bm.decompose, with its age dimension.")
    by_band = _banded(parts, ages)
    has_causes = CAUSE in parts.dims
    by_band = (
        _with_rest_summed(by_band, _largest(by_band)) if has_causes else by_band.expand_dims(CAUSE)
    )
    by_name = list(by_population(by_band, (*SAMPLE, CAUSE, "ages")))
    figure, axes = _panels(len(by_name))
    for ax, (name, values) in zip(axes, by_name, strict=True):
        draws = values.transpose(..., CAUSE, "ages").values.reshape(-1, *_sizes(values))
        _stack(ax, draws, has_causes)
        gaps = draws.sum((1, 2))
        title = f"{gaps.mean():z.2f} years in all"
        if len(draws) > 1:
            title += " ({:z.2f} to {:z.2f})".format(*np.quantile(gaps, style.INTERVAL[::2]))
        ax.set_title(f"{name}: {title}" if name else title)
        style.finish(ax, "Age", "Contribution (years)")
        style.name_ticks(ax, by_band["ages"].values.tolist())
        ax.grid(False, axis="x")
    if has_causes:
        _legend(figure, axes[0].containers, by_band)
    words = parts.attrs.get("long_name", "") + style.view_caption(parts.attrs.get("view"))
    figure.suptitle(words, fontsize="small")
    return figure


def _sizes(values: xr.DataArray) -> tuple[int, int]:
    return values.sizes[CAUSE], values.sizes["ages"]


def _banded(parts: xr.DataArray, starts: Sequence[int] | None) -> xr.DataArray:
    """Add the parts up into bands of ages, along the dimension `ages`."""
    ages = parts["age"].values
    if starts is None:
        starts = [age for age in ages if len(ages) <= _MOST_BARS or age in _USUAL_BANDS]
    if unknown := [start for start in starts if start not in ages]:
        raise ValueError(f"No age group starts at {unknown[0]}. Choose ages that the result has.")
    firsts = np.union1d(ages[:1], starts)
    names = [str(Span(*band)) for band in zip(firsts, core.open_ended(firsts), strict=True)]
    by_age = parts.transpose("age", ...)
    rows = np.searchsorted(ages, firsts)
    banded = by_age.isel(age=rows).copy(data=np.add.reduceat(by_age.values, rows))
    return banded.assign_coords(age=names).rename(age="ages")


def _stack(ax: Axes, draws: np.ndarray, has_causes: bool) -> None:
    """Stack the means of draws (draw, cause, band): gains upwards from zero, and losses down."""
    means = draws.mean(0)
    places = np.arange(means.shape[1])
    gains, losses = (side.cumsum(0) - side for side in (means.clip(0), means.clip(None, 0)))
    for i, heights in enumerate(means):
        ax.bar(places, heights, bottom=np.where(heights > 0, gains[i], losses[i]), color=_colour(i))
    ax.use_sticky_edges = False
    ax.axhline(0, color="0.25", lw=0.8)
    if has_causes or len(draws) > 1:
        ax.plot(places, means.sum(0), "o", color="black", ms=3)
    if len(draws) > 1:
        ax.vlines(places, *np.quantile(draws.sum(1), style.INTERVAL[::2], 0), color="black", lw=0.9)


def _largest(values: xr.DataArray) -> np.ndarray:
    """Mark the causes that are large enough to have a colour of their own."""
    sizes = abs(values).sum([dim for dim in values.dims if dim != CAUSE]).values
    return np.argsort(np.argsort(-sizes)) < _MOST_CAUSES


def _with_rest_summed(values: xr.DataArray, kept: np.ndarray) -> xr.DataArray:
    """Return the `kept` causes, followed by the sum of any others."""
    if (~kept).sum() < 2:
        return values.isel({CAUSE: np.argsort(~kept, kind="stable")})
    rest = values.isel({CAUSE: ~kept}).sum(CAUSE, skipna=False)
    rest = rest.expand_dims({CAUSE: [f"the other {(~kept).sum()} causes"]})
    return xr.concat([values.isel({CAUSE: kept}), rest], CAUSE)


def _colour(position: int) -> str:
    return style.colour(position) if position < _MOST_CAUSES else _REST


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return panels that share their vertical scale, with room for a legend below."""
    figure, axes = style.panels(count)
    figure.set_figheight(figure.get_figheight() + 0.8)
    for ax in axes[1:]:
        ax.sharey(axes[0])
    return figure, axes


def _legend(figure: Figure, handles: Sequence[Any], values: xr.DataArray) -> None:
    names = [escape_label(str(name)) for name in values[CAUSE].values]
    # A name takes about a twelfth of an inch for each letter.
    columns = int(figure.get_figwidth() / (0.6 + max(map(len, names)) / 12))
    look = {"frameon": False, "fontsize": "small", "markerscale": 3, "ncols": max(columns, 1)}
    figure.legend(handles[: len(names)], names, loc="outside lower center", **look)
