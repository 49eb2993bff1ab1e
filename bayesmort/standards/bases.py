"""A forecast's own basis beside the two that the profession's convergence methods give."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.actuarial.assumptions.long_term import LongTermRate
from bayesmort.actuarial.assumptions.scale import ImprovementScale
from bayesmort.actuarial.surfaces.lifelines import age_to_follow
from bayesmort.actuarial.views import View
from bayesmort.data.draws import SAMPLE
from bayesmort.data.limits import OLDEST_AGE
from bayesmort.errors import check_count
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.results.forecasting.trend import yearly_q
from bayesmort.standards.projected import ProjectedTable, TableRecipe, by_scale, surface_of_q

OWN_BASIS = "This basis"
MODELS_OWN = "The model's own forecast"
_METHODS = {"mp": "Scale MP's method", "cmi": "A CMI-style method"}
_USUAL_RATE = 0.015
_YEARS_LATER = 20


def compare_bases(
    future: Forecast,
    long_term_rate: Any = None,
    age: int = 65,
    years: Sequence[int] | None = None,
) -> pd.DataFrame:
    """Return cohort life expectancies on a basis, and with its improvements converged in two ways.

    All share the base rates, the past improvements, and any `scaled` factor. A fit's
    improvements converge after its last year, and a published scale's from the first of `years`. If
    the basis puts a long-term rate on a model's forecast, that forecast is given without it too.

    Args:
        future: A forecast, or a table's projection.
        long_term_rate: The rate to converge to. By default, the basis's own, or else 1.5%.
        years: The years in which `age` is reached. By default, the first after the fit's data, or
            this year for a published basis; and the 20th after it. A forecast that is too short
            for them is simulated again.

    Returns:
        A row for each `basis`, population and `year`, with the median `life_expectancy`.
    """
    bases = alternative_bases(future, long_term_rate, years, age)
    chosen = _chosen_years(future, years)
    tables = {}
    for name, basis in bases.items():
        medians = basis.life_expectancy(age, "cohort").median(SAMPLE)
        tables[name] = medians.sel(year=np.intersect1d(chosen, medians["year"])).to_series()
    return pd.concat(tables, names=["basis"]).rename("life_expectancy").reset_index()


def alternative_bases(
    future: Forecast,
    long_term_rate: Any = None,
    years: Sequence[int] | None = None,
    age: int = 65,
) -> dict[str, Forecast]:
    """Return the bases of `compare_bases` by name, each long enough for the cohorts of `years`."""
    if not isinstance(future, Forecast):
        raise TypeError(f"compare_bases takes a forecast, not this {type(future).__name__}.")
    check_count("age", age, 0, OLDEST_AGE)
    chosen = _chosen_years(future, years)
    if long_term_rate is None:
        long_term_rate = future.recipe.stated_rate or _USUAL_RATE
    rate = LongTermRate.of(long_term_rate)
    surface = future.surface
    end = int(chosen.max()) + age_to_follow(surface) - age
    own = future.recipe.reaching(future, end)
    bases = {OWN_BASIS: own}
    if future.sources and future.recipe.stated_rate:
        bases[MODELS_OWN] = _without_a_long_term_rate(own, end)
    for method, name in _METHODS.items():
        bases[f"{name}, to {rate}"] = _converged(future, rate, method, chosen)
    return bases


def _chosen_years(future: Forecast, years: Sequence[int] | None) -> np.ndarray:
    first = int(max([future.years[0], *(source.years[0] for source in future.sources)]))
    if isinstance(future, ProjectedTable) and not future.sources:
        first = max(first, date.today().year)
    chosen = np.ravel([first, first + _YEARS_LATER] if years is None else years)
    for year in chosen.tolist() or [None]:
        check_count("Each of years", year, int(future.surface.domain.years[0]), first + OLDEST_AGE)
    return chosen


def _without_a_long_term_rate(future: Forecast, end: int) -> Forecast:
    """Return the same base table with the improvements that the model itself forecasts."""
    recipe = future.recipe
    if not (isinstance(recipe, TableRecipe) and isinstance(recipe.improvements, ImprovementScale)):
        return recipe.remade(future, {"long_term_rate": None})
    scale = recipe.improvements
    future = recipe.changed(improvements=scale.unconverged or scale).build()
    horizon = max(end - int(scale.forecast.surface.last_past_year), len(scale.forecast.years))
    return future.recipe.remade(future, {"long_term_rate": None, "horizon": horizon})


def _converged(future: Forecast, rate: LongTermRate, method: str, years: np.ndarray) -> Forecast:
    """Return the basis with its improvements converged, far enough for the cohorts of `years`."""
    recipe = future.recipe
    end = int(years.max()) + OLDEST_AGE
    if isinstance(recipe, TableRecipe) and recipe.improvements is not None:
        scale = _converged_scale(recipe.improvements, rate, method, years)
        table = recipe.table.project(scale, recipe.base_year, horizon=end - recipe.base_year)
        surface = table.surface
    else:
        scale = _converged_scale(future, rate, method, years)
        past = yearly_q(future.trend()).sel(year=slice(future.surface.last_past_year))
        later = by_scale(past, scale, np.arange(future.surface.last_past_year + 1, end))
        surface = surface_of_q(past, later, scale.name, ())
    for view in recipe.views:
        if isinstance(view, View):
            surface = view.apply(surface)
    return ProjectedTable(surface)


def _converged_scale(
    improvements: ImprovementScale | Forecast, rate: LongTermRate, method: str, years: np.ndarray
) -> ImprovementScale:
    scale = improvements.improvement_scale() if isinstance(improvements, Forecast) else improvements
    last_year = max(int(years.min()) - 1, scale.first_year)
    if scale.convergence:
        last_year = scale.convergence.year
    elif scale.forecast and scale.forecast.sources:
        last_year = int(scale.forecast.surface.last_past_year)
    return (scale.unconverged or scale).converge(last_year, rate, method)
