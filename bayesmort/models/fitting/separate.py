"""Fitting populations one by one, and putting their results together."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmort import progress
from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.deferred import pm
from bayesmort.errors import warn_the_caller
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.inference.problem import Problem
from bayesmort.inference.run import Run, Settings
from bayesmort.likelihoods.base import Likelihood
from bayesmort.models import shock_option
from bayesmort.models.fitting.plan import FitPlan
from bayesmort.models.shock_option import Shocks
from bayesmort.results.forecaster import submodel_name


class SeparateFit(NamedTuple):
    """One population, or one group of jointly modelled populations, that is fitted on its own.

    Attributes:
        labels: Its label along each dimension that is fitted separately.
        problem: Its posterior.
    """

    labels: dict[str, Any]
    data: MortalityData
    problem: Problem


@dataclass(frozen=True, eq=False)
class SeparateFits(FitPlan):
    """One problem for each label along some population dimensions, or one for a joint model.

    Attributes:
        dims: The dimensions along which populations are fitted separately.
        compile_part: Returns the problem of some of the data, given its probabilities of shocks.
        shocks: The model's `shocks` option.
        shock_probability: The probability that each year was a shock, (..., year). It is inferred
            from all the data together, since a shock in one sex is evidence of one in the other.
        warning: Anything else that a fit should say about the data before it starts.
        coordinates: Further coordinates of the posterior.
    """

    data: MortalityData
    dims: tuple[str, ...]
    compile_part: Callable[[MortalityData, np.ndarray], Problem]
    likelihood: Likelihood
    shocks: Shocks
    shock_probability: xr.DataArray
    warning: str | None = None
    coordinates: xr.Coordinates = field(default_factory=xr.Coordinates)

    @cached_property
    def parts(self) -> list[SeparateFit]:
        return [
            SeparateFit(
                labels, data, self.compile_part(data, self.shock_probability.sel(labels).values)
            )
            for labels, data in populations(self.data, self.dims)
        ]

    @property
    def constant_data(self) -> xr.Dataset:
        derived = self.gather([part.problem.constant_data for part in self.parts])
        constant_data = self.data.exposure.to_dataset().assign(derived.data_vars)
        if self.shocks:
            constant_data["shock_probability"] = self.shock_probability
        return constant_data

    @property
    def values_per_draw(self) -> int:
        return sum(part.problem.values_per_draw for part in self.parts)

    def warn(self) -> None:
        if self.warning:
            warn_the_caller(self.warning, UserWarning)
        if not self.shocks:
            shock_option.warn_of_an_outlying_end(self.data, self.likelihood)

    def describe(self, method: str) -> str:
        if self.shocks == "auto":
            method = f"a search for shock years, and then {method.removeprefix('exact ')}"
        return method

    def build(self, name: str = "", parent: "pm.Model | None" = None) -> "pm.Model":
        if len(self.parts) == 1:
            return self.parts[0].problem.builder(name, parent).model
        with pm.Model(name, model=parent) as model:
            for part in self.parts:
                part.problem.builder(submodel_name(part.data), model)
        return model

    def model_of_deaths(self) -> "pm.Model | None":
        """Return the PyMC model, unless the posterior has shock years that a sub-model lacks."""
        model = self.build()
        return None if any(dim.startswith("shock_year of ") for dim in model.coords) else model

    def sample(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        runs = [
            part.problem.sample(settings, part_seed)
            for part, part_seed in zip(self.parts, seed.spawn(len(self.parts)), strict=True)
        ]
        posteriors, statistics, diagnostics = zip(*runs, strict=True)
        # With several runs, the fit computes its diagnostics from the gathered draws.
        overall = diagnostics[0] if len(runs) == 1 else None
        return Run(self.gather_draws(posteriors), self.gather(statistics), overall)

    def prior(self) -> JointPrior:
        priors = [(part.labels, part.problem.prior()) for part in self.parts]
        return SeparatePriors(priors, self.gather, self.coordinates)

    def gather(self, results: Sequence[xr.Dataset]) -> xr.Dataset:
        """Stack one Dataset for each part along the dimensions that are fitted separately."""
        return by_population(results, self.data, self.dims)

    def gather_draws(self, posteriors: Sequence[xr.Dataset]) -> xr.Dataset:
        """Return the fit's posterior, given that of each part."""
        return self.gather(posteriors).assign_coords(self.coordinates)


@dataclass(frozen=True)
class SeparatePriors(JointPrior):
    """The priors of populations that are fitted one by one.

    Attributes:
        parts: The labels and the prior of each.
        gather: Stacks one Dataset for each part.
        coordinates: Further coordinates of the posterior.
    """

    parts: Sequence[tuple[dict[str, Any], JointPrior]]
    gather: Callable[[Sequence[xr.Dataset]], xr.Dataset]
    coordinates: xr.Coordinates = field(default_factory=xr.Coordinates)

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        samples = []
        with progress.step("Drawing from the prior", len(self.parts)) as step:
            for _, prior in self.parts:
                samples.append(prior.draw(count, rng))
                step.done += 1
        return self.gather(samples).assign_coords(self.coordinates)

    def log_density(self, draws: xr.Dataset) -> xr.Dataset:
        return self.gather([prior.log_density(draws.sel(labels)) for labels, prior in self.parts])


def by_population(
    results: Sequence[xr.Dataset], data: MortalityData, dims: Sequence[str] | None = None
) -> xr.Dataset:
    """Stack one Dataset for each population along `dims`, by default all population dimensions.

    Those dimensions come after chain and draw. A variable or a label that only some populations
    have, such as a shock year, is zero in the others.
    """
    dims = data.population_dims if dims is None else dims
    if not dims:
        return results[0]
    results = _aligned(results)
    labels = {dim: data.deaths[dim].values for dim in dims}
    shape = tuple(map(len, labels.values()))
    gathered = xr.Dataset(coords={**results[0].coords, **labels})
    for name, template in results[0].data_vars.items():
        values = np.reshape([result[name].values for result in results], (*shape, *template.shape))
        stacked = xr.Variable((*dims, *template.dims), values, template.attrs)
        gathered[name] = stacked.transpose(*SAMPLE, ..., missing_dims="ignore")
    return gathered


def _aligned(results: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Give the Datasets the same variables and labels, with zeros where one lacked them."""
    results = xr.align(*results, join="outer", fill_value=0, copy=False, exclude="draw")
    coords = {name: labels for result in results for name, labels in result.coords.items()}
    templates = {name: v.variable for result in results for name, v in result.data_vars.items()}

    def variable(result: xr.Dataset, name: Hashable) -> xr.Variable:
        if name in result:
            return result[name].variable
        template = templates[name]
        shape = [result.sizes.get(dim, size) for dim, size in template.sizes.items()]
        return xr.Variable(template.dims, np.zeros(shape, template.dtype), template.attrs)

    return [
        xr.Dataset({name: variable(one, name) for name in templates}, coords) for one in results
    ]
