"""The capital that a book needs against longevity risk."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort import progress
from bayesmort.actuarial.annuities import lifetimes
from bayesmort.actuarial.views import with_lower_q
from bayesmort.data.draws import generator
from bayesmort.data.labels import year_step
from bayesmort.data.limits import LONGEST_HORIZON
from bayesmort.display import as_html
from bayesmort.errors import DataError, check_between, check_count
from bayesmort.io.text import FilePath
from bayesmort.models.relational.reference import separate_reference
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.exposure import latest_observations
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.results.forecasting.recipe import Simulation
from bayesmort.standards.projected import TableForecast, TableRecipe
from bayesmort.valuation import regression
from bayesmort.valuation.basis import dates
from bayesmort.valuation.inputs import Valuation

LEVEL = 0.995
PATHS = 16_000
_MEASURES = ("one_year", "run_off", "standard_formula")
_STANDARD_STRESS = 0.8
_RESAMPLES = 50
_NEEDS_A_FIT = (
    "capital takes a result of model.fit(), or a table that is projected along its paths, as in "
    "table.project(fit.forecast(), base_year=2013)."
)


@dataclass(frozen=True, eq=False, repr=False)
class Capital:
    """The capital that `bm.capital` returns. Each measure is a share of the mean value.

    Attributes:
        one_year: The rise of the best estimate that the next year's deaths can bring, at `level`.
            It is an approximation: the estimate is updated by a filter, and not by a new fit.
        run_off: How far the value of all payments can lie above its mean, at `level`.
        standard_formula: The cost of a lasting fall of 20% in every probability of death, q.
        errors: The Monte Carlo standard error of each, by its name.
        mean_value: The best estimate.
        views: Your own views that it is under, in words.
    """

    one_year: float
    run_off: float
    standard_formula: float
    errors: Mapping[str, float]
    mean_value: float
    level: float
    views: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each measure, with its `share`, the share's `error`, and `amount`."""
        shares = pd.Series({name: getattr(self, name) for name in _MEASURES})
        table = {
            "share": shares,
            "error": pd.Series(self.errors),
            "amount": shares * self.mean_value,
        }
        return pd.DataFrame(table).rename_axis("measure")

    def __repr__(self) -> str:
        formatters = {
            "share": "{:.2%}".format,
            "error": "{:.2%}".format,
            "amount": "{:,.0f}".format,
        }
        lines = [
            f"Capital at {100 * self.level:g}%, over a mean value of {self.mean_value:,.0f}",
            self.to_frame().to_string(formatters=formatters, index_names=False),
            "error is the Monte Carlo error. one_year is approximated by an ensemble filter.",
        ]
        return "\n".join([*lines, *(f"Under your view: {view}" for view in self.views)])

    def _repr_html_(self) -> str:
        return as_html(repr(self))


class Scenarios(NamedTuple):
    """Several futures of each posterior draw.

    Attributes:
        values: The present values (future, draw).
        signals: The principal components of the first year's deaths, (future, draw, component).
        stressed: The first future's values under the standard formula.
    """

    values: np.ndarray
    signals: np.ndarray
    stressed: np.ndarray

    def updated(self) -> np.ndarray:
        """Return each path's best estimate after one year, including that year's payments."""
        signals = self.signals.reshape(self.values.size, -1)
        return regression.expected_given(self.values.ravel(), signals)

    def measures(self, level: float) -> np.ndarray:
        """Return the one-year, run-off and standard formula's capital, as shares of the mean."""
        high = [np.quantile(values, level) for values in (self.updated(), self.values)]
        stress = self.stressed.mean() / self.values[0].mean()
        return np.append(high / self.values.mean(), stress) - 1

    def resampled(self, rng: np.random.Generator) -> "Scenarios":
        """Return a bootstrap sample of draws. A draw's futures are dependent, so stay together."""
        draws = rng.integers(len(self.stressed), size=len(self.stressed))
        return Scenarios(self.values[:, draws], self.signals[:, draws], self.stressed[draws])


def capital(
    fit: Fit | Forecast,
    members: FilePath | pd.DataFrame,
    interest: Any,
    *,
    seed: int | None = None,
    level: float = LEVEL,
    paths: int = PATHS,
    frequency: int = 1,
    timing: str = "advance",
    increase: Any = 0,
    forecast: Mapping[str, Any] | None = None,
    **reading: Any,
) -> Capital:
    """Return the capital for longevity risk: over one year, in run-off and by standard formula.

    It covers the uncertainty of the rates, and not the randomness of the book's own deaths.

    Args:
        fit: A fit; or a table projected along its forecast, `table.project(future, base_year=)`.
        members, interest, frequency, timing, increase, reading: These are as in `bm.value`, whose
            other terms, such as `date` and `inflation`, it takes too.
        level: The quantile of the losses.
        paths: The fewest futures to simulate. There are equally many for each posterior draw.
        forecast: Options of `fit.forecast`, as in `{"long_term_rate": 0.01}`.
    """
    check_between("level, a fraction such as 0.995,", level, 0.5, 0.9999)
    check_count("paths", paths, 100, 1_000_000)
    if isinstance(fit, Fit):
        options = {k: v for k, v in (forecast or {}).items() if k not in ("horizon", "seed")}
        # This forecast only has to reach the date. `simulate` makes the longer ones.
        year = dates.year_of(reading.get("date"), reading.get("year")) or 0
        horizon = int(np.clip(year - fit.data.years[-1], 1, LONGEST_HORIZON))
        future = fit.forecast(horizon, 0, **options)
    elif not isinstance(fit, TableForecast):
        raise TypeError(f"{_NEEDS_A_FIT} It was given this {type(fit).__name__}.")
    elif forecast:
        raise ValueError("A projection has its options already. Give them to its fit.forecast().")
    else:
        future = fit
        _simulation(future)
    terms: dict[str, Any] = {"frequency": frequency, "timing": timing, "increase": increase}
    valuation = Valuation.read(future, members, interest, **terms, **reading)
    return of_book(valuation, future, seed, level, paths)


def of_book(
    valuation: Valuation,
    future: Forecast,
    seed: int | None,
    level: float = LEVEL,
    paths: int = PATHS,
) -> Capital:
    """Return the capital of a book that has been read already, on further paths like `future`'s."""
    if year_step(_simulation(future).fit.data.years) > 1:
        raise DataError("A loss over one year needs yearly data. Fit single years.")
    rng = generator(seed)
    with progress.step("Simulating the book's futures"):
        scenarios, _ = simulate(future, valuation, ceil(paths / future.surface.n_draws), rng)
    replicates = [scenarios.resampled(rng).measures(level) for _ in range(_RESAMPLES)]
    errors = dict(zip(_MEASURES, np.std(replicates, 0, ddof=1).tolist(), strict=True))
    one_year, run_off, standard = scenarios.measures(level).tolist()
    mean = float(scenarios.values.mean())
    return Capital(one_year, run_off, standard, errors, mean, level, future.views)


def _simulation(future: Forecast) -> Simulation:
    """Return the recipe of the fit's forecast that gives a basis its paths."""
    recipe = future.recipe
    if isinstance(recipe, TableRecipe) and isinstance(recipe.improvements, Forecast):
        recipe = recipe.improvements.recipe
    if not isinstance(recipe, Simulation) or recipe.is_classical:
        raise TypeError(f"{_NEEDS_A_FIT} A scale, a stack or a classical estimate cannot be used.")
    return recipe


def simulate(
    basis: Forecast, valuation: Valuation, count: int, rng: np.random.Generator
) -> tuple[Scenarios, xr.DataArray]:
    """Simulate `count` futures of each draw. Also return the first future's first-year deaths."""
    values = []
    signals = []
    recipe = _simulation(basis)
    data = recipe.fit.data
    ahead = max(valuation.date.year - int(data.years[-1]), 1)
    # A date within a year reaches one year further.
    ahead += valuation.date.timetuple().tm_yday > 1
    horizon = lifetimes.horizon_for(data, valuation.book.youngest, ahead)
    recipe = recipe.changed(horizon=max(horizon, recipe.horizon))
    for number, (seed, deaths_seed) in enumerate(rng.integers(2**63, size=(count, 2)).tolist()):
        future = recipe.changed(seed=seed).build()
        surface = future.surface
        if isinstance(basis, TableForecast):
            surface = basis.recipe.changed(improvements=future).build().surface
            recipe = future.recipe  # It has found the trend, which the next futures share.
        values.append(valuation.present_values(surface))
        deaths = _next_deaths(future, np.random.default_rng(deaths_seed))
        # The square root gives counts of every size the same variance.
        bands = [np.sqrt(regression.in_bands(counts)) for counts in deaths]
        signals.append(np.concatenate([band.reshape(len(band), -1) for band in bands], 1))
        if number == 0:
            stressed = valuation.present_values(with_lower_q(surface, _STANDARD_STRESS))
            first_deaths = deaths[0]
    components = regression.components(np.concatenate(signals)).reshape(count, len(stressed), -1)
    return Scenarios(np.array(values), components, stressed), first_deaths


def _next_deaths(future: Forecast, rng: np.random.Generator) -> list[xr.DataArray]:
    """Draw next year's deaths, at the latest exposures, wherever a new fit would see them."""
    deaths = []
    for one in filter(None, (future, separate_reference(future))):
        exposure = latest_observations(one.data).exposure.assign_coords(year=one.years[:1])
        deaths.append(one.deaths(exposure, int(rng.integers(2**63))).isel(year=0))
    return deaths
