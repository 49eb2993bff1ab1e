"""The grammar's classical forecast: time series of the indices, kriging, and a bootstrap."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayesmort import progress
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.data.mortality import (
    MortalityData,
    from_dataset,
    populations,
    refuse_censored,
    to_dataset,
)
from bayesmort.errors import ConvergenceWarning, check_choice
from bayesmort.inference.classical import bootstrap
from bayesmort.models.base import Model
from bayesmort.models.classical import indices
from bayesmort.models.classical.residuals import ResidualForecast
from bayesmort.models.separate import by_population
from bayesmort.results.estimate import ClassicalRequest, Estimate, Futures
from bayesmort.terms.base import Term
from bayesmort.terms.bilinear.indexed import Indexed
from bayesmort.terms.field import Field
from bayesmort.terms.gaussian import Cells


@dataclass(frozen=True)
class Extrapolation:
    """The procedure of an estimate.

    Attributes:
        model: Of the forecast, with any field.
        refit: Makes the same estimate from other deaths.
        estimator: Its name.
        orders: The paper's way to the indices' orders.
    """

    model: Model
    terms: Sequence[Term]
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
        request, data = replace(request, orders=request.orders or self.orders), estimate.data
        terms = [term for term in self.terms if isinstance(term, Indexed)]
        found = indices.project(terms, estimate, request, request.draws)
        steps, fits, paths = [self.estimator, found.method], [estimate], [found.paths]
        if request.bootstrap:
            fits = self._refits(estimate, request)
            pairs = zip(fits, request.shares, strict=True)
            paths = [indices.project(terms, fit, request, count).paths for fit, count in pairs]
            steps.append(
                f"a bootstrap of {len(fits)} refits to {bootstrap.KINDS[request.bootstrap]}"
            )
        whole = xr.concat(paths, "draw").expand_dims(chain=[0])
        whole = whole.assign_coords(draw=np.arange(request.draws))
        if self.field:
            counts = [part.sizes["draw"] for part in paths]
            fields = [
                _kriged(self.field, estimate, labels, list(zip(fits, counts, strict=True)), request)
                for labels, _ in populations(data)
            ]
            whole = whole.merge(by_population(fields, data), join="outer")
            steps.append("ordinary kriging of the residuals, its errors by Vecchia's approximation")
        return Futures(self.model, whole, "; ".join(steps))

    def _refits(self, estimate: Estimate, request: ClassicalRequest) -> list[Estimate]:
        fits, count = [], len(request.shares)
        with (
            progress.step("Refitting", count) as step,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", ConvergenceWarning)
            for step.done in range(count):
                fits.append(self.refit(_resampled(estimate, request)))
        if caught:
            message = f"{len(caught)} of the bootstrap's {count} refits warned. {caught[0].message}"
            warnings.warn(message, caught[0].category, stacklevel=4)
        return fits


def _resampled(estimate: Estimate, request: ClassicalRequest) -> MortalityData:
    assert request.bootstrap
    data, likelihood = estimate.data, estimate.model.observation
    deaths = data.deaths.astype(float)
    for labels, part in populations(data):
        seen, values = part.observed.values, part.deaths.values.astype(float)
        predictor = likelihood.link(estimate.rates.sel(labels).values[seen])
        cells = values[seen], predictor, part.exposure.values[seen]
        own = [float(estimate.params[name].sel(labels)) for name in likelihood.parameters]
        values[seen] = bootstrap.resampled(request.bootstrap, likelihood, request.rng, *cells, *own)
        deaths.loc[labels] = values
    return from_dataset(to_dataset(data).assign(deaths=deaths))


def _kriged(
    field: Field,
    estimate: Estimate,
    population: dict,
    trends: Sequence[tuple[Estimate, int]],
    request: ClassicalRequest,
) -> xr.Dataset:
    """One population's field. The estimate gives its covariance, and each trend so many paths."""
    data, likelihood = estimate.data.sel(**population), estimate.model.observation

    def residuals(trend: Estimate) -> np.ndarray:
        """Of the real deaths, even about a refit: a forecast starts from what happened."""
        predictor = likelihood.link(trend.rates.sel(population).values)
        cells = data.deaths.values, predictor, data.exposure.values
        return bootstrap.link_residuals(likelihood, *cells)

    cells = Cells(data.ages, data.years)
    kriging = ResidualForecast(field, residuals(estimate), cells, request.years)
    parts = []
    for trend, count in trends:
        past = residuals(trend)
        parts += [np.hstack([np.nan_to_num(past), kriging.predict(past)])] * count
    values = np.array(parts, np.float32)
    values[..., len(data.years) :] += kriging.errors(request.rng, request.draws)
    given = {
        field.parameter_name(role): (SAMPLE, np.full((1, request.draws), value))
        for role, value in kriging.parameters.items()
    }
    labels = {"age": data.ages, "year": np.append(data.years, request.years)}
    return xr.Dataset({field.name: ((*SAMPLE, *GRID), values[None]), **given}, labels)
