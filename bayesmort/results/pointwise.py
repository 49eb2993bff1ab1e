"""Working through the observed cells, each with all its draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayesmort import threads
from bayesmort.data.draws import SAMPLE, generator, in_blocks, in_cache
from bayesmort.data.mortality import count_bounds
from bayesmort.likelihoods.censoring import with_bounds
from bayesmort.results.fit import Fit
from bayesmort.results.forecaster import Predictor


@dataclass(frozen=True)
class YearBlock:
    """The observed cells of a few years. Its results are (cell, draw).

    Attributes:
        columns: The years' positions.
        left_out: For a latent surface, each cell's normal given the others.
    """

    fit: Fit
    surface: Predictor
    columns: np.ndarray
    seen: np.ndarray
    left_out: Sequence[xr.DataArray]

    @np.errstate(invalid="ignore")  # Unobserved cells are NaN on purpose.
    def log_likelihood(self) -> np.ndarray:
        likelihood, data = self.fit.model.observation, self.fit.data
        density = with_bounds(likelihood, "averaged" if self.left_out else "log_density")
        exposure = np.where(self.seen[..., None], self._array(data.exposure), np.nan)
        arrays = [*map(self._array, count_bounds(data)), *self._latent, exposure, *self._parameters]
        found = np.empty(self._latent[0].shape)
        # Integrating a cell's own value out takes several numbers for each.
        for ages in in_cache(len(data.ages), 4 * found[..., 0, :, :].size):
            parts = (a[..., ages, :, :] if a.shape[-3] > 1 else a for a in arrays)
            found[..., ages, :, :] = density(*parts)
        return found[self.seen]

    def pit(self, weights: np.ndarray, seed: int) -> np.ndarray:
        """The chance of fewer deaths than each cell had, under weights that leave it out.

        It is uniform under a model that holds. Ties are broken at random, and a censored cell
        ties with every count in its range.
        """
        likelihood, data = self.fit.model.observation, self.fit.data
        rng, shape = generator([seed, abs(int(data.years[self.columns[0]]))]), self._latent[0].shape
        *bounds, exposure = (
            self._array(v)[self.seen] for v in (*count_bounds(data), data.exposure)
        )
        predictor, *spread = (values[self.seen] for values in self._latent)
        if spread:
            # A cell's own latent value has seen that cell's deaths, so it is drawn afresh.
            predictor += spread[0] * rng.standard_normal(predictor.shape)
        parameters = (np.broadcast_to(values, shape)[self.seen] for values in self._parameters)
        replicas = likelihood.draw(rng, predictor, exposure, *parameters)
        # Replicated counts are whole, and published ones need not be.
        least, most = np.round(bounds) if likelihood.of_counts else bounds
        sides = replicas < least, (least <= replicas) & (replicas <= most)
        below, tied = (np.einsum("cd,cd->c", weights, side) for side in sides)
        return (below + rng.random(len(tied)) * tied).clip(0, 1)

    @cached_property
    def _latent(self) -> list[np.ndarray]:
        """The predictor, or its mean and standard deviation given the other cells."""
        if self.left_out:
            return [self._array(values) for values in self.left_out]
        return [self._array(self.surface(self.fit.data.years[self.columns]), cut=False)]

    @cached_property
    def _parameters(self) -> list[np.ndarray]:
        draws = self.fit.posterior
        return [self._array(draws[name]) for name in self.fit.model.observation.parameters]

    def _array(self, values: xr.DataArray, cut: bool = True) -> np.ndarray:
        """As (..., age, year, draw), with a length of one where it has no such dimension."""
        variable = values.variable
        if cut and "year" in variable.dims:
            variable = variable.isel(year=self.columns)
        array = variable.set_dims((*self.fit.data.deaths.dims, *SAMPLE)).values
        return np.ascontiguousarray(array, float).reshape(*array.shape[:-2], -1)


def by_cell(
    name: str, fit: Fit, estimate: Callable[[YearBlock], Sequence[np.ndarray]]
) -> list[xr.DataArray]:
    """Each of the estimate's results on the data's grid; NaN in cells that were not observed."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"LOO and WAIC need the draws of model.fit(), not this {type(fit).__name__}. "
            "A classical estimate has .bic, and bm.backtest scores forecasts."
        )
    data, scored = fit.data, fit.model.observation.scored(fit.data)
    years = data.years[scored.values.reshape(-1, len(data.years)).any(0)]
    surface, left_out = fit.predictor(fit.posterior), fit.left_out
    blocks = [
        np.searchsorted(data.years, some) for some in in_blocks(years, fit.posterior, data, 4)
    ]

    def work(columns: np.ndarray) -> Sequence[np.ndarray]:
        return estimate(YearBlock(fit, surface, columns, scored.values[..., columns], left_out))

    found = threads.each(name, work, blocks)
    grids = np.full((len(found[0]), *scored.shape), np.nan)
    for columns, results in zip(blocks, found, strict=True):
        grids[:, scored.values & np.isin(range(len(data.years)), columns)] = results
    return [scored.copy(data=grid) for grid in grids]
