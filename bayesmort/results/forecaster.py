"""The interface through which results use a model, and its likelihood on labelled arrays."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData
from bayesmort.data.validity import population_name
from bayesmort.deferred import pm
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.likelihoods.base import Likelihood
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.shocks.aftermath import Aftermath

# A function from years to the predictor of some draws in those years.
Predictor = Callable[[np.ndarray], xr.DataArray]


class Forecaster(Protocol):
    """The members of `Model` that results use, where each is documented.

    Draws lead with (chain, draw), and then the population dimensions if they have any.
    """

    @property
    def observation(self) -> Likelihood: ...

    @property
    def method(self) -> str: ...

    @property
    def aftermath(self) -> Aftermath | None: ...

    def predictor(self, draws: xr.Dataset) -> Predictor: ...

    def single_age_predictor(self, draws: xr.Dataset) -> Predictor | None: ...

    def cause_shares(self, draws: xr.Dataset) -> Predictor | None: ...

    def without_shocks(self, draws: xr.Dataset) -> xr.Dataset: ...

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset: ...

    def with_covariates(self, covariates: Mapping[str, Any]) -> "Forecaster": ...

    def left_out(
        self, draws: xr.Dataset, data: MortalityData, constant_data: xr.Dataset
    ) -> tuple[np.ndarray, ...] | None: ...

    def prior_of_fit(self, data: MortalityData, idata: xr.DataTree) -> JointPrior | None: ...

    def model_of_deaths(self, data: MortalityData) -> "pm.Model | None": ...


def submodel_name(data: MortalityData) -> str:
    """Return the prefix of a population's variables in PyMC."""
    # In a trace, a slash would start a group.
    return population_name(data.deaths).replace("/", "-")


def with_likelihood(
    function: Callable[..., Any], likelihood: Likelihood, draws: xr.Dataset, *arrays: xr.DataArray
) -> xr.DataArray:
    """Call a likelihood's method on labelled arrays, followed by the draws of its parameters."""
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
    """Draw predictive deaths, which are NaN wherever the exposure is NaN."""

    def draw(*arguments: np.ndarray) -> np.ndarray:
        return likelihood.draw(rng, *np.broadcast_arrays(*arguments))

    deaths = with_likelihood(draw, likelihood, draws, predictor, exposure.fillna(0))
    return deaths.where(exposure.notnull())
