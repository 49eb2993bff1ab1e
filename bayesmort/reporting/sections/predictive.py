"""The section on whether the model describes the data that it was fitted to."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import special

from bayesmort.data.labels import GRID
from bayesmort.data.validity import population_name
from bayesmort.evaluation.criteria import loo_with_pit
from bayesmort.evaluation.scores import covered
from bayesmort.plotting import style
from bayesmort.plotting.page import Element, Finding, Level, facts, picture, text
from bayesmort.plotting.selection import by_population, with_fewer_draws
from bayesmort.reporting.figures.predictive import ENVELOPE, against_uniform, replicated
from bayesmort.reporting.sections import remedies
from bayesmort.reporting.study import Study

_DRAWS = 1000
_FEWEST_DRAWS = 100
# A fit with independent draws leaves cells out analytically, so it needs fewer draws.
_INDEPENDENT_DRAWS = 400
_TOO_FEW = f"Leave-one-out checks need {_FEWEST_DRAWS} draws, and this fit has fewer."
# The share of cells inside their 95% intervals below which a fit gets each level.
_COVERAGE = {Level.BAD: 0.5, Level.CAUTION: 0.9}
# A check fails only if its p-value is below this as well.
_SIGNIFICANCE = 0.001
_LARGEST_CORRELATION = 0.2
_MOST_UNRELIABLE = 0.01
_NEIGHBOURS = {"years": {"year": 1}, "ages": {"age": 1}, "cells of a cohort": {"age": 1, "year": 1}}


class PredictiveChecks:
    """Residual, posterior predictive and leave-one-out checks, on a subset of the draws."""

    def __init__(self, study: Study) -> None:
        most = _INDEPENDENT_DRAWS if study.fit.diagnostics.independent_draws else _DRAWS
        self.study = study
        self.fit = with_fewer_draws(study.fit, most)
        self.draws = self.fit.posterior.sizes["chain"] * self.fit.posterior.sizes["draw"]
        self.residuals = self.fit.residuals()
        self.can_leave_out = self.draws >= _FEWEST_DRAWS
        if self.can_leave_out:
            # A fit caches its large leave-one-out predictors. Those of a copy are freed with it.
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
                "they influence the fit strongly, so its leave-one-out checks are too optimistic."
            )
            advice = "Find them on the map of Pareto k. Name any war or pandemic years in shocks=."
            yield Finding(Level.CAUTION, fact, (advice,))

    def section(self) -> Iterator[Element]:
        yield text(
            "These checks ask whether the model describes the deaths in each cell, which is one "
            f"age group in one year. They use {self.draws:,} of the draws, and look only at the "
            "fitted years. To see how the model forecasts, run a backtest."
        )
        caption = (
            "The dots are the data, and the bands hold 95% of data simulated from the fit. The "
            "first panels show the totals, and the others the scatter. At most about one dot in "
            "twenty should fall outside, but the scatter may lie below its band if the model "
            "follows each age closely."
        )
        yield picture(replicated(self.fit, self.study.seed, self.study.show), caption)
        look = style.diverging(self.residuals, 2)
        caption = (
            "The residuals: red cells had more deaths than were fitted, and blue cells fewer. "
            "Stripes, diagonals or patches are patterns that the model misses."
        )
        yield picture(self._maps(self.residuals, "Deviance residual", **look), caption)
        if self.can_leave_out:
            yield from self._left_out()
        else:
            yield text(_TOO_FEW)

    def _left_out(self) -> Iterator[Element]:
        pit = self.pit.values[np.isfinite(self.pit.values)]
        score = self.loo
        assert score.pareto_k is not None
        yield text(
            "The leave-one-out (LOO) checks predict each cell from all the others. The elpd adds "
            "up the log probabilities of those predictions, and serves to compare models: higher "
            "is better."
        )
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
            "LOO-PIT is the probability of fewer deaths than a cell had, given the other cells. "
            f"If the model is right, the line stays in the band {ENVELOPE:.0%} of the time. A "
            "line that is high on the left and low on the right means intervals are too narrow."
        )
        yield picture(against_uniform(pit), caption)
        maps = self._maps(self.pit, "LOO-PIT", cmap="RdBu_r", vmin=0, vmax=1)
        yield picture(maps, "Each cell's LOO-PIT. The picture should look like noise.")
        # An infinite k would be drawn as a missing cell.
        shapes = score.pareto_k.clip(max=2)
        maps = self._maps(shapes, "Pareto k", cmap="cividis", vmin=0, vmax=1)
        caption = (
            "Pareto k measures how much the fit depends on one cell. Above 0.7, that cell's "
            "leave-one-out check is not reliable."
        )
        yield picture(maps, caption)

    def _coverage(self) -> Finding:
        """Check the coverage of the worst population, since an average could hide it."""
        inside = self.pit.copy(data=covered(self.pit.values, 0.95)).where(self.pit.notnull())
        surfaces = [surface for _, surface in by_population(inside, GRID)]
        cells = min(surfaces, key=lambda surface: float(surface.mean()))
        share = float(cells.mean())
        where = _where(cells, len(surfaces))
        fact = (
            f"When each is predicted from the others, {share:.0%} of cells lie inside their 95% "
            f"intervals{where}."
        )
        by_chance = special.bdtr(int(cells.sum()), int(cells.count()), 0.95) > _SIGNIFICANCE
        for level, least in _COVERAGE.items():
            if share < least and not by_chance:
                advice = (
                    "The deaths scatter more than the model allows, so its intervals are too "
                    f"narrow. {remedies.for_scatter(self.fit.model)}"
                )
                return Finding(level, fact, (advice,))
        return Finding(Level.GOOD, fact)

    def _correlation(self) -> Finding:
        """Check for correlation between neighbouring cells' residuals, and report the largest."""
        surfaces = [surface for _, surface in by_population(self.residuals, GRID)]
        correlations = []
        for surface in surfaces:
            for between, step in _NEIGHBOURS.items():
                other: Any = surface.shift(step)
                pairs = int((surface * other).count())
                if pairs <= 2:
                    continue
                value = float(xr.corr(surface, other))
                if value > max(
                    _LARGEST_CORRELATION, -special.ndtri(_SIGNIFICANCE) / np.sqrt(pairs)
                ):
                    where = _where(surface, len(surfaces))
                    correlations.append((value, f"neighbouring {between}{where}"))
        if not correlations:
            return Finding(Level.GOOD, "Neighbouring cells' residuals show no clear correlation.")
        fact = "Residuals have a correlation of {:.2f} between {}.".format(*max(correlations))
        remedy = remedies.for_pattern(self.fit.model)
        advice = f"The model misses a pattern, which can bias the first years ahead. {remedy}"
        return Finding(Level.CAUTION, fact, (advice,))

    def _maps(self, values: xr.DataArray, label: str, **look: Any) -> Figure:
        return style.heat_maps(
            list(by_population(self.study.select_shown(values), GRID)), label, **look
        )


def _where(surface: xr.DataArray, populations: int) -> str:
    """Name the worst population in brackets, unless it is the only one."""
    return f" (the worst population: {population_name(surface)})" if populations > 1 else ""
