"""Each cell's log-likelihood and predictive deaths, for a few draws at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.domain import Domain
from bayesmort.data.masks import count_bounds
from bayesmort.data.mortality import MortalityData
from bayesmort.likelihoods.censoring import with_bounds
from bayesmort.results.forecaster import Forecaster, draw_deaths, with_likelihood
from bayesmort.results.model_surface import predictor_of


@dataclass(frozen=True)
class CellDraws:
    """A model on the cells of its data. The methods take draws of its variables.

    Attributes:
        left_out: The fit's `left_out`. If it is given, each cell's latent value comes from its
            distribution given the other cells, and not from the draws.
    """

    model: Forecaster
    data: MortalityData
    left_out: Sequence[xr.DataArray] = ()

    @property
    def values_per_draw(self) -> int:
        """Roughly how many numbers the work on one draw holds in an array."""
        data = self.data
        counts = data.deaths.size + int((data.censored - data.at_least).sum())
        # Integrating a cell's latent value out takes several arrays for each possible count.
        return counts * (8 if self.left_out else 1)

    def predictor(self, draws: xr.Dataset, years: np.ndarray | None = None) -> xr.DataArray:
        """Return the link of the draws' rates, in all or some of the data's years."""
        in_years = predictor_of(self.model, Domain.of(self.data), draws)
        return in_years(self.data.years if years is None else years)

    @np.errstate(invalid="ignore")  # Unobserved cells are NaN on purpose.
    def log_likelihood(self, draws: xr.Dataset, years: np.ndarray | None = None) -> xr.DataArray:
        """Return each cell's log-likelihood, in all or some years. It is NaN if unobserved."""
        data = self.data if years is None else self.data.sel(year=years)
        likelihood = self.model.observation
        exposure = data.exposure.where(likelihood.scored(self.data).sel(year=data.years))
        density = with_bounds(likelihood, "averaged" if self.left_out else "log_density")
        latent = self._latent(draws, data.years)
        return with_likelihood(density, likelihood, draws, *count_bounds(data), *latent, exposure)

    def deaths(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.DataArray:
        """Draw deaths at the data's exposures."""
        predictor, *spread = self._latent(draws, self.data.years)
        if spread:
            predictor = predictor + spread[0] * rng.standard_normal(predictor.shape)
        return draw_deaths(self.model.observation, rng, draws, predictor, self.data.exposure)

    def _latent(self, draws: xr.Dataset, years: np.ndarray) -> list[xr.DataArray]:
        """Return the predictor, or its mean and standard deviation given the other cells."""
        if not self.left_out:
            return [self.predictor(draws, years)]
        selection = {"draw": draws["draw"], "year": years}
        return [values.sel(selection).astype(float) for values in self.left_out]
