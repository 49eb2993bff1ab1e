"""A PyMC model and a trace, from which PyMC's own functions predict a fit's deaths.

PyMC draws from the prior, in silence, any free variable that a trace lacks or whose coordinates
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

Pair = tuple["pm.Model", Any]


def from_model(model: "pm.Model", posterior: xr.Dataset, data: MortalityData) -> Pair | None:
    """The model itself, if the posterior holds all its free variables."""
    held = _held(model, posterior, data)
    if not all(variable.name in held for variable in model.free_RVs):
        return None
    if "deaths" not in model.named_vars:
        _stack_deaths(model, data)
    return model, _trace(model, held)


def from_predictor(
    likelihood: Likelihood, predictor: xr.DataArray, posterior: xr.Dataset, data: MortalityData
) -> Pair:
    """The model cut at its predictor. The inputs are flat, so PyMC refuses to draw them."""
    with pm.Model() as model:
        builder, dims = Builder(Observations.of(data), {}), data.deaths.dims
        parameters = []
        for name in likelihood.parameters:
            own = [dim for dim in dims if dim in posterior[name].dims]
            pattern = [own.index(dim) if dim in own else "x" for dim in dims]
            parameters.append(pm.Flat(name, dims=own or None).dimshuffle(pattern))
        likelihood.add(builder, pm.Flat("predictor", dims=dims), parameters)
    return model, _trace(model, _held(model, posterior.assign(predictor=predictor), data))


def _held(model: "pm.Model", posterior: xr.Dataset, data: MortalityData) -> dict[str, xr.Variable]:
    """The draws of the model's variables: of `male::k` those of `k`, for men."""
    labels_of = {submodel_name(part): labels for labels, part in populations(data)}
    held = {}
    for variable in (*model.free_RVs, *model.deterministics):
        prefix, _, name = variable.name.rpartition("::")
        if name not in posterior:
            continue
        dims, draws = (*SAMPLE, *_dims(model, variable)), posterior[name].sel(labels_of.get(prefix))
        # A lone population has labels in the fit, and none in the model.
        draws = draws.squeeze([k for k, size in draws.sizes.items() if size == 1 and k not in dims])
        if set(draws.dims) == set(dims):
            held[variable.name] = draws.variable.transpose(*dims)
    return held


def _stack_deaths(model: "pm.Model", data: MortalityData) -> None:
    """Add `deaths` over all the populations, each of which has a sub-model."""
    model.add_coords({dim: data.deaths[dim].values for dim in data.population_dims})
    each = [model[f"{submodel_name(part)}::deaths"] for _, part in populations(data)]
    stacked = pt.stack(each).reshape(data.deaths.shape)
    pm.Deterministic("deaths", stacked, model, dims=(*data.population_dims, *GRID))


def _trace(model: "pm.Model", held: Mapping[str, xr.Variable]) -> Any:
    coords = {dim: np.array(labels) for dim, labels in model.coords.items()}
    posterior = xr.Dataset(held, coords)
    posterior = posterior.assign_coords({dim: np.arange(posterior.sizes[dim]) for dim in SAMPLE})
    known = {one.name: (_dims(model, one), one.get_value()) for one in model.data_vars}
    return arviz_export.container(
        {"posterior": posterior, "constant_data": xr.Dataset(known, coords)}
    )


def _dims(model: "pm.Model", variable: Tensor) -> tuple[str, ...]:
    return tuple(model.named_vars_to_dims.get(variable.name, ()))
