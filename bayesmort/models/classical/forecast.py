"""The classical forecast: time series of the indices, kriging, and a bootstrap."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayesmort import progress
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.refusals import refuse_censored
from bayesmort.errors import ConvergenceWarning, check_choice, warn_the_caller
from bayesmort.inference.classical import bootstrap
from bayesmort.models.base import Model
from bayesmort.models.classical import indices
from bayesmort.models.classical.residuals import ResidualForecast
from bayesmort.models.fitting.separate import by_population
from bayesmort.results.estimate import ClassicalRequest, Estimate, Futures
from bayesmort.terms.bilinear.base import BilinearTerm
from bayesmort.terms.bilinear.indexed import Indexed
from bayesmort.terms.field import Field
from bayesmort.terms.gaussian import Cells


@dataclass(frozen=True)
class Extrapolation:
    """The procedure that forecasts from a classical estimate.

    Attributes:
        model: The forecast's model, including any field.
        refit: A function that makes the same estimate from other deaths.
        estimator: The estimator's name, for the description of the method.
        orders: The default way to choose the indices' ARIMA orders: "given" or "auto".
    """

    model: Model
    terms: Sequence[BilinearTerm]
    field: Field | None
    refit: Callable[[MortalityData], Estimate]
    estimator: str
    orders: str

    def __call__(self, estimate: Estimate, request: ClassicalRequest) -> Futures:
        if request.bootstrap is not None:
            check_choice("bootstrap", request.bootstrap, bootstrap.KINDS)
        if request.bootstrap or self.field:
            what = "A bootstrap" if request.bootstrap else "Kriging the residuals"
            refuse_censored(estimate.data, what, "Use fit().forecast().")
        request = replace(request, orders=request.orders or self.orders)
        data = estimate.data
        terms = [term for term in self.terms if isinstance(term, Indexed)]
        projected = indices.project(terms, estimate, request, request.draws)
        steps = [self.estimator, projected.method]
        fits = [estimate]
        paths = [projected.paths]
        if request.bootstrap:
            fits = self._refits(estimate, request)
            pairs = zip(fits, request.paths_per_refit, strict=True)
            paths = [indices.project(terms, fit, request, count).paths for fit, count in pairs]
            steps.append(
                f"a bootstrap of {len(fits)} refits to {bootstrap.KINDS[request.bootstrap]}"
            )
        joined = xr.concat(paths, "draw").expand_dims(chain=[0])
        joined = joined.assign_coords(draw=np.arange(request.draws))
        if self.field:
            counts = [part.sizes["draw"] for part in paths]
            fields = [
                _kriged(self.field, estimate, labels, list(zip(fits, counts, strict=True)), request)
                for labels, _ in populations(data)
            ]
            joined = joined.merge(by_population(fields, data), join="outer")
            steps.append("ordinary kriging of the residuals, its errors by Vecchia's approximation")
        return Futures(self.model, joined, "; ".join(steps))

    def _refits(self, estimate: Estimate, request: ClassicalRequest) -> list[Estimate]:
        fits = []
        count = len(request.paths_per_refit)
        with (
            progress.step("Refitting", count) as step,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", ConvergenceWarning)
            for _ in range(count):
                fits.append(self.refit(_resampled(estimate, request)))
                step.done += 1
        if caught:
            message = f"{len(caught)} of the bootstrap's {count} refits warned. {caught[0].message}"
            warn_the_caller(message, caught[0].category)
        return fits


def _resampled(estimate: Estimate, request: ClassicalRequest) -> MortalityData:
    """Return the data with a bootstrap sample in place of their deaths."""
    assert request.bootstrap
    data = estimate.data
    likelihood = estimate.model.observation
    deaths = data.deaths.astype(float)
    for labels, population in populations(data):
        observed = population.observed.values
        values = population.deaths.values.astype(float)
        predictor = likelihood.link(estimate.rates.sel(labels).values[observed])
        cells = values[observed], predictor, population.exposure.values[observed]
        parameters = [float(estimate.params[name].sel(labels)) for name in likelihood.parameters]
        values[observed] = bootstrap.resampled(
            request.bootstrap, likelihood, request.rng, *cells, *parameters
        )
        deaths.loc[labels] = values
    return MortalityData.from_dataset(data.to_dataset().assign(deaths=deaths))


def _kriged(
    field: Field,
    estimate: Estimate,
    population: dict,
    trends: Sequence[tuple[Estimate, int]],
    request: ClassicalRequest,
) -> xr.Dataset:
    """Return one population's residual field over past and future years.

    The kernel is fitted to the residuals of `estimate`. `trends` pairs each estimate or bootstrap
    refit with its number of paths.
    """
    data = estimate.data.sel(**population)
    likelihood = estimate.model.observation

    def residuals(trend: Estimate) -> np.ndarray:
        """Return the real deaths' residuals, even from a refit: a forecast starts from the data."""
        predictor = likelihood.link(trend.rates.sel(population).values)
        cells = data.deaths.values, predictor, data.exposure.values
        return bootstrap.link_residuals(likelihood, *cells)

    cells = Cells(data.ages, data.years)
    kriging = ResidualForecast(field, residuals(estimate), cells, request.years)
    means = []
    for trend, count in trends:
        past = residuals(trend)
        means += [np.hstack([np.nan_to_num(past), kriging.predict(past)])] * count
    values = np.array(means, np.float32)
    values[..., len(data.years) :] += kriging.errors(request.rng, request.draws)
    parameters = {
        field.parameter_name(role): (SAMPLE, np.full((1, request.draws), value))
        for role, value in kriging.parameters.items()
    }
    labels = {"age": data.ages, "year": np.append(data.years, request.years)}
    return xr.Dataset({field.name: ((*SAMPLE, *GRID), values[None]), **parameters}, labels)
