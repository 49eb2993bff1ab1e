"""The prior of a relational model: its reference's, and that of the ratios."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.inference.joint_prior import JointPrior
from bayesmort.inference.run import Settings
from bayesmort.models.composite import CompositePrior, TwoStages
from bayesmort.models.fitting.plan import FitPlan
from bayesmort.models.fitting.separate import SeparateFits
from bayesmort.models.gaussian_part import GaussianPart
from bayesmort.models.gaussian_prior import GaussianPrior


@dataclass(frozen=True)
class KnownReference(JointPrior):
    """A standard table or a given fit. It is known before the data, so its draws are its prior."""

    plan: FitPlan

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        settings = Settings(draws=max(count, 4), chains=1)
        run = self.plan.sample(settings, np.random.SeedSequence(rng.integers(2**63)))
        return run.posterior.isel(draw=slice(count))

    def log_density(self, draws: xr.Dataset) -> xr.Dataset:
        return xr.Dataset()


def prior_of(
    plan: TwoStages, ratio: GaussianPart, complete: Callable[[xr.Dataset, xr.Dataset], xr.Dataset]
) -> JointPrior:
    """Return the joint prior. `complete` labels the ratios' draws, given the reference's."""
    is_fitted_here = isinstance(plan.reference, SeparateFits)
    reference = plan.reference.prior() if is_fitted_here else KnownReference(plan.reference)
    ratios = GaussianPrior(ratio.assembly(), ratio.likelihood_priors)
    return CompositePrior(plan.model, reference, ratios, complete)
