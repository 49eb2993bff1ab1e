"""Forecasts from past origins, scored against what then happened."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.limits import LONGEST_HORIZON
from bayesmort.data.mortality import MortalityData, check_data, populations, with_all_years
from bayesmort.display import as_html
from bayesmort.errors import DataError, check_choice, check_count
from bayesmort.evaluation.cases import DIAGNOSTICS, Case, Scored, nothing_to_score
from bayesmort.evaluation.comparison import stacking_weights
from bayesmort.evaluation.jobs import Plan, check_model, name_of, separate_fits
from bayesmort.evaluation.scores import COLUMNS, MEASURES, averages
from bayesmort.executors import Outcome, Task, report_warnings, run
from bayesmort.io.text import FilePath
from bayesmort.models.base import Model

CASE = ["model", "population", "origin"]
CELL = ["population", "origin", "age", "year"]
_BY_CAUSE = ["cause", "age", "year", "horizon"]
_FEWEST_PERIODS_BY_DEFAULT = 15
_HEADLINE = "crps log_score cover_80 cover_95 width_95 bias life_crps life_cover_95"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `bm.backtest`. docs/backtests.md defines the scores.

    Attributes:
        scores: A row for each model, population and origin, with its fit's diagnostics.
        cells: The scores of every observed age and year.
        life: The scores of life expectancy in every observed year.
        seed: The seed that reproduces these results.
        cause_cells: The scores of each cause of death in each cell, for models that forecast them.
            All other scores are those of all causes together.
    """

    scores: pd.DataFrame
    cells: pd.DataFrame
    life: pd.DataFrame
    seed: int
    cause_cells: pd.DataFrame = field(default_factory=lambda: _concatenate([], _BY_CAUSE))

    @property
    def summary(self) -> pd.DataFrame:
        """The mean scores of each model over its cases, with the lowest CRPS first."""
        scored = self.scores["error"] == ""
        counts = {"cases": scored, "converged": scored & self.scores["ok"], "failed": ~scored}
        models = self.scores.assign(**counts).groupby("model", sort=False)
        table = models[list(COLUMNS)].mean().join(models[list(counts)].sum())
        return table.sort_values("crps", kind="stable")

    @property
    def by_age(self) -> pd.DataFrame:
        """The mean scores of each model at each age."""
        return self.cells.groupby(["model", "age"])[list(MEASURES)].mean()

    @property
    def by_horizon(self) -> pd.DataFrame:
        """The mean scores of each model at each number of periods ahead."""
        return averages(self.cells, self.life, ["model", "horizon"]).sort_index()

    @property
    def by_cause(self) -> pd.DataFrame:
        """The mean scores of each model for each cause of death. Without causes it is empty."""
        return self.cause_cells.groupby(["model", "cause"])[list(MEASURES)].mean()

    def weights(self, models: Iterable[str] | None = None, until: int | None = None) -> pd.Series:
        """Return the stacking weights that give the best log score on the cells that all forecast.

        Args:
            models: The names of the models to mix. By default, all that have scores.
            until: Leave out what happened after this year.
        """
        names = list(self.cells["model"].unique() if models is None else models)
        for name in names:
            check_choice("backtested model", name, self.scores["model"].unique().tolist())
        cells = self.cells if until is None else self.cells[self.cells["year"] <= until]
        table = cells.pivot(index=CELL, columns="model", values="log_score")
        table = table.reindex(columns=names).dropna()
        if table.empty:
            period = "" if until is None else f" up to {until}"
            raise DataError(
                f"The backtest has no cell{period} that all of "
                f"{names} forecast. Use earlier origins, or leave out models whose fits failed."
            )
        return pd.Series(stacking_weights(table.to_numpy()), table.columns, name="weight")

    def _headline(self) -> tuple[str, pd.DataFrame]:
        origins = ", ".join(map(str, self.scores["origin"].unique()))
        table = self.summary[[*_HEADLINE.split(), "cases", "converged", "failed"]].rename_axis(None)
        return f"Backtest from {origins}: means over populations and origins", table

    def __repr__(self) -> str:
        title, table = self._headline()
        return f"{title}\n{table.to_string(float_format='{:.4f}'.format)}"

    def _repr_html_(self) -> str:
        title, table = self._headline()
        return as_html(title) + table.to_html(float_format="{:.4f}".format)


def backtest(
    models: Mapping[str, Model],
    data: MortalityData,
    origins: Iterable[int] | int | None = None,
    horizon: int = 10,
    *,
    seed: int | None = 0,
    paths: int = 1000,
    executor: Any = None,
    cache: FilePath | None = None,
    progress: bool = True,
    **sampler: Any,
) -> Backtest:
    """Fit each model to the data up to each origin, and score its forecast of what followed.

    A joint model fits all populations together, and any other model fits them one at a time. A
    fit that fails raises a warning, and its reason is in the `error` column. A model that
    takes no causes of death is given their sum.

    Args:
        origins: The last years that are fitted. By default up to three, a horizon apart.
        horizon: How many periods to forecast. Those beyond the data are not scored.
        seed: Each fit's seed derives from this, its population and its origin. None picks one.
        paths: The largest number of a forecast's paths to score.
        executor: A number of local processes, a `concurrent.futures` executor, a Dask `Client` or
            a scheduler's address. By default the fits run here, one after another.
        cache: A folder that keeps finished fits, so that a run can resume.
        progress: Whether to print a line for each finished fit.
        sampler: `draws`, `chains`, `tune`, `target_accept` and `engine`, for each model's `fit`.
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError('backtest takes names and models, such as {"LC": bm.LeeCarter()}.')
    for name, model in models.items():
        check_model(f"models[{name!r}]", model)
    check_data("data", data)
    check_count("horizon", horizon, 1, LONGEST_HORIZON)
    check_count("paths", paths, 10)
    if later := data.later:
        # Forecasts are scored on the data's own groups, which the later years lack.
        data = data.sel(year=data.years[data.years < later.years[0]])
    data = with_all_years(data)
    years = _origins(origins, data.years, horizon)
    plan = Plan.of(seed, sampler, cache, parallel=executor is not None)
    plans = {name: plan.for_model(name, model) for name, model in models.items()}
    cases = [
        (str(name), Case(model, population, origin, horizon, paths, plans[name]))
        for name, model in models.items()
        for population in separate_fits(model, data if model.takes_causes else data.sum_causes())
        for origin in years
    ]
    tasks = [Task(f"{name}, {name_of(c.data)}, {c.origin}", c.score) for name, c in cases]
    outcomes = run(tasks, executor, progress)
    report_warnings(tasks, outcomes, lambda scored: scored.diagnostics["ok"])
    return _gather(cases, outcomes, plan.seed)


def _origins(origins: Any, years: np.ndarray, horizon: int) -> list[int]:
    """Return the user's origins, checked and sorted, or else the default ones."""
    if origins is None:
        origins = years[_FEWEST_PERIODS_BY_DEFAULT - 1 :][::-1][horizon::horizon][:3]
        if not len(origins):
            raise DataError(
                f"The data have {len(years)} periods, too few to fit {_FEWEST_PERIODS_BY_DEFAULT} "
                f"and forecast {horizon}. Give the origins, or a shorter horizon."
            )
    is_iterable = isinstance(origins, Iterable) and not isinstance(origins, str)
    chosen = list(origins) if is_iterable else [origins]
    if not chosen:
        raise ValueError("origins is empty. Give the last years to fit, such as [1999, 2009].")
    for origin in chosen:
        check_count("An origin", origin, 0)
        if origin not in years[:-1]:
            raise DataError(
                f"The origin {origin} is not one of the data's years before the last. They run "
                f"from {years[0]} to {years[-1]}: choose one that leaves some to forecast."
            )
    return sorted({int(origin) for origin in chosen})


def _gather(cases: Sequence[tuple[str, Case]], outcomes: Sequence[Outcome], seed: int) -> Backtest:
    """Collect the outcomes of all cases into the tables of a `Backtest`."""
    rows = []
    cells = []
    life = []
    causes = []
    for (name, case), outcome in zip(cases, outcomes, strict=True):
        diagnostics, tables, by_cause = outcome.value or Scored({"ok": False}, {}, {})
        for _, population in populations(case.data):
            key = {"model": name, "population": name_of(population), "origin": case.origin}
            error = outcome.error
            if not error:
                if name_of(population) not in tables:
                    continue  # This population was fitted but not forecast.
                cell_scores, life_scores = tables[name_of(population)]
                if cell_scores.empty:
                    error = nothing_to_score(case.origin)
                cells.append(cell_scores.assign(**key))
                life.append(life_scores.assign(**key))
                causes.append(by_cause.get(name_of(population), pd.DataFrame()).assign(**key))
            rows.append(
                _labels(population) | key | diagnostics | {"seed": case.seed, "error": error}
            )
    by_cell = _concatenate(cells, ["age", "year", "horizon"])
    by_year = _concatenate(life, ["year", "horizon"])
    scores = pd.DataFrame(rows).join(averages(by_cell, by_year, CASE), on=CASE)
    last = [*COLUMNS, *DIAGNOSTICS, "seed", "error"]
    labels = [column for column in scores if column not in (*CASE, *last)]
    scores = scores.reindex(columns=[*CASE, *labels, *last])
    return Backtest(scores, by_cell, by_year, seed, _concatenate(causes, _BY_CAUSE))


def _labels(population: MortalityData) -> dict[Any, Any]:
    return {name: c.item() for name, c in sorted(population.deaths.coords.items()) if not c.ndim}


def _concatenate(tables: list[pd.DataFrame], coordinates: list[str]) -> pd.DataFrame:
    """Concatenate tables of scores. With no rows at all, the result still has its columns."""
    columns = [*CASE, *coordinates, *MEASURES, "rank"]
    if filled := [table for table in tables if len(table)]:
        return pd.concat(filled, ignore_index=True)[columns]
    nothing = pd.DataFrame(columns=columns, dtype=float)
    return nothing.astype({"model": str, "population": str, "origin": int})
