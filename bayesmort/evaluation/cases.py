"""One case of a backtest: fit up to an origin, forecast, and score the forecast."""

import math
import warnings
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData, populations, warn_if_censored
from bayesmort.errors import DataError, JumpOffWarning
from bayesmort.evaluation.jobs import Plan, name_of
from bayesmort.evaluation.scores import Prediction
from bayesmort.likelihoods.families import Poisson
from bayesmort.models import shock_option
from bayesmort.models.base import Model
from bayesmort.results.forecast import Forecast
from bayesmort.results.forecaster import with_likelihood

DIAGNOSTICS = ("ok", "max_rhat", "min_ess", "divergences")


class Scored(NamedTuple):
    """The result of one case.

    Attributes:
        diagnostics: The fit's convergence diagnostics, by name.
        tables: For each population, its scores by cell and its scores of life expectancy by year.
    """

    diagnostics: dict[str, Any]
    tables: dict[str, tuple[pd.DataFrame, pd.DataFrame]]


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
        return Scored(diagnostics, {name: (p.cells(), p.life()) for name, p in predicted.items()})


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
    density = _log_density(future, truth.deaths, exposure)
    by_population = {}
    for labels, population in populations(truth):
        paths = deaths.sel(labels).transpose(*SAMPLE, "age", "year").values
        by_population[name_of(population)] = Prediction(
            population,
            paths.reshape(-1, *population.deaths.shape),
            density.sel(labels).transpose("age", "year").values,
        )
    return by_population


def _log_density(future: Forecast, deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    """Return the log predictive density of each cell: the log of its mean likelihood over paths."""
    observation = future.model.observation
    rates = future.rates.sel(year=deaths["year"])
    counts = observation if observation.of_counts else Poisson()
    arrays = deaths, counts.link(rates), exposure
    by_path = with_likelihood(counts.log_density, counts, future.paths, *arrays)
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
    thin.paths = future.paths.isel(draw=np.arange(kept) * draws // kept)
    return thin
