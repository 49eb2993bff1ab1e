"""Whether the model describes the data that it was fitted to."""

from collections.abc import Iterator
from copy import copy
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import special

from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.data.mortality import hidden_cells
from bayesmort.data.validity import population_name
from bayesmort.evaluation.criteria import loo_with_pit
from bayesmort.evaluation.scores import covered
from bayesmort.plotting import style
from bayesmort.plotting.page import Block, Finding, Level, facts, picture, text
from bayesmort.plotting.selection import by_population, with_fewer_draws
from bayesmort.reporting.report import remedies
from bayesmort.reporting.study import Study
from bayesmort.results.residuals import completed_deaths

_DRAWS, _FEWEST_DRAWS, _REPLICAS = 1000, 100, 200
# Such a fit's cells are left out by formula, and its draws only average over the result.
_INDEPENDENT_DRAWS = 400
_PIT_BINS, _ENVELOPE = 100, 0.99
_TOO_FEW = f"Leave-one-out checks need {_FEWEST_DRAWS} draws, and this fit has fewer."
# The share of cells inside their 95% intervals below which a fit gets each level.
_COVERAGE = {Level.BAD: 0.5, Level.CAUTION: 0.9}
_CHANCE = 0.001
_LARGEST_CORRELATION = 0.2
_MOST_UNRELIABLE = 0.01
_NEIGHBOURS = {"years": {"year": 1}, "ages": {"age": 1}, "cells of a cohort": {"age": 1, "year": 1}}


class Checks:
    def __init__(self, study: Study) -> None:
        most = _INDEPENDENT_DRAWS if study.fit.diagnostics.independent_draws else _DRAWS
        self.study, self.fit = study, with_fewer_draws(study.fit, most)
        self.draws = self.fit.posterior.sizes["chain"] * self.fit.posterior.sizes["draw"]
        self.residuals, self.can_leave_out = self.fit.residuals(), self.draws >= _FEWEST_DRAWS
        if self.can_leave_out:
            # A fit keeps its cells' left-out predictors, which are large.
            self.loo, self.pit = loo_with_pit(copy(self.fit), study.seed)

    def findings(self) -> Iterator[Finding]:
        yield self._correlation()
        if not self.can_leave_out:
            yield Finding(Level.CAUTION, _TOO_FEW)
            return
        yield self._coverage()
        if self.loo.unreliable > _MOST_UNRELIABLE * self.pit.count():
            fact = (
                f"In {self.loo.unreliable} of {int(self.pit.count())} cells Pareto k is too high: "
                "they pull hard on the fit, and the leave-one-out checks flatter it there."
            )
            advice = "Find them on the map of Pareto k. Name any war or pandemic years in shocks=."
            yield Finding(Level.CAUTION, fact, (advice,))

    def section(self) -> Iterator[Block]:
        yield text(
            f"These checks use {self.draws:,} of the draws, and look only at the fitted years. "
            "To see how the model forecasts, run a backtest."
        )
        caption = (
            "The data as dots, against the 95% band of data replicated from the posterior: totals "
            "above, and scatter below. At most about one dot in twenty should fall outside."
        )
        yield picture(self._replicated(), caption)
        look = style.diverging(self.residuals, 2)
        caption = "Stripes, diagonals or patches are structure that the model misses."
        yield picture(self._maps(self.residuals, "Deviance residual", **look), caption)
        if self.can_leave_out:
            yield from self._left_out()
        else:
            yield text(_TOO_FEW)

    def _left_out(self) -> Iterator[Block]:
        pit, score = self.pit.values[np.isfinite(self.pit.values)], self.loo
        assert score.pareto_k is not None
        yield facts(
            {
                "LOO elpd": f"{score.elpd:.1f} (standard error {score.se:.1f})",
                "Effective parameters": f"{score.p:.1f}",
                "High Pareto k": f"{score.unreliable} of {len(pit)} cells",
                "Inside 80% intervals": f"{covered(pit, 0.8).mean():.1%}",
                "Inside 95% intervals": f"{covered(pit, 0.95).mean():.1%}",
            }
        )
        caption = (
            "LOO-PIT is the chance of fewer deaths than a cell had, given the other cells. By "
            f"chance the line stays in the band {_ENVELOPE:.0%} of the time. High and then low "
            "means intervals that are too narrow."
        )
        yield picture(_against_uniform(pit), caption)
        maps = self._maps(self.pit, "LOO-PIT", cmap="RdBu_r", vmin=0, vmax=1)
        yield picture(maps, "LOO-PIT on the grid, which should look like noise.")
        # An infinite k would be drawn as a missing cell.
        shapes = score.pareto_k.clip(max=2)
        maps = self._maps(shapes, "Pareto k", cmap="cividis", vmin=0, vmax=1)
        yield picture(maps, "A cell with a Pareto k above 0.7 pulls hard on the fit.")

    def _coverage(self) -> Finding:
        """Of the population that does worst, since others could hide it."""
        inside = self.pit.copy(data=covered(self.pit.values, 0.95)).where(self.pit.notnull())
        parts = [part for _, part in by_population(inside, GRID)]
        cells = min(parts, key=lambda part: float(part.mean()))
        share, where = float(cells.mean()), _where(cells, len(parts))
        fact = f"Left out in turn, {share:.0%} of cells lie inside their 95% intervals{where}."
        by_chance = special.bdtr(int(cells.sum()), int(cells.count()), 0.95) > _CHANCE
        for level, least in _COVERAGE.items():
            if share < least and not by_chance:
                advice = (
                    "The deaths scatter more than the model allows, so its intervals are too "
                    f"narrow. {remedies.for_scatter(self.fit.model)}"
                )
                return Finding(level, fact, (advice,))
        return Finding(Level.GOOD, fact)

    def _correlation(self) -> Finding:
        parts, found = [part for _, part in by_population(self.residuals, GRID)], []
        for part in parts:
            for between, step in _NEIGHBOURS.items():
                other: Any = part.shift(step)
                pairs = int((part * other).count())
                if pairs > 2 and (value := float(xr.corr(part, other))) > max(
                    _LARGEST_CORRELATION, -special.ndtri(_CHANCE) / np.sqrt(pairs)
                ):
                    found.append((value, f"neighbouring {between}{_where(part, len(parts))}"))
        if not found:
            return Finding(Level.GOOD, "Neighbouring cells' residuals show no clear correlation.")
        fact = "Residuals have a correlation of {:.2f} between {}.".format(*max(found))
        remedy = remedies.for_pattern(self.fit.model)
        advice = f"The model misses a pattern, which can bias the first years ahead. {remedy}"
        return Finding(Level.CAUTION, fact, (advice,))

    def _maps(self, values: xr.DataArray, label: str, **look: Any) -> Figure:
        return style.heat_maps(list(by_population(self.study.shown(values), GRID)), label, **look)

    def _replicated(self) -> Figure:
        fit, shown = with_fewer_draws(self.fit, _REPLICAS), self.study.shown
        scored = shown(fit.model.observation.scored(fit.data))
        replicas = shown(fit.deaths(self.study.seed)).where(scored)
        deaths, likelihood = fit.data.deaths, fit.model.observation
        if hidden_cells(fit.data).any():
            point = fit.posterior.mean(SAMPLE)
            deaths = completed_deaths(likelihood, fit.data, fit.mean_rates(), point)
        observed = shown(deaths).where(scored)
        mean, variance = replicas.mean(SAMPLE), replicas.var(SAMPLE)

        def total(deaths: xr.DataArray, over: str) -> xr.DataArray:
            return deaths.sum(over) / mean.sum(over).where(lambda expected: expected > 0)

        def scatter(deaths: xr.DataArray, over: str) -> xr.DataArray:
            return ((deaths - mean) ** 2 / variance.where(variance > 0)).mean(over)

        measures = {"Deaths / expected": total, "Mean squared Pearson residual": scatter}
        figure, axes = style.panels(4)
        panels = product(measures.items(), (GRID, GRID[::-1]))
        for ax, ((label, measure), (over, along)) in zip(axes, panels, strict=True):
            bands = by_population(measure(replicas, over), (*SAMPLE, along))
            dots = by_population(measure(observed, over), [along])
            for i, ((name, band), (_, seen)) in enumerate(zip(bands, dots, strict=True)):
                style.draw_fan(ax, band, along, (0.025, 0.975), style.colour(i), "")
                look: Any = {"color": style.colour(i), "ms": 4, "label": name * (ax is axes[1])}
                ax.plot(seen[along], seen, ".", **look)
            style.finish(ax, along.capitalize(), label)
        return figure


def envelope(count: int) -> np.ndarray:
    """How far the ECDF of so many uniform values may stray, at all bins' edges together."""
    edges = np.linspace(0, 1, _PIT_BINS + 1)
    bins = np.random.default_rng(0).multinomial(count, np.diff(edges), 4000)
    gaps, spread = bins.cumsum(1)[:, :-1] / count - edges[1:-1], np.sqrt(edges * (1 - edges))
    return spread * np.quantile(np.abs(gaps / spread[1:-1]).max(1), _ENVELOPE)


def _against_uniform(pit: np.ndarray) -> Figure:
    """ArviZ's plot of this takes a second for each thousand cells."""
    (counts, edges), reach = np.histogram(pit, _PIT_BINS, (0, 1)), envelope(len(pit))
    figure, ax = style.panel(None)
    figure.set_size_inches(9.2, 3.3)
    ax.fill_between(edges, -reach, reach, color="0.9", lw=0)
    ax.plot(edges, np.append(0, counts.cumsum()) / len(pit) - edges, color=style.colour(0))
    style.finish(ax, "LOO-PIT", "ECDF less the uniform's")
    return figure


def _where(part: xr.DataArray, populations: int) -> str:
    return f" (the worst population: {population_name(part)})" * (populations > 1)
