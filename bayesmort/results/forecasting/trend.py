"""A forecast's trend: its central rates without shocks, winters or Monte Carlo noise.

The model is run once more with every random step at its centre, and the log rates are averaged over
the posterior. Whittaker-Henderson smoothing then removes what the model itself does not tell from
the trend, such as a winter in Lee-Carter's index, or the noise between neighbouring cohorts.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmort import threads
from bayesmort.actuarial import core
from bayesmort.actuarial.exports.projection import median_rates
from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.surface import RatesByYear, Source, Surface
from bayesmort.actuarial.views import View, finest
from bayesmort.data.draws import SAMPLE, year_blocks
from bayesmort.data.labels import sex_of
from bayesmort.terms.shocks.shock import in_pandemic

# Whittaker-Henderson's weights on the second differences, for single years and single ages.
_OVER_YEARS = 30.0
# Smoothing flattens real turns too, so a model that sets its winters aside gets less of it.
_OVER_YEARS_WITH_TRANSIENT = 10.0
_OVER_AGES = 100.0
# The weight of a year of the pandemic, whose course says nothing of the trend.
_IN_PANDEMIC = 1e-6
_LOWEST_RATE = 1e-12

WithoutShocks = Callable[[xr.Dataset], xr.Dataset]


class Centres(np.random.Generator):
    """A generator that returns the mean of each distribution from which a trend takes its steps."""

    def __init__(self) -> None:
        super().__init__(np.random.PCG64(0))

    def __deepcopy__(self, _: dict) -> "Centres":
        return Centres()  # NumPy's own copy would be an ordinary generator.

    def standard_normal(self, size: Any = None, *_: Any, **__: Any) -> Any:
        return np.zeros(size or ())

    def standard_t(self, df: Any, size: Any = None) -> Any:
        return _filled(0 * np.asarray(df), size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _filled(loc + 0 * np.asarray(scale), size)

    def wald(self, mean: Any, scale: Any, size: Any = None) -> Any:
        return _filled(mean + 0 * np.asarray(scale), size)


def _filled(values: np.ndarray, size: Any) -> np.ndarray:
    return np.full(np.shape(values) if size is None else size, values, float)


class Trend(NamedTuple):
    """The smooth course of a model's rates, before any view.

    Attributes:
        surface: One path, whose improvements are smooth over ages and years.
        smoothing: The factors (..., age, year) that remove winters from the rates without shocks.
    """

    surface: Surface
    smoothing: xr.DataArray

    @classmethod
    def of(cls, central: Surface, without_shocks: WithoutShocks, keeps_aftermath: bool) -> "Trend":
        """Return the trend of paths that were simulated by `Centres`."""
        surface = finest(central)
        domain = surface.domain
        logs = _mean_logs(surface.with_draws(without_shocks(surface.draws)), domain.years)
        ignored = in_pandemic(domain.years) & (domain.years <= surface.last_past_year)
        weights = np.where(ignored, _IN_PANDEMIC, 1)
        has_transient = separates_winters(surface, without_shocks)
        penalty = _OVER_YEARS_WITH_TRANSIENT if has_transient else _OVER_YEARS
        smooth = smoothed(logs.values, penalty / domain.step**4, weights)
        # Only the changes are smoothed over age, so that the level keeps its age pattern.
        last = len(surface.past_years) - 1
        level = smooth[..., [last]]
        changes = smooth - level
        if surface.terminal:
            changes = smoothed(changes.mT, _OVER_AGES, np.ones(len(domain.ages))).mT
        if keeps_aftermath:
            excess = _mean_logs(surface, surface.future_years) - logs
            changes[..., last + 1 :] += excess.values
        rates = logs.copy(data=np.exp(level + changes))
        return cls(one_path(surface, rates), xr.ufuncs.exp(smooth - logs))


def separates_winters(surface: Surface, without_shocks: WithoutShocks) -> bool:
    """Whether a model tells transient years, and not only shocks, from its trend."""
    one = surface.draws.isel(chain=[0], draw=[0]).drop_vars("shock", errors="ignore")
    return not without_shocks(one).equals(one)


def mean_effect(central: Surface, changed: Surface) -> View:
    """Return the view that moves a trend as far as `changed` lies from the central paths."""
    before, after = (_mean_logs(finest(one), central.future_years) for one in (central, changed))
    factors = xr.ufuncs.exp(after - before)
    return View("", factors, factors)


def one_path(like: Surface, rates: xr.DataArray) -> Surface:
    """Return the surface with these rates (..., age, year) as its only path."""
    stored = Surface.of_rates(rates, like.domain.widths, like.origin)
    return replace(like, draws=stored.draws, source=stored.source, single_ages=None, causes=None)


def median_path(surface: Surface) -> Surface:
    """Return the one path of each cell's median rate."""
    surface = finest(surface)
    return one_path(surface, median_rates(surface, surface.domain.years))


def rates_of(path: Surface) -> xr.DataArray:
    """Return the rates (..., age, year) of a surface with one path."""
    return path.by_year()(path.domain.years).isel(chain=0, draw=0, drop=True)


def yearly_q(path: Surface) -> xr.DataArray:
    """Return q (..., age, year) of one path in every year, interpolating between longer periods."""
    domain = path.domain
    rates = rates_of(path).transpose("age", ...)
    if domain.step > 1:
        middles = rates.assign_coords(year=domain.years + (domain.step - 1) / 2)
        years = np.arange(domain.years[0], domain.years[-1] + domain.step)
        logs = xr.ufuncs.log(middles).interp(year=years, kwargs={"fill_value": "extrapolate"})
        rates = xr.ufuncs.exp(logs).transpose("age", ...)
    q, _ = core.probabilities(rates.values, domain.ages, domain.widths, sex_of(rates.isel(age=0)))
    return rates.copy(data=q).transpose(..., "age", "year")


def falls(values: xr.DataArray, step: int = 1) -> xr.DataArray:
    """Return the yearly falls of values that are `step` years apart. Zeros do not fall."""
    before = values.shift(year=1)
    ratios = (values / before.where(before != 0)).where(before != 0, 1)
    return (1 - ratios ** (1 / step)).isel(year=slice(1, None))


def relative_to(
    surface: Surface, period: int, factor: Any = 1, without_shocks: WithoutShocks | None = None
) -> Surface:
    """Return each path's single ages as multiples of `factor` times their rates in this period."""
    single = by_single_ages(surface)
    return replace(single, source=partial(_relative, single.source, period, factor, without_shocks))


def _relative(
    source: Source,
    period: int,
    factor: Any,
    without_shocks: WithoutShocks | None,
    draws: xr.Dataset,
) -> RatesByYear:
    rates_in = source(draws)
    ordinary_in = source(without_shocks(draws)) if without_shocks else rates_in
    base = (ordinary_in(np.array([period])) * factor).variable.isel(year=0).clip(min=_LOWEST_RATE)

    def multiples(years: np.ndarray) -> xr.DataArray:
        rates = rates_in(years)
        return rates.copy(deep=False, data=(rates.variable / base).values)

    return multiples


def smoothed(values: np.ndarray, penalty: float, weights: np.ndarray) -> np.ndarray:
    """Return the Whittaker-Henderson smooth along the last axis, which keeps straight lines.

    NaN values get no weight. A row with fewer than three numbers stays as it is.
    """
    rows = values.reshape(-1, values.shape[-1]).copy()
    differences = np.diff(np.eye(rows.shape[1]), 2, axis=0)
    known = np.isfinite(rows)
    for pattern in np.unique(known, axis=0):
        if pattern.sum() > 2:
            chosen = (known == pattern).all(1)
            precision = np.diag(weights * pattern) + penalty * differences.T @ differences
            rows[chosen] = np.linalg.solve(precision, (np.nan_to_num(rows[chosen]) * weights).T).T
    return rows.reshape(values.shape)


def _mean_logs(surface: Surface, years: np.ndarray) -> xr.DataArray:
    """Return the mean of the paths' log rates, (..., age, year)."""
    rates_in = surface.by_year()

    def mean(some: np.ndarray) -> xr.DataArray:
        logs = xr.ufuncs.log(rates_in(some).clip(min=_LOWEST_RATE))
        return logs.mean(SAMPLE, skipna=False).astype(float)

    blocks = year_blocks(years, surface.n_draws * surface.domain.cells_per_year)
    return surface.domain.arrange(
        xr.concat(threads.each("Finding the trend", mean, blocks), "year")
    )
