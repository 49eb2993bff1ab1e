"""The prior of a model's Gaussian terms, and of its likelihood's parameters."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.inference.joint_prior import JointPrior, draw_parameters, log_densities
from bayesmort.priors.prior import NamedPriors
from bayesmort.terms.assembly.prior import Assembly
from bayesmort.terms.assembly.prior_draws import draw_effects, static_log_densities


@dataclass(frozen=True)
class GaussianPrior(JointPrior):
    """Gaussian terms with their hyperparameters, and any `others` that are independent of them."""

    assembly: Assembly
    others: NamedPriors

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        populations = self.assembly.observations.populations
        parameters = draw_parameters(self._priors, populations, count, rng)
        return draw_effects(self.assembly, parameters, rng)

    def log_density(self, draws: xr.Dataset) -> xr.Dataset:
        populations = self.assembly.observations.populations
        # The posterior may have a reference population too, which these terms do not describe.
        names = [*self._priors, *(effect.name() for effect in self.assembly.effects)]
        small = draws[[name for name in names if name in draws and "year" not in draws[name].dims]]
        small = small.assign_coords(draws[["chain", "draw"]].coords)
        small = small.sel({dim: labels for dim, labels in populations.items() if dim in small.dims})
        densities = log_densities(self._priors, small).assign_coords(populations)
        return densities.assign(static_log_densities(self.assembly, small))

    @property
    def _priors(self) -> NamedPriors:
        return {**self.assembly.priors, **self.others}
