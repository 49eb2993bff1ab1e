"""The forecasts that a standard table gives: with a scale, or along another forecast's paths."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.assumptions.long_term import LongTermRate
from bayesmort.actuarial.assumptions.scale import ImprovementScale
from bayesmort.actuarial.surfaces.lifelines import age_to_follow
from bayesmort.actuarial.surfaces.single_ages import JOIN_ADVICE, reading_of, without_older_ages
from bayesmort.actuarial.surfaces.surface import Missing, RatesByYear, Source, Surface
from bayesmort.ages import human
from bayesmort.data.domain import Domain
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import sex_of
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.results.forecasting.recipe import Recipe, Simulation
from bayesmort.results.forecasting.trend import one_path, rates_of
from bayesmort.standards.completion import LAST_WORKING_AGE
from bayesmort.standards.scale import for_lives, improvements
from bayesmort.terms.shocks.aftermath import Aftermath

_COHORT_ADVICE = "Give a table that has those lives' ages and years of birth."
_CERTAIN_DEATH = 1 - 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class TableRecipe(Recipe):
    """The arguments of `MortalityTable.project`.

    Attributes:
        table: The `MortalityTable`, which knows its own scaling.
        improvements: An `ImprovementScale`, a `Forecast`, or None.
    """

    table: Any
    improvements: ImprovementScale | Forecast | None
    base_year: int
    horizon: int

    def _without_views(self) -> Forecast:
        return self.table.project(self.improvements, self.base_year, horizon=self.horizon)

    @property
    def forecast(self) -> Forecast | None:
        """The forecast that the improvements come from, by paths or as its scale."""
        improvements = self.improvements
        return improvements.forecast if isinstance(improvements, ImprovementScale) else improvements

    @property
    def stated_rate(self) -> LongTermRate | None:
        improvements = self.improvements
        if isinstance(improvements, ImprovementScale) and improvements.convergence:
            return improvements.convergence.long_term_rate
        return self.forecast.recipe.stated_rate if self.forecast else None

    @property
    def _states_aftermath(self) -> bool:
        sources = self.forecast.sources if self.forecast else ()
        views = (getattr(one.recipe, "aftermath", None) or one.model.aftermath for one in sources)
        return any(view not in (None, Aftermath()) for view in views)

    def follows_aftermath(self, is_stated: bool) -> bool:
        """Whether a shock's aftermath reaches the table's rates.

        A smooth scale has it only if its course is stated, and no convergence has replaced it.
        """
        scale = self.improvements
        if not isinstance(scale, ImprovementScale) or self.forecast is None:
            return self.forecast is not None
        last_year = self.forecast.surface.last_past_year
        return is_stated and not (scale.convergence and scale.convergence.year <= last_year)

    def remade(self, future: Any, parts: Mapping[str, Any], draws: int | None = None) -> Forecast:
        old = self.forecast
        if old is None or (new := old.recipe.remade(old, parts, draws)) is old:
            return future
        scale = self.improvements
        if not isinstance(scale, ImprovementScale):
            return self.changed(improvements=new).build()
        chosen = {dim: scale.rates[dim].values for dim in new.surface.domain.populations}
        remade = new.improvement_scale(**chosen)
        if scale.convergence:
            remade = remade.converged_by(scale.convergence)
        return self.changed(improvements=remade).build()

    def reaching(self, future: Any, year: int) -> Forecast:
        if isinstance(self.improvements, Forecast) or future.years[-1] >= year:
            return super().reaching(future, year)
        return self.changed(horizon=year - self.base_year).build()

    def parts(self, future: Any) -> tuple[Any, Any]:
        improvements: Any = self.improvements
        if isinstance(improvements, Forecast):
            recipe = improvements.recipe
            both = recipe.parts(improvements)
            # A fit's level plays no part here, but a later view of it is a step in the rates.
            improvements = both[1] if isinstance(recipe, Simulation) and not recipe.views else both
        elif improvements is not None:
            improvements = improvements.rates
        base_year = None if improvements is None else self.base_year
        return (self.table.q, base_year, self._view_values), improvements

    def trend(self, future: Forecast) -> Surface:
        if not isinstance(self.improvements, Forecast):
            return super().trend(future)
        whole = self._under_views(self.improvements.trend())
        rates = for_lives(rates_of(whole), self.table.q, whole.title)
        domain = Domain.of_array(rates, whole.domain.widths)
        return one_path(replace(whole, domain=domain, views=future.views), rates)

    def _parts_in_words(self) -> dict[str, str]:
        improvements = self.improvements
        words = {"Base table": f"{self.table.name}, as at {self.base_year}"}
        if improvements is None:
            has_later_years = (
                "year" in self.table.q.dims and self.table.q["year"][-1] > self.base_year
            )
            return {
                "Base table": self.table.name,
                "Improvements": "its own" if has_later_years else "none",
            }
        by_paths = isinstance(improvements, Forecast)
        applied = "applied on each simulated path" if by_paths else "as a smooth scale"
        told = self.forecast.recipe.in_words() if self.forecast else {}
        parts = {heading: text.removesuffix(".") for heading, text in told.items()}
        parts.pop("Base table", None)
        if "Pandemic" in parts and not self.follows_aftermath(self._states_aftermath):
            parts["Pandemic"] = parts["Pandemic"].partition("; after")[0]
        if "Adjustments" in parts:
            parts["Adjustments to the improvements"] = parts.pop("Adjustments")
        if "Improvements" in parts:
            parts["Improvements"] += f", {applied}"
        elif isinstance(improvements, Forecast):
            parts["Improvements"] = f"those of {improvements.surface.title}"
        else:
            parts["Improvements"] = (improvements.unconverged or improvements).name
        if isinstance(improvements, ImprovementScale) and improvements.convergence:
            parts["Improvements"] += f", {improvements.convergence}"
            parts["Long-term rate"] = improvements.convergence.long_term_rate.in_words()
        return words | parts


class TableForecast(Forecast):
    """A standard table with improvements. It has no model of its own."""

    def __init__(self, surface: Surface, recipe: Recipe = Forecast.recipe) -> None:
        self.surface = surface
        self.recipe = recipe

    @property
    def sources(self) -> tuple[Forecast, ...]:
        forecast = self.recipe.forecast if isinstance(self.recipe, TableRecipe) else None
        return forecast.sources if forecast else ()

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.surface.notes])


class ProjectedTable(TableForecast):
    """The forecast that a table gives with a scale or by itself, which has one path."""


def by_scale(past: xr.DataArray, scale: ImprovementScale, years: np.ndarray) -> xr.DataArray:
    """Return q (..., age, year) in the years that follow those of `past`. A q of 1 stays."""
    base = past.isel(year=-1, drop=True)
    improved = base * (1 - improvements(scale, base, years)).cumprod("year")
    return improved.clip(max=1).where(base != 1, 1)


def surface_of_q(
    past: xr.DataArray, later: xr.DataArray | None, title: str, notes: tuple[str, ...]
) -> Surface:
    """Return the surface of past and later q. It ends at the first age where all q are 1."""
    q = past
    if later is not None:
        q = xr.concat(xr.broadcast(past, later, exclude=["year"]), "year", coords="minimal")
    by_age = q.transpose("age", ..., "year")
    certain_death = np.flatnonzero((by_age.values == 1).reshape(len(by_age), -1).all(1))
    terminal = len(certain_death) > 0
    if terminal:
        by_age = by_age[: certain_death[0] + 1]
    ages = by_age["age"].values
    rates = by_age.copy(data=core.rates_of(by_age.values, ages, sex_of(by_age.isel(age=0))))
    rates = rates.transpose(..., "age", "year")
    widths = np.append(np.ones(len(ages) - 1), np.inf if terminal else 1)
    last_past_year = int(past["year"][-1])
    surface = Surface.of_rates(
        rates, widths, title, last_past_year=last_past_year, terminal=terminal, notes=notes
    )
    if ages[-1] <= LAST_WORKING_AGE and not terminal:
        surface = without_older_ages(surface, ages[-1])
    return _with_missing(surface, rates)


def _with_missing(surface: Surface, rates: xr.DataArray) -> Surface:
    """Record the cells in which any population's rate is NaN, and which no closure can give."""
    cells = rates.isnull().any([dim for dim in rates.dims if dim not in ("age", "year")])
    if not cells.any():
        return surface
    ages = surface.domain.ages if surface.terminal else human.single_ages(surface.domain.ages)
    mask = cells.reindex(age=ages, method="ffill").values
    if surface.missing:
        return replace(surface, missing=Missing(mask | surface.missing.cells, JOIN_ADVICE))
    return replace(surface, missing=Missing(mask, _COHORT_ADVICE))


def along_paths(table: Surface, changes: Surface, fitted: Surface) -> Surface:
    """Return a table's rates in its base year, times the `changes` of each `fitted` path since."""
    base_year = table.last_past_year
    years = changes.domain.years
    years = years[years > base_year - fitted.domain.step]
    by_age = table.domain.template(age=table.domain.ages)
    cells = by_age + for_lives(changes.domain.template(year=years), by_age, fitted.title)
    domain = Domain.of_array(cells.transpose(..., "age", "year"), table.domain.widths)
    notes = [*table.notes, *fitted.notes]
    if domain.ages[0] < (youngest := fitted.domain.ages[0]):
        notes.append(f"Ages below {youngest}, which the forecast lacks, improve as that age does.")

    def improved(source: Source) -> Source:
        rates = source(table.draws)(table.domain.years).isel(chain=0, draw=0, year=0, drop=True)
        return partial(_improved_rates, rates, changes.source, domain, base_year)

    single = reading_of(table)
    missing = table.missing and table.missing._replace(
        cells=np.repeat(table.missing.cells, len(years), 1)
    )
    return replace(
        table,
        domain=domain,
        draws=fitted.draws,
        source=improved(table.source),
        origin=f"{table.title} with the improvements of {fitted.title} from {base_year}",
        last_past_year=fitted.last_past_year,
        views=fitted.views,
        notes=tuple(notes),
        followed_age=age_to_follow(fitted),
        single_ages=None if table.terminal else single._replace(source=improved(single.source)),
        missing=missing,
    )


def _improved_rates(
    base: xr.DataArray, changes: Source, domain: Domain, base_year: int, draws: xr.Dataset
) -> RatesByYear:
    changes_in = changes(draws)
    ages = base["age"].values
    # Nobody outlives an age with a q of 1, however the others improve.
    is_last = core.death_probability(base.values, 1) > _CERTAIN_DEATH
    is_last[..., -1] |= np.isinf(domain.widths[-1])
    is_fixed = base.variable.copy(data=is_last)
    order = "year", "age", *SAMPLE, *domain.populations

    def rates_in(years: np.ndarray) -> xr.DataArray:
        factors = for_lives(changes_in(years), base, "The forecast")
        rows = np.clip(ages - factors["age"].values[0], 0, factors.sizes["age"] - 1)
        # This runs on every block of a surface, so it keeps each cell's draws together in memory.
        values = factors.variable.set_dims(order).values[:, rows]
        table = base.variable.set_dims(order).values
        values = values * table
        stays = is_fixed.set_dims(order).values
        if domain.step == 1:
            stays = stays | (years == base_year).reshape(-1, *[1] * (len(order) - 1))
        np.copyto(values, table, where=stays)
        labels = domain.template(age=ages, year=years).coords
        rates = xr.DataArray(
            values, labels.assign({dim: draws[dim].values for dim in SAMPLE}), order
        )
        return rates.transpose(*SAMPLE, ..., "age", "year")

    return rates_in
