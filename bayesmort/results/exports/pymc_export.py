"""A PyMC model and a trace, from which PyMC's own functions predict a fit's deaths.

PyMC silently draws from the prior any free variable that a trace lacks or whose coordinates
differ from the model's. So the trace is made from the model, and holds every free variable.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm, pt
from bayesmort.likelihoods.base import Likelihood
from bayesmort.priors.builder import Builder, Tensor
from bayesmort.results.exports import arviz_export
from bayesmort.results.forecaster import submodel_name

ModelAndTrace = tuple["pm.Model", Any]


def from_model(
    model: "pm.Model", posterior: xr.Dataset, data: MortalityData
) -> ModelAndTrace | None:
    """Return the model and its trace, or None if the posterior lacks one of its free variables."""
    draws = _draws_of_variables(model, posterior, data)
    if not all(variable.name in draws for variable in model.free_RVs):
        return None
    if "deaths" not in model.named_vars:
        _stack_deaths(model, data)
    return model, _trace(model, draws)


def from_predictor(
    likelihood: Likelihood, predictor: xr.DataArray, posterior: xr.Dataset, data: MortalityData
) -> ModelAndTrace:
    """Return a model of the likelihood alone, and a trace of its predictor and parameters.

    Those inputs have flat priors, so PyMC refuses to draw them if a trace lacks one.
    """
    dims = data.deaths.dims
    with pm.Model() as model:
        builder = Builder(Observations.of(data), {})
        parameters = []
        for name in likelihood.parameters:
            parameter_dims = [dim for dim in dims if dim in posterior[name].dims]
            pattern = [parameter_dims.index(dim) if dim in parameter_dims else "x" for dim in dims]
            parameters.append(pm.Flat(name, dims=parameter_dims or None).dimshuffle(pattern))
        likelihood.add(builder, pm.Flat("predictor", dims=dims), parameters)
    # The rest of the posterior may have finer ages, to which xarray would align the predictor.
    inputs = posterior[list(likelihood.parameters)].assign(predictor=predictor)
    return model, _trace(model, _draws_of_variables(model, inputs, data))


def _draws_of_variables(
    model: "pm.Model", posterior: xr.Dataset, data: MortalityData
) -> dict[str, xr.Variable]:
    """Return the draws of the model's variables. Those of `male::k` are the men's draws of `k`."""
    labels_of = {submodel_name(population): labels for labels, population in populations(data)}
    variables = {}
    for variable in (*model.free_RVs, *model.deterministics):
        prefix, _, name = variable.name.rpartition("::")
        if name not in posterior:
            continue
        dims = (*SAMPLE, *_dims(model, variable))
        draws = posterior[name].sel(labels_of.get(prefix))
        # A single population has a dimension in the fit, and none in the model.
        draws = draws.squeeze([k for k, size in draws.sizes.items() if size == 1 and k not in dims])
        if set(draws.dims) == set(dims):
            variables[variable.name] = draws.variable.transpose(*dims)
    return variables


def _stack_deaths(model: "pm.Model", data: MortalityData) -> None:
    """Add `deaths` over all the populations, each of which has a sub-model."""
    model.add_coords({dim: data.deaths[dim].values for dim in data.population_dims})
    each = [model[f"{submodel_name(population)}::deaths"] for _, population in populations(data)]
    stacked = pt.stack(each).reshape(data.deaths.shape)
    pm.Deterministic("deaths", stacked, model, dims=(*data.population_dims, *GRID))


def _trace(model: "pm.Model", draws: Mapping[str, xr.Variable]) -> Any:
    coords = {dim: np.array(labels) for dim, labels in model.coords.items()}
    posterior = xr.Dataset(draws, coords)
    posterior = posterior.assign_coords({dim: np.arange(posterior.sizes[dim]) for dim in SAMPLE})
    constant_data = {one.name: (_dims(model, one), one.get_value()) for one in model.data_vars}
    return arviz_export.container(
        {"posterior": posterior, "constant_data": xr.Dataset(constant_data, coords)}
    )


def _dims(model: "pm.Model", variable: Tensor) -> tuple[str, ...]:
    return tuple(model.named_vars_to_dims.get(variable.name, ()))
