"""How a forecast was made, so that it can say so, and be made again with one part changed.

Fits and forecasts are typed as `Any` here, because both import this module.
"""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil
from typing import Any, Self

import numpy as np

from bayesmort.actuarial.assumptions.long_term import LongTermRate
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.actuarial.views import CONVERGENCE_YEARS, Adjustment, View, long_term
from bayesmort.data.draws import generator
from bayesmort.data.labels import year_step
from bayesmort.data.limits import LONGEST_HORIZON
from bayesmort.errors import JumpOffWarning, check_choice, check_count
from bayesmort.results import excess
from bayesmort.results.forecasting import trend
from bayesmort.results.model_surface import surface_of
from bayesmort.terms.shocks.aftermath import Aftermath
from bayesmort.words import listed

# With this many posterior draws, the trend's Monte Carlo error is about 0.01% a year.
_TREND_DRAWS = 1000
# A classical forecast needs several paths only if its procedure always runs a bootstrap.
_CLASSICAL_TREND = {"draws": 50, "bootstrap": None}
# The parts of a simulation's recipe on which its trend does not depend.
_AFTER_THE_TREND = {"seed", "jump_off", "long_term_rate", "views"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe:
    """How a forecast was made. This base class stands for paths that were given as they are.

    Attributes:
        views: The views that were applied to the forecast afterwards, such as by `scaled`.
    """

    views: tuple[View | Adjustment, ...] = ()

    def changed(self, **parts: Any) -> Self:
        """Return the recipe with these parts in place of its own."""
        return replace(self, **parts)

    def build(self) -> Any:
        """Make the forecast. The same recipe always gives the same paths."""
        future = self._without_views()
        for view in self.views:
            future = future.with_view(view)
        return future

    def _without_views(self) -> Any:
        raise TypeError("This forecast was not made by fit.forecast() or table.project().")

    def remade(self, future: Any, parts: Mapping[str, Any], draws: int | None = None) -> Any:
        """Return `future` again, with these parts of each `Simulation` behind it changed.

        `draws` limits the posterior draws that are used, where that is possible.
        """
        return future

    def reaching(self, future: Any, year: int) -> Any:
        """Return `future`, made again with a longer horizon if it ends before this year."""
        if future.years[-1] >= year:
            return future
        periods = ceil((year - future.surface.last_past_year) / future.surface.domain.step)
        return self.remade(future, {"horizon": periods})

    @property
    def stated_rate(self) -> LongTermRate | None:
        """The long-term rate that the user has set for the improvements, if any."""
        return None

    def parts(self, future: Any) -> tuple[Any, Any]:
        """Return the values that decide the base rates, and those that decide the improvements."""
        return (future.paths, self._view_values), future.paths

    @property
    def _view_values(self) -> tuple:
        return tuple(
            view.factor.isel(year=0, drop=True) if isinstance(view, View) else view.description
            for view in self.views
        )

    def in_words(self) -> dict[str, str]:
        """Return the basis as sentences, by heading."""
        words = self._parts_in_words()
        if self.views:
            words["Adjustments"] = "; ".join(view.description for view in self.views)
        return {heading: f"{text[0].upper()}{text[1:]}." for heading, text in words.items()}

    def _parts_in_words(self) -> dict[str, str]:
        return {}

    def trend(self, future: Any) -> Surface:
        """Return `future.trend()`, for the forecast that this recipe made."""
        return trend.median_path(future.surface)

    def changes_since(self, future: Any, period: int) -> Surface:
        """Return `future.changes_since(period)`, for the forecast that this recipe made."""
        return trend.relative_to(future.surface, period)

    def _under_views(self, surface: Surface) -> Surface:
        for view in self.views:
            surface = view.apply(surface)
        return surface

    def __str__(self) -> str:
        return "\n".join(f"{heading}: {text}" for heading, text in self.in_words().items())


@dataclass(frozen=True, eq=False)
class Simulation(Recipe):
    """The arguments of a fit's or a classical estimate's `forecast`.

    Attributes:
        fit: The `Fit` or the `Estimate`.
        seed: The seed that was given, or else the one that was chosen.
        aftermath: The user's own, or None for the model's.
        options: The remaining arguments, by name.
    """

    fit: Any
    horizon: int
    seed: Any
    jump_off: str = "fitted"
    aftermath: Aftermath | None = None
    long_term_rate: LongTermRate | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_count("horizon", self.horizon, 1, LONGEST_HORIZON)
        check_choice("jump_off", self.jump_off, ("fitted", "observed"))
        if not isinstance(self.aftermath, Aftermath | None):
            raise TypeError(
                f"aftermath takes bm.Aftermath(half_life=2) or the like, not {self.aftermath!r}."
            )
        if self.long_term_rate is not None:
            object.__setattr__(self, "long_term_rate", LongTermRate.of(self.long_term_rate))

    @property
    def years(self) -> np.ndarray:
        """The future years."""
        past = self.fit.data.years
        return past[-1] + year_step(past) * np.arange(1, self.horizon + 1)

    def changed(self, **parts: Any) -> Self:
        recipe = super().changed(**parts)
        if "_trend" in vars(self) and parts.keys() <= _AFTER_THE_TREND:
            vars(recipe)["_trend"] = self._trend
        return recipe

    def _without_views(self) -> Any:
        options = {"jump_off": self.jump_off, "long_term_rate": self.long_term_rate, **self.options}
        if self.aftermath:
            options["aftermath"] = self.aftermath
        # The first forecast of the fit has given any such warning.
        with warnings.catch_warnings(action="ignore", category=JumpOffWarning):
            future = self.fit.forecast(self.horizon, deepcopy(self.seed), **options)
        future.recipe = self.changed(seed=future.recipe.seed, views=())
        return future

    def remade(self, future: Any, parts: Mapping[str, Any], draws: int | None = None) -> Any:
        changes = dict(parts)
        if self.is_classical or "shock" not in future.paths:
            changes.pop("aftermath", None)
        if draws and not self.is_classical and future.surface.n_draws > draws:
            changes["fit"] = self.fit.thinned(draws)
        return self.changed(**changes).build() if changes else future

    @property
    def stated_rate(self) -> LongTermRate | None:
        return self.long_term_rate

    def parts(self, future: Any) -> tuple[Any, Any]:
        fitted = self.fit.rates if self.is_classical else self.fit.posterior
        aftermath = self.aftermath or future.model.aftermath
        dynamics = fitted, self.options, aftermath, self.long_term_rate
        return (fitted, self.jump_off, self._view_values), dynamics

    def finish(self, future: Any) -> Any:
        """Return a newly simulated forecast with its long-term rate applied, and this recipe."""
        if self.long_term_rate:
            future = future.with_view(long_term(future.surface, self.long_term_rate))
        future.recipe = self
        return future

    @property
    def is_classical(self) -> bool:
        """Whether it forecasts from a classical estimate."""
        return "bootstrap" in self.options

    def _central(self) -> Any:
        """Return the forecast whose random steps are all at their centres, before any view."""
        if self.is_classical:
            fit = self.fit
            options = {**self.options, **_CLASSICAL_TREND}
        else:
            fit = self.fit.thinned(_TREND_DRAWS)
            options = {**self.options, "shocks": False}
        parts: dict[str, Any] = {"jump_off": "fitted", "long_term_rate": None, "views": ()}
        return replace(self, fit=fit, seed=trend.Centres(), options=options, **parts).build()

    @cached_property
    def _trend(self) -> trend.Trend:
        central = self._central()
        # A stated course of the excess is a part of the basis. An uncertain one is a passing shock.
        aftermath = self.aftermath or central.model.aftermath
        is_stated = aftermath not in (None, Aftermath()) and "aftermath" in central.paths
        return trend.Trend.of(central.surface, central.model.without_shocks, is_stated)

    def trend(self, future: Any) -> Surface:
        factors = tuple(view for view in self.views if isinstance(view, View))
        if adjustments := [view for view in self.views if isinstance(view, Adjustment)]:
            central = adjusted = self._central().surface
            for adjustment in adjustments:
                adjusted = adjustment.apply(adjusted)
            factors += (trend.mean_effect(central, adjusted),)
        surface = self._with_long_term_rate(self._trend.surface)
        for view in factors:
            surface = view.apply(surface)
        return replace(surface, views=future.views)

    def changes_since(self, future: Any, period: int) -> Surface:
        surface = future.surface
        # A jump-off from observed rates sets their level, and is no improvement.
        if self.jump_off == "observed":
            fitted = surface_of(future.model, future.data, future.paths, future.years)
            surface = replace(
                self._under_views(self._with_long_term_rate(fitted)), views=future.views
            )
        # The forecast starts from the last year's level, so it unwinds nothing that is left in it.
        is_last = period == surface.last_past_year
        without_shocks = future.model.without_shocks
        if is_last or trend.separates_winters(surface, without_shocks):
            return trend.relative_to(surface, period, 1, without_shocks)
        smoothing = self._trend.smoothing.sel(year=[period])
        return trend.relative_to(surface, period, smoothing, without_shocks)

    def _with_long_term_rate(self, surface: Surface) -> Surface:
        rate = self.long_term_rate
        return long_term(surface, rate).apply(surface) if rate else surface

    def _parts_in_words(self) -> dict[str, str]:
        data = self.fit.data
        model = str(self.fit.model).partition("\n")[0]
        long_term_rate = "none is set, so the model's own trend continues"
        if self.long_term_rate is not None:
            rate = self.long_term_rate.in_words()
            long_term_rate = f"{rate}, reached within {CONVERGENCE_YEARS} years"
        return {
            "Base table": f"the {self.jump_off} death rates of {data.years[-1]}",
            "Improvements": f"those forecast by a model ({model}) from the deaths of "
            f"{data.years[0]} to {data.years[-1]}",
            "Long-term rate": long_term_rate,
            **self._shocks_in_words(),
        }

    def _shocks_in_words(self) -> dict[str, str]:
        if self.is_classical:
            return {}
        years = self.fit.shock_years
        if len(excess.pandemic_in_trend(self.fit.data, years)):
            return {"Pandemic": "the model takes the years of COVID-19 for a part of its trend"}
        if not len(years):
            return {}
        runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
        spans = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
        words = f"the excess deaths of {listed(spans)} are kept out of the trend"
        aftermath = self.aftermath or self.fit.model.aftermath
        if aftermath and years[-1] == self.fit.data.years[-1]:
            words += f"; after {years[-1]}, {aftermath}"
        return {"Pandemic" if years[-1] >= excess.PANDEMIC[0] else "Shocks": words}


def recorded_seed(seed: Any) -> tuple[Any, Any]:
    """Return the user's seed or a chosen one, and a copy that will give the same numbers again."""
    seed = int(generator(None).integers(2**31)) if seed is None else seed
    return seed, deepcopy(seed)
