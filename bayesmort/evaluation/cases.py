"""One case of a backtest: fit up to an origin, forecast, and meet what happened."""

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
    """`tables` holds each forecast population's scores by cell, and those of life expectancy."""

    diagnostics: dict[str, Any]
    tables: dict[str, tuple[pd.DataFrame, pd.DataFrame]]


@dataclass(frozen=True)
class Case:
    """`data` are one population, or all that a joint model gets. `paths` are the most to score."""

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
        """The fit's diagnostics, and a prediction for each population that the forecast has."""
        past, later = (
            self.data.sel(year=years)
            for years in (slice(None, self.origin), slice(self.origin + 1, None))
        )
        if not later.observed.isel(year=slice(self.horizon)).any():
            raise DataError(nothing_to_score(self.origin))
        fit = self.plan.fit(_as_known_in(self.model, self.origin), past, self.seed)
        if fit.data.years[-1] > past.years[-1]:
            raise DataError(
                f"The reference's fit has seen the years after {self.origin}. Join its data to the "
                "rest with bm.concat, and give its label as the reference."
            )
        # The scores show what a wrong start costs.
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
    """By population, for the forecast's cells that `later` reaches."""
    grid, years = future.data.deaths, np.intersect1d(future.years, later.years)
    truth = later.sel(**{dim: grid[dim].values for dim in later.population_dims})
    truth = truth.sel(age=future.data.ages, year=years)
    warn_if_censored(
        truth, "They are not scored, so the scores favour forecasts that are too high."
    )
    exposure = truth.exposure.where(truth.observed)
    deaths, density = future.deaths(exposure, seed), _log_density(future, truth.deaths, exposure)
    found = {}
    for labels, part in populations(truth):
        paths = deaths.sel(labels).transpose(*SAMPLE, "age", "year").values
        found[name_of(part)] = Prediction(
            part,
            paths.reshape(-1, *part.deaths.shape),
            density.sel(labels).transpose("age", "year").values,
        )
    return found


def _log_density(future: Forecast, deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    """The log of each cell's likelihood, averaged over the paths."""
    observation, rates = future.model.observation, future.rates.sel(year=deaths["year"])
    counts = observation if observation.of_counts else Poisson()
    arrays = deaths, counts.link(rates), exposure
    each = with_likelihood(counts.log_density, counts, future.paths, *arrays)
    total = (each + counts.footing(rates)).reduce(logsumexp, SAMPLE)
    return total - np.log(rates.sizes["chain"] * rates.sizes["draw"])


def _as_known_in(model: Any, origin: int) -> Model:
    """Without the shock years that had yet to come."""
    known = shock_option.among(model.shocks, range(origin + 1))
    return model if known == model.shocks else replace(model, shocks=known)


def _thinned(future: Forecast, paths: int) -> Forecast:
    chains, draws = (future.paths.sizes[dim] for dim in SAMPLE)
    kept = min(-(-paths // chains), draws)
    thin = copy(future)
    thin.paths = future.paths.isel(draw=np.arange(kept) * draws // kept)
    return thin
