"""The reference and the ratios as one PyMC model."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm, pt
from bayesmort.models.base import Model
from bayesmort.models.gaussian_part import GaussianPart
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.results.forecaster import submodel_name
from bayesmort.terms.assembly import graph

_PREFIX = "reference"


def add_reference(common: Model, group: MortalityData, parent: "pm.Model") -> Tensor:
    """Add its sub-models, and return their log rates (sex, age, year)."""
    each = zip(common._separately(group), _prefixes(common, group), strict=True)
    predictors = [own._builder(part, name, parent).predictor for (own, part), name in each]
    stacked = pt.stack(predictors).reshape((-1, *group.deaths.shape[-2:]))
    return common.observation.plain.log_rate(stacked, pt)


def observed(group: MortalityData) -> np.ndarray:
    """The log rates of a sum. Given its deaths, the parts say only how those were shared out."""
    observations = Observations.of(group)
    rates = observations.deaths / np.where(observations.observed, observations.exposure, 1)
    return np.log(np.maximum(rates, 1e-12))


def add_ratios(part: GaussianPart, reference: Tensor, builder: Builder) -> None:
    dims, (ages, years) = list(part.observations.populations), part.observations.deaths.shape[-2:]
    reference = constant(reference) if isinstance(reference, np.ndarray) else reference
    shape = [-1 if dim == "sex" else 1 for dim in dims]
    predictor = reference.reshape((*shape, ages, years)) + graph.add_effects(
        builder, part.assembly()
    )
    own = [builder.variable(name, *prior) for name, prior in part.of_likelihood.items()]
    part.likelihood.add(builder, predictor, own)


def separated(
    draws: xr.Dataset, common: Model, group: MortalityData
) -> tuple[xr.Dataset, xr.Dataset]:
    """The reference's variables, as in a fit of its own, and the ratios'."""
    parts = [_named(draws, f"{name}::") for name in _prefixes(common, group)]
    others = [name for name in draws.data_vars if "::" not in str(name)]
    return common._gathered(parts, group), _with_grid(draws, others)


def _prefixes(common: Model, group: MortalityData) -> list[str]:
    parts = common._parts(group)
    return [f"{_PREFIX}_{submodel_name(part)}" if len(parts) > 1 else _PREFIX for part in parts]


def _named(draws: xr.Dataset, prefix: str) -> xr.Dataset:
    names = [str(name) for name in draws.data_vars if str(name).startswith(prefix)]
    own = _with_grid(draws, names).rename({name: name.removeprefix(prefix) for name in names})
    # A sub-model has a name of its own for a dimension whose labels differ from the others'.
    dims = {dim: str(dim).partition(" of ")[0] for dim in own.dims if " of " in str(dim)}
    return own.rename(dims).drop_vars("predictor", errors="ignore")


def _with_grid(draws: xr.Dataset, names: Sequence) -> xr.Dataset:
    return draws[list(names)].assign_coords(age=draws["age"], year=draws["year"])
