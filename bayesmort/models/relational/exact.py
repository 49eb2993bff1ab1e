"""The reference and the ratios as one PyMC model."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm, pt
from bayesmort.models.fitting.separate import SeparateFits
from bayesmort.models.gaussian_part import GaussianPart
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.results.forecaster import submodel_name
from bayesmort.terms.assembly import graph

_PREFIX = "reference"


def add_reference(reference: SeparateFits, parent: "pm.Model") -> Tensor:
    """Add the reference's sub-models, and return their log rates as (sex, age, year)."""
    named = zip(reference.parts, _prefixes(reference), strict=True)
    predictors = [part.problem.builder(name, parent).predictor for part, name in named]
    stacked = pt.stack(predictors).reshape((-1, *reference.data.deaths.shape[-2:]))
    return reference.likelihood.without_parameters.log_rate(stacked, pt)


def observed_log_rates(group: MortalityData) -> np.ndarray:
    """Return the observed log rates of the populations' sum.

    The ratios are set against these, and not against fitted rates, so that no death counts twice.
    """
    observations = Observations.of(group)
    rates = observations.deaths / np.where(observations.observed, observations.exposure, 1)
    return np.log(np.maximum(rates, 1e-12))


def add_ratios(part: GaussianPart, reference: Tensor, builder: Builder) -> None:
    """Add the ratios and their deaths, given the reference's log rates (sex, age, year)."""
    if isinstance(reference, np.ndarray):
        reference = constant(reference)
    observations = part.observations
    by_population = [-1 if dim == "sex" else 1 for dim in observations.populations]
    reference = reference.reshape((*by_population, *observations.deaths.shape[-2:]))
    predictor = reference + graph.add_effects(builder, part.assembly())
    parameters = [builder.variable(name, *prior) for name, prior in part.likelihood_priors.items()]
    part.likelihood.add(builder, predictor, parameters)


def separated(draws: xr.Dataset, reference: SeparateFits | None) -> tuple[xr.Dataset, xr.Dataset]:
    """Split the PyMC model's draws into the reference's, as in its own fit, and the ratios'."""
    ratios = _with_ages_and_years(
        draws, [name for name in draws.data_vars if "::" not in str(name)]
    )
    if reference is None:
        return _with_ages_and_years(draws, []), ratios
    submodels = [_submodel_draws(draws, f"{name}::") for name in _prefixes(reference)]
    return reference.gather_draws(submodels), ratios


def _prefixes(reference: SeparateFits) -> list[str]:
    if len(reference.parts) == 1:
        return [_PREFIX]
    return [f"{_PREFIX}_{submodel_name(part.data)}" for part in reference.parts]


def _submodel_draws(draws: xr.Dataset, prefix: str) -> xr.Dataset:
    """Return the variables whose names start with the prefix, without that prefix."""
    names = [str(name) for name in draws.data_vars if str(name).startswith(prefix)]
    draws = _with_ages_and_years(draws, names).rename(
        {name: name.removeprefix(prefix) for name in names}
    )
    # A sub-model has a name of its own for a dimension whose labels differ from the others'.
    dims = {dim: str(dim).partition(" of ")[0] for dim in draws.dims if " of " in str(dim)}
    return draws.rename(dims).drop_vars("predictor", errors="ignore")


def _with_ages_and_years(draws: xr.Dataset, names: Sequence) -> xr.Dataset:
    return draws[list(names)].assign_coords(age=draws["age"], year=draws["year"])
