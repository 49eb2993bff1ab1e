"""The input of an engine: one posterior, set up for one set of observations."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.observations import Observations
from bayesmort.deferred import pm
from bayesmort.inference import pymc_engine
from bayesmort.inference.joint_prior import GraphPrior, JointPrior
from bayesmort.inference.run import Run, Settings
from bayesmort.priors.builder import Builder, build_model
from bayesmort.priors.prior import Prior


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """A posterior that is sampled in one piece.

    A subclass declares its PyMC model, and may override `sample_by_default` with a faster method.

    Attributes:
        priors: The priors that the user chose, by parameter name.
    """

    observations: Observations
    priors: Mapping[str, Prior]

    @abstractmethod
    def declare(self, builder: Builder) -> None:
        """Add the variables and the likelihood to the builder's PyMC model."""

    @property
    def constant_data(self) -> xr.Dataset:
        """The values that were derived from the data, and that results will need again."""
        return xr.Dataset()

    @property
    def values_per_draw(self) -> int:
        """Roughly how many numbers each posterior draw holds; by default, one for each count."""
        return self.observations.deaths.size

    def builder(
        self, name: str = "", parent: "pm.Model | None" = None, preconditioned: bool = False
    ) -> Builder:
        """Build the PyMC model, or a sub-model of `parent`, and return its builder."""
        return build_model(
            self.declare, self.observations, self.priors, name, parent, preconditioned
        )

    def prior(self) -> JointPrior:
        """Return the prior of the posterior's variables."""
        return GraphPrior(self.builder())

    def sample(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        """Sample the posterior with the engine that the settings name."""
        if settings.engine == "pymc":
            return pymc_engine.sample(self.builder().model, settings, seed)
        return self.sample_by_default(settings, seed)

    def sample_by_default(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        """Sample the posterior with the default engine, which here is the preconditioned NUTS."""
        from bayesmort.inference.nuts.density import Density
        from bayesmort.inference.nuts.sampler import sample

        return sample(Density(self.builder(preconditioned=True)), settings, seed)
