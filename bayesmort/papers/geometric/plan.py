"""The fit of geometric differences: the group's trend, and each target's difference from it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates
from bayesmort.inference.laplace.hyperparameters.importance import HyperPosterior
from bayesmort.inference.problem import Problem
from bayesmort.inference.run import Run, Settings
from bayesmort.models.composite import CompositePrior, TwoStages
from bayesmort.models.fitting.separate import SeparatePriors, by_population
from bayesmort.papers.geometric import differences, exact, stages
from bayesmort.papers.geometric.prior_draws import DifferencePrior
from bayesmort.papers.geometric.priors import RESIDUAL, TrendPrior
from bayesmort.papers.geometric.target import Target, Units
from bayesmort.priors.builder import Builder
from bayesmort.priors.prior import Prior
from bayesmort.results.forecaster import submodel_name


@dataclass(frozen=True, eq=False)
class DifferenceProblem(Problem):
    """The posterior of one target's difference from its group."""

    target: Target
    trend_prior: TrendPrior

    @cached_property
    def units(self) -> Units:
        """The smooth scales over age in which the PyMC model measures the difference."""
        return self.target.units(self.trend_prior.geometry)

    def declare(self, builder: Builder) -> None:
        exact.declare(self.target, self.units, self.trend_prior, builder)

    @threadpool_limits.wrap(1)
    def sample(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        run = super().sample(settings, seed)
        if settings.engine == "pymc":
            return Run(stages.with_units_and_surface(run.posterior, self.units), run.statistics)
        return run

    def sample_by_default(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        kernel = HyperPosterior(Coordinates.of_scalars(RESIDUAL, self.priors))
        rng = np.random.default_rng(seed)
        return stages.Sampler(self.target, self.trend_prior, kernel, rng).sample(settings)


@dataclass(frozen=True, eq=False)
class GeometricPlan(TwoStages):
    """The data are the targets, and the reference is the sum of all the countries.

    Attributes:
        scale: Whether differences are in "log" rates or in the "probability" of death.
        priors: The priors that the user chose, by parameter name.
    """

    scale: str
    trend_prior: TrendPrior
    priors: Mapping[str, Prior]

    @cached_property
    def problems(self) -> list[DifferenceProblem]:
        """One for each target, in the order of the data's arrays."""
        return [
            DifferenceProblem(
                target, self.priors, Target(target, group, self.scale), self.trend_prior
            )
            for target, group in with_groups(self.data, self.reference.data)
        ]

    @property
    def constant_data(self) -> xr.Dataset:
        by_age = self.data.deaths.isel(year=0, drop=True)
        errors = [problem.target.sampling_error() for problem in self.problems]
        return super().constant_data.assign(
            observed_difference=observed_differences(self.data, self.reference.data, self.scale),
            sampling_error=by_age.copy(data=np.reshape(errors, by_age.shape)),
        )

    @property
    def values_per_draw(self) -> int:
        return self.data.deaths.size

    def build(self, name: str = "", parent: "pm.Model | None" = None) -> "pm.Model":
        with pm.Model(name, model=parent) as model:
            self.reference.build("common", model)
            for problem, (_, target) in zip(self.problems, populations(self.data), strict=True):
                problem.builder(submodel_name(target), model)
        return model

    def prior(self) -> JointPrior:
        parts = [
            (labels, DifferencePrior(problem, self.trend_prior, problem.units))
            for (labels, _), problem in zip(populations(self.data), self.problems, strict=True)
        ]
        targets = SeparatePriors(parts, partial(by_population, data=self.data))
        return CompositePrior(self.model, self.reference.prior(), targets)

    def sample_departure(
        self, reference: xr.Dataset, settings: Settings, seed: np.random.SeedSequence
    ) -> Run:
        # The differences are from the group's observed deaths, so they need none of its draws.
        runs = [problem.sample(settings, seed.spawn(1)[0]) for problem in self.problems]
        posterior = by_population([run.posterior for run in runs], self.data)
        return Run(posterior, by_population([run.statistics for run in runs], self.data))


def with_groups(
    targets: MortalityData, group: MortalityData
) -> Iterator[tuple[Observations, Observations]]:
    """Yield each target's counts, with those of the group of its own sex."""
    for labels, target in populations(targets):
        of_sex = group.sel(**{dim: labels[dim] for dim in group.population_dims})
        yield Observations.of(target), Observations.of(of_sex)


def observed_differences(targets: MortalityData, group: MortalityData, scale: str) -> xr.DataArray:
    """Return each target's observed difference from its group, on the targets' cells."""
    values = [differences.observed(*pair, scale) for pair in with_groups(targets, group)]
    return targets.deaths.copy(data=np.reshape(values, targets.deaths.shape))
