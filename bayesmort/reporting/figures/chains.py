"""ArviZ's plots of MCMC chains, in this package's style."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesmort.data.draws import SAMPLE
from bayesmort.plotting import style

_LOOK: Any = {
    "axes.prop_cycle": plt.cycler(color=style.COLOURS + style.COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "figure.constrained_layout.use": True,
}


def tree(**groups: Mapping[str, np.ndarray]) -> xr.DataTree:
    """Return a tree of ArviZ's groups, each made from named arrays (chain, draw)."""

    def dataset(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
        names = map(_title, arrays)
        draws = xr.Dataset({k: (SAMPLE, v) for k, v in zip(names, arrays.values(), strict=True)})
        return draws.assign_coords({dim: np.arange(size) for dim, size in draws.sizes.items()})

    return xr.DataTree.from_dict({name: dataset(arrays) for name, arrays in groups.items()})


def _title(name: str) -> str:
    # A slash would name a path in the tree.
    return style.parameter_title(name.replace("/", "\N{DIVISION SLASH}"))


def draw(plot: str, data: xr.DataTree, panels: int | None = None, **options: Any) -> Figure:
    """Call `arviz_plots.plot_<plot>`. `panels` is the number of variables, if each has a panel."""
    import arviz_plots  # The import takes a second, and only fits by MCMC need it.

    size = (9.2, 3.3)
    if panels:
        columns = style.columns_for(panels)
        options["col_wrap"] = columns
        size = (max(3.7 * columns, 6.5), max(2.3 * -(-panels // columns), 3.3))
    with plt.rc_context(_LOOK):
        function = getattr(arviz_plots, f"plot_{plot}")
        drawn = function(data, backend="matplotlib", figure_kwargs={"figsize": size}, **options)
    figure = drawn.viz["figure"].item()
    for ax in figure.axes:
        if ax.get_ylabel() == "Chain":
            ax.yaxis.set_major_locator(style.whole_numbers())
    return figure


def label(figure: Figure, x: str, y: str) -> Figure:
    for ax in figure.axes:
        ax.set(xlabel=x, ylabel=y)
    return figure
