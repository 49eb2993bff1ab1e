"""Where each cell's deaths fall among those that the other cells predict."""

import warnings

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import softmax

from bayesmort.results.draws import CHUNK_CELLS, SAMPLE, draw_deaths, generator
from bayesmort.results.fit import Fit


def loo_pit(fit: Fit, seed: int | None = None) -> xr.DataArray:
    """The leave-one-out probability integral transform; NaN in unobserved cells.

    It is uniform under a model that holds. Ties between counts are broken at random.
    """
    rng, data, likelihood = generator(seed), fit.data, fit.model.observation
    scored, draws = likelihood.scored(data), fit.posterior
    count, pit = draws.sizes["chain"] * draws.sizes["draw"], np.full(scored.shape, np.nan)
    # Replicated counts are whole, and published ones need not be.
    observed = data.deaths.values.round() if likelihood.of_counts else data.deaths.values
    columns = np.flatnonzero(scored.values.reshape(-1, len(data.years)).any(0))
    for chunk in np.array_split(columns, min(1 + count * scored.size // CHUNK_CELLS, len(columns))):
        years, seen = data.years[chunk], np.nonzero(scored.values[..., chunk])
        predictor, exposure = _predictor(fit, years, rng), data.exposure.sel(year=years)
        log_likelihood, replicas = (
            values.transpose(*scored.dims, *SAMPLE).values[seen].reshape(-1, count)
            for values in (
                fit.log_likelihood(years),
                draw_deaths(likelihood, rng, draws, predictor, exposure),
            )
        )
        with warnings.catch_warnings():
            # ArviZ warns of each high Pareto k; `loo` counts those cells instead.
            warnings.simplefilter("ignore")
            weights = softmax(array_stats.psislw(log_likelihood, axis=-1)[0], -1)
        cells = (*seen[:-1], chunk[seen[-1]])
        deaths = observed[cells][:, None]
        below = (replicas < deaths) + rng.random(deaths.shape) * (replicas == deaths)
        pit[cells] = (weights * below).sum(-1).clip(0, 1)
    return scored.copy(data=pit).rename("loo_pit")


def _predictor(fit: Fit, years: np.ndarray, rng: np.random.Generator) -> xr.DataArray:
    """A cell's own latent value has seen that cell's deaths, so it is drawn afresh."""
    if not fit._left_out:
        return fit._predictor(fit.posterior, years)
    mean, spread = (values.sel(year=years).astype(float) for values in fit._left_out)
    return mean + spread * rng.standard_normal(mean.shape)
