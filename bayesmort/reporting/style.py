"""What all plots share."""

from collections.abc import Iterator, Sequence
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmort.data.mortality import population_name

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, columns)
    rows = -(-count // columns)
    size = (7.5, 4.5) if count == 1 else (4.6 * columns, 3.3 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def by_population(values: xr.DataArray, keep: Sequence[str]) -> Iterator[tuple[str, xr.DataArray]]:
    """Split an array over every dimension that is not kept, and name each part."""
    dims = [dim for dim in values.dims if dim not in keep]
    for position in product(*(range(values.sizes[dim]) for dim in dims)):
        part = values.isel(dict(zip(dims, position, strict=True)))
        name = population_name(part)
        if "age" in dims:
            name = ", ".join(filter(None, [name, f"age {int(part['age'])}"]))
        # A dollar sign in a user's label must not start mathematics.
        yield name.replace("$", r"\$"), part


def draw_fan(
    ax: Axes, draws: xr.DataArray, along: str, quantiles: Sequence[float], shade: str, label: str
) -> None:
    """Shade between quantiles paired from the outside in; an odd one left over is a line."""
    levels = sorted(quantiles)
    if not levels or levels[0] <= 0 or levels[-1] >= 1:
        raise ValueError(f"quantiles are fractions between 0 and 1, not {quantiles!r}.")
    x = draws[along].values
    values = np.quantile(draws.transpose(..., along).values.reshape(-1, len(x)), levels, axis=0)
    pairs = len(levels) // 2
    for i in range(pairs):
        name = label if i == 0 and len(levels) % 2 == 0 else None
        ax.fill_between(x, values[i], values[-1 - i], color=shade, alpha=0.2, lw=0, label=name)
    if len(levels) % 2:
        ax.plot(x, values[pairs], color=shade, lw=1.4, label=label)


def describe(quantiles: Sequence[float]) -> str:
    return "Quantiles: " + ", ".join(f"{100 * level:g}%" for level in sorted(quantiles))


def finish(ax: Axes, xlabel: str, ylabel: str, boundary: float | None = None) -> None:
    """`boundary` marks the last observed year."""
    if boundary is not None and ax.get_xlim()[0] < boundary < ax.get_xlim()[1]:
        ax.axvline(boundary, color="0.4", lw=0.8, ls="--")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
