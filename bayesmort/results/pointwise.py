"""Working through the observed cells, each with all its draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort import threads
from bayesmort.results.draws import SAMPLE, draw_deaths, generator, in_blocks
from bayesmort.results.fit import Fit


@dataclass(frozen=True)
class Block:
    """The observed cells of a few years. Arrays are (cell, draw).

    Attributes:
        left_out: For a latent surface, each cell's normal given the others.
    """

    fit: Fit
    years: np.ndarray
    seen: np.ndarray
    left_out: Sequence[xr.DataArray]

    def log_likelihood(self) -> np.ndarray:
        return self._by_cell(self.fit.log_likelihood(self.years))

    def pit(self, weights: np.ndarray, seed: int) -> np.ndarray:
        """The chance of fewer deaths than each cell had, under weights that leave it out.

        It is uniform under a model that holds. Ties between counts are broken at random.
        """
        fit, likelihood = self.fit, self.fit.model.observation
        data, rng = fit.data.sel(year=self.years), generator([seed, abs(int(self.years[0]))])
        if self.left_out:
            # A cell's own latent value has seen that cell's deaths, so it is drawn afresh.
            mean, spread = (values.sel(year=self.years).astype(float) for values in self.left_out)
            predictor = mean + spread * rng.standard_normal(mean.shape)
        else:
            predictor = fit._predictor(fit.posterior, self.years)
        replicas = self._by_cell(
            draw_deaths(likelihood, rng, fit.posterior, predictor, data.exposure)
        )
        deaths = data.deaths.values[self.seen][:, None]
        # Replicated counts are whole, and published ones need not be.
        deaths = deaths.round() if likelihood.of_counts else deaths
        below = (replicas < deaths) + rng.random(deaths.shape) * (replicas == deaths)
        return (weights * below).sum(-1).clip(0, 1)

    def _by_cell(self, values: xr.DataArray) -> np.ndarray:
        cells = values.transpose(*self.fit.data.deaths.dims, *SAMPLE).values[self.seen]
        return cells.reshape(len(cells), -1)


def by_cell(
    name: str, fit: Fit, estimate: Callable[[Block], Sequence[np.ndarray]]
) -> list[xr.DataArray]:
    """Each of the estimate's results on the data's grid; NaN in cells that were not observed."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"LOO and WAIC need the draws of model.fit(), not this {type(fit).__name__}. "
            "A classical estimate has .bic, and bm.backtest scores forecasts."
        )
    data, scored = fit.data, fit.model.observation.scored(fit.data)
    years = data.years[scored.values.reshape(-1, len(data.years)).any(0)]
    blocks = [
        Block(fit, some, scored.sel(year=some).values, fit._left_out)
        for some in in_blocks(years, fit.posterior, data)
    ]
    found = threads.each(name, estimate, blocks)
    grids = np.full((len(found[0]), *scored.shape), np.nan)
    for block, results in zip(blocks, found, strict=True):
        grids[:, scored.values & np.isin(data.years, block.years)] = results
    return [scored.copy(data=grid) for grid in grids]
