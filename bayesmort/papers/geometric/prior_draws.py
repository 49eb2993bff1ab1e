"""One target's difference from its group, under the prior."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.inference.joint_prior import JointPrior, draw_parameters, log_densities
from bayesmort.inference.problem import Problem
from bayesmort.papers.geometric import box_cox, bumps, stages
from bayesmort.papers.geometric.priors import FIELD, RESIDUAL, TrendPrior
from bayesmort.papers.geometric.target import Units
from bayesmort.priors.prior import NamedPriors
from bayesmort.terms.assembly.prior import Assembly
from bayesmort.terms.assembly.prior_draws import draw_effects


@dataclass(frozen=True)
class DifferencePrior(JointPrior):
    """The bumps, the age term and the field, in the units that were estimated from the data."""

    problem: Problem
    trend: TrendPrior
    units: Units

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        observations = self.problem.observations
        labels = {"bump": np.arange(self.trend.geometry.bumps)}
        parameters = draw_parameters(self._priors, labels, count, rng)
        draws = draw_effects(Assembly([FIELD], observations, {}), parameters, rng)
        shapes = {name: draws[name].values for name in self.trend.named}
        trend = bumps.surface(shapes, observations.ages, observations.years)
        power = draws["box_cox"].values[..., None, None]
        residual = box_cox.inverse(draws[FIELD.name].values, power, self.units.box_cox_shift)
        draws["difference"] = (
            (*SAMPLE, *GRID),
            (trend + self.units.residual_size * residual) * self.units.age_scale,
        )
        return stages.with_units_and_surface(draws.drop_vars(FIELD.name), self.units)

    def log_density(self, draws: xr.Dataset) -> xr.Dataset:
        return log_densities(self._priors, draws)

    @property
    def _priors(self) -> NamedPriors:
        chosen = self.problem.priors
        of_field = {name: chosen.get(name) or one.prior for name, one in RESIDUAL.items()}
        priors = of_field | self.trend.named
        return {name: (prior, self.trend.dims(name)) for name, prior in priors.items() if prior}
