"""A posterior, with the data and the model that it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort import progress, threads
from bayesmort.actuarial.causes import cause_rates, single_age_cause_rates
from bayesmort.actuarial.surfaces.single_ages import single_age_rates
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.actuarial.surfaces.thinning import evenly_spaced
from bayesmort.data.causes.counts import without_causes
from bayesmort.data.domain import Domain
from bayesmort.data.draws import SAMPLE, generator, in_blocks, in_chunks
from bayesmort.data.labels import year_step
from bayesmort.data.limits import MOST_DRAWS, check_draws_size
from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm
from bayesmort.display import as_html
from bayesmort.errors import check_count
from bayesmort.inference.diagnostics import Diagnostics, diagnose
from bayesmort.io.text import FilePath
from bayesmort.results import excess
from bayesmort.results.cell_draws import CellDraws
from bayesmort.results.exports import arviz_export, pymc_export
from bayesmort.results.forecaster import Forecaster, Predictor
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.results.forecasting.recipe import Simulation, recorded_seed
from bayesmort.results.model_surface import predictor_of, surface_of
from bayesmort.results.residuals import residuals
from bayesmort.results.saving import storage
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.shocks.aftermath import Aftermath


class Fit:
    """A fitted model, as `model.fit(data)` returns it.

    Attributes:
        model: The model that was fitted.
        data: The data that it was fitted to.
        idata: The draws, in ArviZ's groups.
    """

    def __init__(
        self,
        model: Forecaster,
        data: MortalityData,
        idata: xr.DataTree,
        diagnostics: Diagnostics | None = None,
    ) -> None:
        self.model = model
        self.data = data
        self.idata = idata
        self._diagnostics = diagnostics

    @property
    def posterior(self) -> xr.Dataset:
        """The posterior draws, (chain, draw, ...)."""
        return self.idata["posterior"].to_dataset()

    @property
    def constant_data(self) -> xr.Dataset:
        """The exposures, and whatever else the model derived from the data."""
        return self.idata["constant_data"].to_dataset()

    @property
    def diagnostics(self) -> Diagnostics:
        """The sampler's convergence diagnostics."""
        if self._diagnostics is None:
            self._diagnostics = diagnose(self.posterior, self.idata["sample_stats"].to_dataset())
        return self._diagnostics

    @property
    def surface(self) -> Surface:
        """The death rates of each posterior draw, on the data's cells."""
        return surface_of(self.model, self.data, self.posterior)

    @property
    def rates(self) -> xr.DataArray:
        """Central death rates (chain, draw, ..., age, year), computed at each use."""
        return self.surface.rates()

    @property
    def cause_rates(self) -> xr.DataArray:
        """Central death rates (chain, draw, cause, ..., age, year), which add up to `rates`."""
        return cause_rates(self.surface)

    def single_age_rates(
        self, years: ArrayLike | None = None, *, by_cause: bool = False
    ) -> xr.DataArray:
        """Return central death rates (chain, draw, ..., age, year) by single ages to 120.

        Args:
            years: One fitted year or several. The default is all of them.
            by_cause: Whether to divide the rates among the causes of death, as `cause_rates` does.
        """
        read = single_age_cause_rates if by_cause else single_age_rates
        return read(self.surface, self.data.years if years is None else years)

    def predictor(self, draws: xr.Dataset) -> Predictor:
        """Return a function from years to the link of the rates, for some of the `posterior`."""
        return predictor_of(self.model, Domain.of(self.data), draws)

    def deaths(self, seed: int | None = None) -> xr.DataArray:
        """Draw posterior predictive deaths at the observed exposures."""
        rng = generator(seed)
        cells = CellDraws(self.model, self.data)
        size = self.data.exposure.size
        deaths = in_chunks(self.posterior, size, lambda d: cells.deaths(d, rng), random=True)
        return deaths.rename("deaths")

    def log_likelihood(self, years: np.ndarray | None = None) -> xr.DataArray:
        """Return each cell's log-likelihood for each draw, in all or some years.

        It is NaN in unobserved cells. For a censored cell it is the log probability of its range.
        Where each cell has its own latent value, that is integrated out, given the other cells.
        """
        cells = CellDraws(self.model, self.data, self.left_out)
        compute = partial(cells.log_likelihood, years=years)
        return in_chunks(self.posterior, cells.values_per_draw, compute).rename("deaths")

    @cached_property
    def left_out(self) -> list[xr.DataArray]:
        """Each cell's normal distribution of its predictor, given all other cells, by draw.

        The list holds its parameters, and is empty unless each cell has its own latent value.
        """
        draws = self.posterior
        cells = self.data.deaths
        coords = cells.coords.assign({dim: draws[dim].values for dim in SAMPLE})
        with progress.step("Leaving each cell out"):
            arrays = self.model.left_out(draws, self.data, self.constant_data) or ()
        return [xr.DataArray(values, coords, (*SAMPLE, *cells.dims)) for values in arrays]

    def mean_rates(self) -> xr.DataArray:
        """Return the posterior mean of each rate, without holding every draw's rates."""
        surface = self.surface
        rates_in = surface.by_year()
        means = threads.each(
            "Averaging the rates",
            lambda years: rates_in(years).mean(SAMPLE, skipna=False),
            in_blocks(self.data.years, surface.draws, self.data, 2),
        )
        return xr.concat(means, "year").rename("rate")

    @np.errstate(invalid="ignore")  # Unobserved cells are NaN on purpose.
    def residuals(self, kind: str = "deviance") -> xr.DataArray:
        """Return deviance or Pearson residuals at the posterior mean; NaN in unobserved cells."""
        point = self.posterior.mean(SAMPLE)
        return residuals(kind, self.model.observation, self.data, self.mean_rates(), point)

    def forecast(
        self,
        horizon: int = 50,
        seed: int | None = None,
        *,
        jump_off: str = "fitted",
        drift_years: int | None = None,
        shocks: bool = False,
        covariates: Mapping[str, Any] | None = None,
        aftermath: Aftermath | None = None,
        long_term_rate: Any = None,
    ) -> Forecast:
        """Simulate one future for each posterior draw.

        Args:
            horizon: How many periods ahead: years, for yearly data.
            jump_off: "fitted" continues the fitted rates. "observed" applies the forecast change
                to the last year's observed rates.
            drift_years: Take each period index's drift from only this many last years.
            shocks: Whether the future has shocks too, which repeat the fitted ones.
            covariates: Future values by name, for each `Covariate` that changes over the years.
            aftermath: Your own view of a shock in the last year, in place of the model's.
            long_term_rate: Your own view of the yearly improvement, such as 0.01. The median
                converges to it within 20 years, and the paths keep their spread. A number tapers
                from age 85, to nothing at 110. A dictionary or Series gives the rate by age.
        """
        seed, recorded = recorded_seed(seed)
        options = {"drift_years": drift_years, "shocks": shocks, "covariates": covariates}
        recipe = Simulation(self, horizon, recorded, jump_off, aftermath, long_term_rate, options)
        self._check_forecast(horizon, drift_years, aftermath)
        constant_data = self.constant_data
        request = ForecastRequest(
            Observations.of(self.data),
            recipe.years,
            generator(seed),
            drift_years,
            shocks,
            constant_data=constant_data,
            aftermath=aftermath or self.model.aftermath,
        )
        model = self.model.with_covariates(covariates) if covariates else self.model
        with progress.step("Simulating futures"):
            paths = model.extend(self.posterior, request)
        future = Forecast(model, self.data, paths, recipe.years, jump_off, constant_data)
        future.fit = self
        if aftermath:
            views = (f"after the last year's shock, {aftermath}",)
            future.surface = replace(future.surface, views=views)
        return recipe.finish(future)

    def _check_forecast(
        self, horizon: int, drift_years: int | None, aftermath: Aftermath | None
    ) -> None:
        """Refuse the options of a forecast that do not suit this fit."""
        past = self.data.years
        if drift_years is not None:
            check_count("drift_years", drift_years, year_step(past), past[-1] - past[0])
        time_varying = sum(v.size for v in self.posterior.data_vars.values() if "year" in v.dims)
        check_draws_size("The forecast", time_varying // len(past), len(past) + horizon)
        if aftermath and "shock_probability" not in self.constant_data:
            raise ValueError(
                "aftermath is a view of shock years, and this model has none. Fit with "
                'shocks="auto" or name the years, or leave aftermath out.'
            )

    def sum_causes(self) -> "Fit":
        """Return the fit of all causes of death together, which has the same `rates`."""
        if not self.data.causes:
            return self
        idata = self.idata.map_over_datasets(without_causes)
        return Fit(self.model, self.data.sum_causes(), idata)

    def thinned(self, draws: int) -> "Fit":
        """Return the fit with at most this many draws in all, evenly spaced."""
        sizes = self.posterior.sizes
        kept = max(draws // sizes["chain"], 1)
        if kept >= sizes["draw"]:
            return self
        positions = evenly_spaced(kept, sizes["draw"])
        idata = self.idata.map_over_datasets(
            lambda group: group.isel(draw=positions, missing_dims="ignore")
        )
        return Fit(self.model, self.data, idata, self._diagnostics)

    @property
    def shock_probability(self) -> xr.DataArray:
        """The probability that each year was a shock, (..., year); 1 for a named year."""
        constant_data = self.constant_data
        if "shock_probability" not in constant_data:
            raise AttributeError('The model has no shocks. Fit one with shocks="auto".')
        return constant_data["shock_probability"]

    @property
    def shock_years(self) -> np.ndarray:
        """The years that have a shock, which the trend ignores wholly or in part."""
        return excess.shock_years(self.posterior, self.constant_data)

    def expected_deaths(self, years: ArrayLike | None = None) -> xr.DataArray:
        """Return draws of the deaths expected without shocks or bad winters, by age and year.

        Args:
            years: By default, 2020 onwards and any other shock years.
        """
        _, expected = self._observed_and_expected(years)
        return expected.rename("expected_deaths").assign_attrs(long_name="Expected deaths")

    def excess_deaths(
        self,
        years: ArrayLike | None = None,
        *,
        share: bool = False,
        sum_over: str | Sequence[str] = (),
    ) -> xr.DataArray:
        """Return draws of the observed deaths less `expected_deaths`, by age and year.

        Args:
            years: By default, 2020 onwards and any other shock years.
            share: Whether to give the excess as a share of the expected deaths: 0.1 is 10% more.
            sum_over: Dimensions to add up first, such as "age" or ("sex", "age", "year").
        """
        return excess.excess_deaths(*self._observed_and_expected(years), share, sum_over)

    def _observed_and_expected(self, years: ArrayLike | None) -> tuple[xr.DataArray, xr.DataArray]:
        chosen = excess.chosen_years(self.data, self.shock_years, years)
        return excess.observed_and_expected(self.model, self.data, self.posterior, chosen)

    def stress(self, level: float = 0.995, seed: int | None = None) -> xr.DataArray:
        """Return how far the quantile `level` of each age's next rate lies above its median.

        0.15 means 15% above. Fitted shocks may recur. Each draw gives ten futures.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is a fraction, such as 0.995, not {level!r}.")
        seeds = generator(seed).integers(2**31, size=10).tolist()
        futures = [self.forecast(1, one, shocks="shock" in self.posterior).rates for one in seeds]
        rates = xr.concat(futures, "draw").isel(year=0)
        high = rates.quantile(level, SAMPLE).drop_vars("quantile")
        rise = (high / rates.median(SAMPLE) - 1).rename("stress")
        return rise.assign_attrs(long_name=f"One-year {100 * level:g}% rise in the death rate")

    def save(self, path: FilePath) -> None:
        """Write the draws, the data and the model to one netCDF file, which `bm.load` reads."""
        storage.write(path, self.model, self.data, self.idata)

    def to_arviz(
        self,
        *,
        draws: int | None = None,
        prior_draws: int = 500,
        integrated: bool = True,
        seed: int | None = None,
    ) -> Any:
        """Return the posterior, prior, predictive deaths and log densities for ArviZ's functions.

        They are an `InferenceData` or a `DataTree`, as the installed ArviZ requires. The observed
        cells lie along the dimension `cell`.

        Args:
            draws: How many draws of each chain to keep. By default all, unless the data are so
                large that a group of cells would take more than 200 MB.
            prior_draws: How many draws to take from the prior; at most as many as are kept of the
                posterior's if that is thinned. With 0, there are no groups of prior draws.
            integrated: Whether a cell's own latent value is integrated out of its log-likelihood
                and drawn again for its predictive deaths, as LOO needs. Give False to check the
                sensitivity to the likelihood.
            seed: For the predictive and prior draws; by default the fit's.
        """
        check_count("prior_draws", prior_draws, 0, MOST_DRAWS)
        rng = generator(int(self.idata.attrs.get("seed", 0)) if seed is None else seed)
        fit = self.thinned(arviz_export.draws_to_keep(self.posterior, self.data.deaths.size, draws))
        if fit is not self:
            prior_draws = min(prior_draws, fit.surface.n_draws)
        cells = CellDraws(self.model, self.data, fit.left_out if integrated else ())
        likelihood = self.model.observation
        constant = 0.0
        if likelihood.needs_normalising:
            constant = likelihood.normalising_constant(fit.mean_rates())
        prior = self.model.prior_of_fit(self.data, self.idata)
        return arviz_export.export(fit.idata, cells, constant, prior, prior_draws, rng)

    def to_pymc(self) -> tuple["pm.Model", Any]:
        """Return a PyMC model and a trace, for `pm.sample_posterior_predictive` to draw `deaths`.

        The model is `model.build(data)` if the posterior holds all its free variables. Otherwise it
        is the likelihood alone, and the trace holds the `predictor`.
        """
        draws = self.posterior
        data = self.data
        model = self.model.model_of_deaths(data)
        if model is not None and (pair := pymc_export.from_model(model, draws, data)):
            return pair
        predictor = in_chunks(draws, data.deaths.size, lambda d: self.predictor(d)(data.years))
        return pymc_export.from_predictor(self.model.observation, predictor, draws, data)

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        title = str(self.model).splitlines()[0]
        heading = f"Fit of {title}: {sizes['chain']} chains of {sizes['draw']} draws"
        data_lines = repr(self.data).splitlines()[1 : 5 if self.data.causes else 4]
        method = f"Method: {self.idata.attrs['method']}."
        return "\n".join([heading, *data_lines, repr(self.diagnostics), method])

    def _repr_html_(self) -> str:
        return as_html(repr(self))
