"""What results need from a model, and working through draws without holding them all."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData
from bayesmort.data.validity import population_name
from bayesmort.deferred import pm
from bayesmort.likelihoods.base import Likelihood
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.shocks.aftermath import Aftermath

# The predictor of some draws, in the years that it is given.
Predictor = Callable[[np.ndarray], xr.DataArray]


class Forecaster(Protocol):
    """Draws lead with (chain, draw), and then the population dimensions if they have any."""

    @property
    def observation(self) -> Likelihood: ...

    @property
    def method(self) -> str: ...

    @property
    def aftermath(self) -> Aftermath | None: ...

    def predictor(self, draws: xr.Dataset) -> Predictor: ...

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset: ...

    def with_covariates(self, covariates: Mapping[str, Any]) -> "Forecaster": ...

    def left_out(
        self, draws: xr.Dataset, data: MortalityData, constant_data: xr.Dataset
    ) -> tuple[np.ndarray, ...] | None: ...

    def model_of_deaths(self, data: MortalityData) -> "pm.Model | None": ...


def submodel_name(data: MortalityData) -> str:
    """What a population's variables are prefixed with in PyMC. A slash would name a group."""
    return population_name(data.deaths).replace("/", "-")


def with_likelihood(
    function: Callable[..., Any], likelihood: Likelihood, draws: xr.Dataset, *arrays: xr.DataArray
) -> xr.DataArray:
    """Call one of a likelihood's methods on labelled arrays, followed by its own parameters."""
    arrays = (*arrays, *(draws[name] for name in likelihood.parameters))
    return xr.apply_ufunc(function, *arrays, keep_attrs=False).transpose(
        *(dim for dim in SAMPLE if dim in draws.dims), ...
    )


def draw_deaths(
    likelihood: Likelihood,
    rng: np.random.Generator,
    draws: xr.Dataset,
    predictor: xr.DataArray,
    exposure: xr.DataArray,
) -> xr.DataArray:
    """Predictive deaths; NaN where the exposure is."""

    def draw(*arguments: np.ndarray) -> np.ndarray:
        return likelihood.draw(rng, *np.broadcast_arrays(*arguments))

    deaths = with_likelihood(draw, likelihood, draws, predictor, exposure.fillna(0))
    return deaths.where(exposure.notnull())
