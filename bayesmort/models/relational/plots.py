"""Figures of populations against their reference."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmort.actuarial.summary import summarize
from bayesmort.data.draws import SAMPLE
from bayesmort.models.relational.model import Relational
from bayesmort.plotting import style
from bayesmort.plotting.labels import escape_label
from bayesmort.plotting.selection import by_population, require, select_populations
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.forecast import Forecast

_MOST_NAMED = 60


def ratio(
    result: Fit | Forecast, year: int | None = None, *, ax: Axes | None = None, **population: Any
) -> Figure:
    """Draw each population's ratio to a `Relational` model's reference by age, with 95% intervals.

    Args:
        year: By default the result's last.
    """
    model: Any = getattr(result, "model", None)
    require(result, Fit | Forecast, isinstance(model, Relational), "a result of bm.Relational")
    last = (result.data.years if isinstance(result, Fit) else result.years)[-1]
    draws = model.ratio(result, last if year is None else year).isel(year=0)
    shown = select_populations(draws, result.surface.domain, population)
    figure, axes = style.panel(ax)
    # The reference's ratio to itself is 1, and is not drawn.
    ratios = [pair for pair in by_population(shown, (*SAMPLE, "age")) if (pair[1] != 1).any()]
    for i, (name, values) in enumerate(ratios):
        style.draw_fan(axes, values, "age", style.INTERVAL, style.colour(i), name)
    axes.axhline(1, color="0.25", lw=0.8)
    style.finish(axes, "Age", f"Ratio to the reference in {int(draws['year'])}")
    return figure


def league(draws: xr.DataArray, dim: str = "country", *, ax: Axes | None = None) -> Figure:
    """Draw the populations along `dim` in order of their medians, with 80% and 95% intervals."""
    if set(getattr(draws, "dims", ())) != {*SAMPLE, dim}:
        raise ValueError(
            f"league takes draws by {dim} alone. Select the rest, as in "
            'future.life_expectancy().sel(year=2020, sex="male").'
        )
    table = summarize(draws).sort_values("median")
    figure, axes = style.panel(ax)
    rows = np.arange(len(table))
    shade = style.colour(0)
    for level, width in ((95, 1), (80, 2.5)):
        axes.hlines(rows, table[f"lower_{level}"], table[f"upper_{level}"], shade, lw=width)
    axes.plot(table["median"], rows, "o", color=shade, ms=4)
    named = rows if len(table) <= _MOST_NAMED else rows[:0]
    axes.set_yticks(named, [escape_label(str(table[dim].iloc[i])) for i in named], size="small")
    if ax is None:
        figure.set_figheight(max(3, 1 + 0.18 * len(named)))
    style.finish(axes, "", "")
    axes.set_xlabel(draws.attrs.get("long_name", str(draws.name or "Value")))
    return figure
