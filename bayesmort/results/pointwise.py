"""Pointwise scores for LOO and WAIC, computed a few years at a time from all draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayesmort import threads
from bayesmort.data.draws import SAMPLE, generator, in_blocks, in_cache
from bayesmort.data.masks import count_bounds
from bayesmort.likelihoods.censoring import with_bounds
from bayesmort.results.fit import Fit
from bayesmort.results.forecaster import Predictor


@dataclass(frozen=True)
class YearBlock:
    """The observed cells of a few years of a fit.

    Attributes:
        columns: The positions of the years in the data.
        scored: Whether each cell of those years has a log-likelihood, (..., age, year).
        left_out: The fit's `left_out`, which is empty unless each cell has a latent value.
    """

    fit: Fit
    predictor: Predictor
    columns: np.ndarray
    scored: np.ndarray
    left_out: Sequence[xr.DataArray]

    @np.errstate(invalid="ignore")  # Unobserved cells are NaN on purpose.
    def log_likelihood(self) -> np.ndarray:
        """Return the log-likelihood as `Fit.log_likelihood` defines it, (scored cell, draw)."""
        data = self.fit.data
        method = "averaged" if self.left_out else "log_density"
        log_density = with_bounds(self.fit.model.observation, method)
        exposure = np.where(self.scored[..., None], self._array(data.exposure), np.nan)
        arrays = [*map(self._array, count_bounds(data)), *self._latent, exposure, *self._parameters]
        result = np.empty(self._latent[0].shape)
        # Integrating a cell's latent value out takes several numbers for each draw.
        for ages in in_cache(len(data.ages), 4 * result[..., 0, :, :].size):
            arguments = (a[..., ages, :, :] if a.shape[-3] > 1 else a for a in arrays)
            result[..., ages, :, :] = log_density(*arguments)
        return result[self.scored]

    def pit(self, weights: np.ndarray, seed: int) -> np.ndarray:
        """Return each scored cell's probability of fewer deaths than it had, with it left out.

        This probability integral transform is uniform if the model holds. Ties are broken at
        random, and a censored cell ties with every count in its range.

        Args:
            weights: Normalised importance weights that leave each cell out, (scored cell, draw).
        """
        likelihood = self.fit.model.observation
        data = self.fit.data
        rng = generator([seed, abs(int(data.years[self.columns[0]]))])
        least, most, exposure = (
            self._array(values)[self.scored] for values in (*count_bounds(data), data.exposure)
        )
        predictor = self._latent[0][self.scored]
        if self.left_out:
            # A cell's latent value depends on that cell's deaths, so it is drawn again.
            predictor += self._latent[1][self.scored] * rng.standard_normal(predictor.shape)
        shape = self._latent[0].shape
        parameters = (np.broadcast_to(values, shape)[self.scored] for values in self._parameters)
        replicas = likelihood.draw(rng, predictor, exposure, *parameters)
        if likelihood.of_counts:
            # Replicated counts are whole, and published ones need not be.
            least, most = np.round([least, most])
        below = np.einsum("cd,cd->c", weights, replicas < least)
        tied = np.einsum("cd,cd->c", weights, (least <= replicas) & (replicas <= most))
        return (below + rng.random(len(tied)) * tied).clip(0, 1)

    @cached_property
    def _latent(self) -> list[np.ndarray]:
        """The predictor, or its mean and standard deviation given the other cells."""
        if self.left_out:
            return [self._array(values) for values in self.left_out]
        return [self._array(self.predictor(self.fit.data.years[self.columns]), all_years=False)]

    @cached_property
    def _parameters(self) -> list[np.ndarray]:
        draws = self.fit.posterior
        return [self._array(draws[name]) for name in self.fit.model.observation.parameters]

    def _array(self, values: xr.DataArray, all_years: bool = True) -> np.ndarray:
        """Return the block's values as (..., age, year, draw). A missing dimension has length 1.

        `all_years` says whether the values cover all the data's years, or only the block's.
        """
        variable = values.variable
        if all_years and "year" in variable.dims:
            variable = variable.isel(year=self.columns)
        array = variable.set_dims((*self.fit.data.deaths.dims, *SAMPLE)).values
        return np.ascontiguousarray(array, float).reshape(*array.shape[:-2], -1)


def by_cell(
    name: str, fit: Fit, estimate: Callable[[YearBlock], Sequence[np.ndarray]]
) -> list[xr.DataArray]:
    """Apply `estimate` to every block of years, and put each of its results on the data's grid.

    Each result has one value for each scored cell, and other cells get NaN. `name` labels the step
    in the progress display.
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"LOO and WAIC need the draws of model.fit(), not this {type(fit).__name__}. "
            "A classical estimate has .bic, and bm.backtest scores forecasts."
        )
    data = fit.data
    scored = fit.model.observation.scored(data)
    years = data.years[scored.values.reshape(-1, len(data.years)).any(0)]
    blocks = [
        np.searchsorted(data.years, block) for block in in_blocks(years, fit.posterior, data, 4)
    ]
    predictor = fit.predictor(fit.posterior)
    left_out = fit.left_out  # It is costly, so compute it once before the threads start.

    def estimate_block(columns: np.ndarray) -> Sequence[np.ndarray]:
        return estimate(YearBlock(fit, predictor, columns, scored.values[..., columns], left_out))

    by_block = threads.each(name, estimate_block, blocks)
    grids = np.full((len(by_block[0]), *scored.shape), np.nan)
    for columns, results in zip(blocks, by_block, strict=True):
        grids[:, scored.values & np.isin(range(len(data.years)), columns)] = results
    return [scored.copy(data=grid) for grid in grids]
