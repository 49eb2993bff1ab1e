"""One case of a backtest: fit up to an origin, forecast, and score the forecast."""

import math
import warnings
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayesmort.actuarial.surfaces.thinning import evenly_spaced
from bayesmort.data.causes.counts import PREFIX
from bayesmort.data.draws import SAMPLE, generator
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.refusals import warn_if_censored
from bayesmort.errors import DataError, JumpOffWarning
from bayesmort.evaluation.jobs import Plan, name_of
from bayesmort.evaluation.scores import Prediction
from bayesmort.likelihoods.base import Likelihood
from bayesmort.models import shock_option
from bayesmort.models.base import Model
from bayesmort.results.forecaster import draw_deaths, with_likelihood
from bayesmort.results.forecasting.forecast import Forecast

DIAGNOSTICS = ("ok", "max_rhat", "min_ess", "divergences")


class Scored(NamedTuple):
    """The result of one case.

    Attributes:
        diagnostics: The fit's convergence diagnostics, by name.
        tables: For each population, its scores by cell and its scores of life expectancy by year.
        by_cause: For each population with causes of death, its scores by cause and cell.
    """

    diagnostics: dict[str, Any]
    tables: dict[str, tuple[pd.DataFrame, pd.DataFrame]]
    by_cause: dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Case:
    """One model, fitted up to one origin and scored on the periods that follow.

    Attributes:
        data: All years of one population, or of all populations for a joint model.
        paths: The largest number of forecast paths to score.
    """

    model: Model
    data: MortalityData
    origin: int
    horizon: int
    paths: int
    plan: Plan

    @property
    def seed(self) -> int:
        return self.plan.seed_for(name_of(self.data), self.origin)

    def predict(self) -> tuple[dict[str, Any], dict[str, Prediction]]:
        """Fit and forecast. Return the diagnostics, and a prediction for each population."""
        past = self.data.sel(year=slice(None, self.origin))
        later = self.data.sel(year=slice(self.origin + 1, None))
        if not later.observed.isel(year=slice(self.horizon)).any():
            raise DataError(nothing_to_score(self.origin))
        fit = self.plan.fit(without_later_shocks(self.model, self.origin), past, self.seed)
        if fit.data.years[-1] > past.years[-1]:
            raise DataError(
                f"The reference's fit has seen the years after {self.origin}. Join its data to the "
                "rest with bm.concat, and give its label as the reference."
            )
        # The scores already show the cost of a jump-off error.
        with warnings.catch_warnings(action="ignore", category=JumpOffWarning):
            future = _thinned(fit.forecast(self.horizon, seed=self.seed + 1), self.paths)
        diagnostics = {name: getattr(fit.diagnostics, name) for name in DIAGNOSTICS}
        return diagnostics, predictions(future, later, self.seed + 2)

    def score(self) -> Scored:
        diagnostics, predicted = self.predict()
        tables = {name: (p.cells(), p.life()) for name, p in predicted.items()}
        by_cause = {name: p.cause_cells() for name, p in predicted.items() if p.causes}
        return Scored(diagnostics, tables, by_cause)


def nothing_to_score(origin: int) -> str:
    return f"No cell is observed within the horizon after {origin}. Choose an earlier origin."


def predictions(future: Forecast, later: MortalityData, seed: int) -> dict[str, Prediction]:
    """Return each population's prediction of the cells that the forecast and `later` share."""
    grid = future.data.deaths
    years = np.intersect1d(future.years, later.years)
    truth = later.sel(**{dim: grid[dim].values for dim in later.population_dims})
    truth = truth.sel(age=future.data.ages, year=years)
    warn_if_censored(
        truth, "They are not scored, so the scores favour forecasts that are too high."
    )
    exposure = truth.exposure.where(truth.observed)
    deaths = future.deaths(exposure, seed)
    density = _log_density(future.likelihood, future.paths, future.rates.sel(year=years), truth)
    by_cause = dict(_by_cause(future, truth, seed))
    return {
        name_of(population): replace(
            _prediction(truth, deaths, density, labels),
            causes={cause: _prediction(*parts, labels) for cause, parts in by_cause.items()},
        )
        for labels, population in populations(truth)
    }


def _prediction(
    truth: MortalityData, deaths: xr.DataArray, density: xr.DataArray, labels: dict[str, Any]
) -> Prediction:
    """Return the prediction of the one population that has these labels."""
    population = truth.sel(**labels)
    paths = deaths.sel(labels).transpose(*SAMPLE, "age", "year").values
    return Prediction(
        population,
        paths.reshape(-1, *population.deaths.shape),
        density.sel(labels).transpose("age", "year").values,
    )


def _by_cause(
    future: Forecast, truth: MortalityData, seed: int
) -> Iterator[tuple[str, tuple[MortalityData, xr.DataArray, xr.DataArray]]]:
    """Yield each cause, with its true data, its predictive deaths and its log density.

    Years in a later classification than the forecast's are left out.
    """
    years = truth.years[truth.years < min(truth.reclassified, default=np.inf)]
    if not (future.surface.causes and truth.causes and len(years)):
        return
    rates = future.cause_rates.sel(year=years)
    rng = generator([seed, 1])
    # A cause's deaths have the noise of all deaths, and that of its share of them.
    spread = xr.ufuncs.hypot(
        future.paths["overdispersion"], future.paths[f"{PREFIX}overdispersion"]
    )
    for cause in truth.causes:
        one = truth.sel(cause=cause, year=years)
        own = rates.sel(cause=cause, drop=True)
        paths = xr.Dataset({"overdispersion": spread.sel(cause=cause, drop=True)})
        exposure = one.exposure.where(one.observed)
        deaths = draw_deaths(future.likelihood, rng, paths, xr.ufuncs.log(own), exposure)
        yield cause, (one, deaths, _log_density(future.likelihood, paths, own, one))


def _log_density(
    counts: Likelihood, paths: xr.Dataset, rates: xr.DataArray, truth: MortalityData
) -> xr.DataArray:
    """Return the log predictive density of each cell: the log of its mean likelihood over paths."""
    arrays = truth.deaths, counts.link(rates), truth.exposure.where(truth.observed)
    by_path = with_likelihood(counts.log_density, counts, paths, *arrays)
    total = (by_path + counts.normalising_constant(rates)).reduce(logsumexp, SAMPLE)
    return total - np.log(rates.sizes["chain"] * rates.sizes["draw"])


def without_later_shocks(model: Any, origin: int) -> Model:
    """Return the model without the shock years that lie after the origin."""
    past_shocks = shock_option.restricted_to(model.shocks, range(origin + 1))
    return model if past_shocks == model.shocks else replace(model, shocks=past_shocks)


def _thinned(future: Forecast, paths: int) -> Forecast:
    """Return the forecast with about `paths` evenly spaced paths, or all if it has fewer."""
    chains, draws = (future.paths.sizes[dim] for dim in SAMPLE)
    kept = min(math.ceil(paths / chains), draws)
    thin = copy(future)
    thin.paths = future.paths.isel(draw=evenly_spaced(kept, draws))
    return thin
