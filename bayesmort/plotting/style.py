"""The look that all plots share."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from bayesmort.actuarial.summary import quantiles_of
from bayesmort.plotting.labels import escape_label

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
INTERVAL = (0.025, 0.5, 0.975)
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))
_LONGEST_LEGEND = 8
_LONGEST_TITLE = 30
_MOST_LEVEL_TICKS = 7
# An axis whose label starts with one of these words has ticks at whole numbers.
_INTEGER_AXES = ("Year", "Age", "Cohort")


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def line(position: int) -> dict[str, Any]:
    """Return a line's colour, and a dash that tells lines apart once the colours have run out."""
    return {"color": colour(position), "ls": _DASHES[position // len(COLOURS) % len(_DASHES)]}


def columns_for(count: int) -> int:
    """Return the number of columns in a grid of `count` panels."""
    return 2 if count == 4 else min(count, 3)


def panels(count: int, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    """Return a new figure with a grid of `count` axes."""
    columns = columns or columns_for(count)
    rows = -(-count // columns)
    size = (7.5, 4.5) if count == 1 else (4.6 * columns, 3.3 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def panel(ax: Axes | None) -> tuple[Any, Axes]:
    """Return the user's axes with their figure, or a new figure with one panel if `ax` is None."""
    ax = ax or panels(1)[1][0]
    return ax.get_figure(root=True), ax


def draw_fan(
    ax: Axes, draws: xr.DataArray, along: str, quantiles: Sequence[float], shade: str, label: str
) -> None:
    """Shade between quantiles paired from the outside in; an odd one left over is a line."""
    levels = sorted(quantiles)
    if not levels or levels[0] <= 0 or levels[-1] >= 1:
        raise ValueError(f"quantiles are fractions between 0 and 1, not {quantiles!r}.")
    x = draws[along].values
    values = quantiles_of(draws.transpose(..., along).values.reshape(-1, len(x)), levels)
    pairs = len(levels) // 2
    for i in range(pairs):
        name = label if i == 0 and len(levels) % 2 == 0 else None
        ax.fill_between(x, values[i], values[-1 - i], color=shade, alpha=0.2, lw=0, label=name)
    if len(levels) % 2:
        ax.plot(x, values[pairs], color=shade, lw=1.4, label=label)


def heat_maps(
    surfaces: Sequence[tuple[str, xr.DataArray]],
    label: str,
    *,
    columns: int | None = None,
    boundary: float | None = None,
    **look: Any,
) -> Figure:
    """Draw a panel for each (title, array by age and year), all on one colour scale.

    `look` holds arguments of `pcolormesh`; by default the scale diverges from zero. Missing cells
    are grey, and a dashed line marks the year `boundary`.
    """
    look = look or diverging(np.concatenate([surface.values.ravel() for _, surface in surfaces]))
    figure, axes = panels(len(surfaces), columns)
    for ax, (title, surface) in zip(axes, surfaces, strict=True):
        cells = _edges(surface["year"]), _edges(surface["age"]), surface.transpose("age", "year")
        image = ax.pcolormesh(*cells, rasterized=True, **look)
        ax.set(title=title, facecolor="0.75")
        _label(ax, "Year", "Age", boundary)
    figure.colorbar(image, ax=axes, label=label, extend="both", aspect=30)
    return figure


def diverging(values: Any, least: float = 1e-12) -> dict[str, Any]:
    """Return a colour scale centred on zero that reaches at least `least` and ignores outliers."""
    limit = max(float(np.nanquantile(np.abs(values), 0.99)), least)
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def titled(name: str, subject: str) -> str:
    return f"{subject}: {name}" if name else subject


def parameter_title(name: str) -> str:
    """Return a name such as "k_drift[male]" as a title, on two lines if it is long."""
    if len(name) > _LONGEST_TITLE:
        name = name.replace("[", "\n[", 1)
    return escape_label(name)


def describe(quantiles: Sequence[float]) -> str:
    return "Quantiles: " + ", ".join(f"{100 * level:g}%" for level in sorted(quantiles))


def view_caption(view: str | None) -> str:
    """Return a further line for a title that states the user's view, or nothing without one."""
    return "\n" + fill(f"Under your view: {view}", 90) if view else ""


def finish(ax: Axes, xlabel: str, ylabel: str, boundary: float | None = None) -> None:
    """Add the axis labels, the grid and any legend. A dashed line marks the year `boundary`."""
    _label(ax, xlabel, ylabel, boundary)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    if count := len(ax.get_legend_handles_labels()[0]):
        size = "small" if count <= _LONGEST_LEGEND else "xx-small"
        columns = min(-(-count // _LONGEST_LEGEND), 4)
        # A pale background keeps the names legible where they lie over lines.
        ax.legend(edgecolor="none", framealpha=0.8, fontsize=size, ncols=columns, columnspacing=0.8)


def note(ax: Axes, words: str) -> None:
    """Write small grey words above the right end of the axes."""
    ax.set_title(words, loc="right", fontsize="small", color="0.35")


def name_ticks(ax: Axes, names: Sequence[str]) -> None:
    """Label the horizontal positions 0, 1, 2 and so on, vertically if there are many."""
    ax.set_xticks(range(len(names)), names, rotation=90 if len(names) > _MOST_LEVEL_TICKS else 0)


def log_scale(ax: Axes) -> None:
    """Make the vertical axis logarithmic, with decimal labels. Call this after drawing."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    steps = (1,) if high > 300 * low else (1, 2, 5)
    locator = LogLocator(subs=steps) if high > 5 * low else MaxNLocator(5, steps=[1, 2, 5, 10])
    ax.yaxis.set(major_locator=locator, minor_locator=NullLocator())
    ax.yaxis.set_major_formatter(
        lambda value, _: np.format_float_positional(value, 3, fractional=False, trim="-")
    )


def whole_numbers() -> MaxNLocator:
    return MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def _edges(labels: xr.DataArray) -> np.ndarray:
    """Return the edges of cells that are centred on these labels. A lone cell is one unit wide."""
    centres = labels.values
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.append(
        centres[0] - halves[0], centres + np.append(halves, halves[-1])[: len(centres)]
    )


def _label(ax: Axes, xlabel: str, ylabel: str, boundary: float | None) -> None:
    if boundary is not None and ax.get_xlim()[0] < boundary < ax.get_xlim()[1]:
        ax.axvline(boundary, color="0.25", lw=0.8, ls="--")
    for axis, label in ((ax.xaxis, xlabel), (ax.yaxis, ylabel)):
        axis.set_label_text(label)
        if label.startswith(_INTEGER_AXES):
            axis.set_major_locator(whole_numbers())
