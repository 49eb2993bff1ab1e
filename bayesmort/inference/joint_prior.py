"""A model's prior on one set of data: draws of all its variables, and its log density."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.deferred import pm, pytensor
from bayesmort.priors.builder import Builder
from bayesmort.priors.prior import NamedPriors
from bayesmort.priors.quantiles import log_density, quantile


class JointPrior(ABC):
    """The prior of a fit's variables, or of some that are independent of the others."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        """Return one chain of draws, with the variables and labels that a posterior has."""

    @abstractmethod
    def log_density(self, draws: xr.Dataset) -> xr.Dataset:
        """Return the log density of each top-level prior, which depends on no other parameter.

        Only these are power-scaled in a check of sensitivity (Kallioinen et al., 2023). Scaling a
        lower level, such as an index given its volatility, would change the model's structure.
        """


@dataclass(frozen=True)
class IndependentPriors(JointPrior):
    """The product of several priors. If two have the same variable, the first gives it."""

    factors: Sequence[JointPrior]

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        return _merged([factor.draw(count, rng) for factor in self.factors])

    def log_density(self, draws: xr.Dataset) -> xr.Dataset:
        return _merged([factor.log_density(draws) for factor in self.factors])


@dataclass(frozen=True)
class GraphPrior(JointPrior):
    """The prior of a PyMC model."""

    builder: Builder

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        from bayesmort.inference.nuts.density import as_dataset

        model = self.builder.model
        variables = [v for v in (*model.free_RVs, *model.deterministics) if v.name != "predictor"]
        # Compiling the graph would take longer than interpreting it.
        mode = pytensor.compile.Mode(linker="py", optimizer=None)
        values = pm.draw(variables, count, rng, mode=mode)
        named = {
            variable.name: value[None] if count > 1 else value[None, None]
            for variable, value in zip(variables, values, strict=True)
        }
        return as_dataset(model, named)

    def log_density(self, draws: xr.Dataset) -> xr.Dataset:
        return log_densities(self.builder.declared, draws)


def draw_parameters(
    priors: NamedPriors, labels: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
) -> xr.Dataset:
    """Return one chain of draws of parameters, whose dimensions have these labels."""
    draws = xr.Dataset(coords={"chain": [0], "draw": np.arange(count), **labels})
    for name, (prior, dims) in priors.items():
        shape = tuple(draws.sizes[dim] for dim in dims)
        prior.broadcast(name, dims, shape)  # This refuses arguments of the wrong shape.
        draws[name] = (*SAMPLE, *dims), quantile(prior, rng.standard_normal((1, count, *shape)))
    return draws


def log_densities(priors: NamedPriors, draws: xr.Dataset) -> xr.Dataset:
    """Return the log prior density of each element of those parameters that the draws hold."""
    densities = xr.Dataset(coords={dim: draws[dim].values for dim in SAMPLE})
    for name, (prior, dims) in priors.items():
        if name in draws:
            values = draws[name].reset_coords(drop=True).drop_attrs()
            # A posterior may repeat a shared parameter for each population. It counts once.
            values = values.isel({dim: 0 for dim in values.dims[2:] if dim not in dims}, drop=True)
            densities[name] = values.copy(data=log_density(prior, values.values))
    return densities


def _merged(datasets: Sequence[xr.Dataset]) -> xr.Dataset:
    return xr.merge(datasets, compat="override", join="exact")
