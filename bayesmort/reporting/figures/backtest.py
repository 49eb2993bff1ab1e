"""Figures of a backtest. Each function returns its figure."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayesmort.errors import check_choice
from bayesmort.evaluation.backtesting import Backtest
from bayesmort.evaluation.scores import covered
from bayesmort.plotting import style
from bayesmort.plotting.labels import escape_label

_SUBJECTS = {"deaths": "Deaths in each cell", "life": "Life expectancy"}


def calibration(backtest: Backtest, of: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw how often central intervals held the outcome. Below the diagonal they are too narrow.

    Args:
        of: "deaths" or "life". By default a panel for each, or with `ax` the first.
    """
    models = _models(backtest)
    levels = np.linspace(0, 1, 101)
    figure, panels = _panels("subject", of, _SUBJECTS, ax)
    for subject, axes in panels:
        table = backtest.cells if subject == "deaths" else backtest.life
        axes.plot([0, 1], [0, 1], color="0.6", lw=0.8)
        for i, model in enumerate(models):
            ranks = table.loc[table["model"] == model, "rank"].to_numpy()
            _line(axes, levels, [covered(ranks, level).mean() for level in levels], i, model)
        axes.set_title(_SUBJECTS[subject])
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(PercentFormatter(1))
        style.finish(axes, "Probability of the interval", "Outcomes inside it")
    return figure


def skill(
    backtest: Backtest,
    by: str | None = None,
    *,
    reference: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each model's CRPS, or its relative gain over a reference model on their shared cells.

    Args:
        by: "horizon" or "age". By default a panel for each, or with `ax` the first.
        reference: One of the backtest's models.
    """
    models = _models(backtest)
    crps = backtest.cells.pivot(
        index=["population", "origin", "age", "horizon"], columns="model", values="crps"
    )
    if reference is not None:
        check_choice("reference model", reference, models)
    cells = backtest.cells
    is_yearly = (cells["year"] - cells["origin"] == cells["horizon"]).all()
    labels = {"horizon": "Years ahead" if is_yearly else "Periods ahead", "age": "Age"}
    figure, panels = _panels("axis", by, labels, ax)
    for along, axes in panels:
        for i, model in enumerate(models):
            curve = _crps_curve(crps, model, reference, along)
            _line(axes, curve.index, curve, i, model, marker="o" if len(curve) <= 20 else "", ms=3)
        axes.xaxis.set_major_locator(style.whole_numbers())
        if reference is None:
            axes.set_ylim(bottom=0)
            style.finish(axes, labels[along], "CRPS of log rates (lower is better)")
        else:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            style.finish(axes, labels[along], f"CRPS saved against {escape_label(reference)}")
    return figure


def _crps_curve(crps: pd.DataFrame, model: str, reference: str | None, along: str) -> pd.Series:
    if reference is None:
        return crps[model].groupby(along).mean()
    means = crps.dropna(subset=[model, reference]).groupby(along).mean()
    return 1 - means[model] / means[reference]


def _models(backtest: Backtest) -> list[str]:
    if not isinstance(backtest, Backtest):
        raise TypeError(f"This plot takes a result of bm.backtest, not {type(backtest).__name__}.")
    if backtest.cells.empty:
        raise ValueError('Every fit of this backtest failed. See its scores["error"].')
    return backtest.cells["model"].unique().tolist()


def _panels(
    what: str, chosen: str | None, choices: dict[str, str], ax: Axes | None
) -> tuple[Any, list[tuple[str, Axes]]]:
    """Return the figure and (choice, axes) for each panel. Without `chosen`, all are drawn."""
    if chosen is not None:
        check_choice(what, chosen, choices)
    names = list(choices) if chosen is None else [chosen]
    axes = [ax] if ax else style.panels(len(names))[1]
    return axes[0].get_figure(root=True), list(zip(names, axes, strict=False))


def _line(ax: Axes, x: Any, y: Any, position: int, name: str, **look: Any) -> None:
    ax.plot(x, y, lw=1.4, label=escape_label(name), **style.line(position), **look)
