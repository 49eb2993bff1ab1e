"""A model compiled for one set of data: what is to be sampled, and how that becomes a fit."""

from abc import ABC, abstractmethod
from importlib.metadata import version

import numpy as np
import xarray as xr

from bayesmort import progress
from bayesmort.data.limits import check_draws_size
from bayesmort.data.mortality import MortalityData
from bayesmort.deferred import pm
from bayesmort.errors import ConvergenceWarning, check_count, warn_the_caller
from bayesmort.inference import pymc_engine
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.inference.run import Run, Settings
from bayesmort.results.fit import Fit
from bayesmort.results.forecaster import Forecaster


class FitPlan(ABC):
    """The problems that make up a fit, and the way in which their draws are put together.

    Attributes:
        data: The populations that the fit is about.
    """

    data: MortalityData

    @property
    @abstractmethod
    def constant_data(self) -> xr.Dataset:
        """The exposures, and the other values that results need from the data."""

    @property
    @abstractmethod
    def values_per_draw(self) -> int:
        """Roughly how many numbers each posterior draw holds."""

    @abstractmethod
    def build(self, name: str = "", parent: "pm.Model | None" = None) -> "pm.Model":
        """Return the whole PyMC model, or add it to `parent` as a sub-model of that name."""

    @abstractmethod
    def sample(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        """Sample every problem, and return their draws as one posterior."""

    def prior(self) -> JointPrior:
        """Return the prior of the posterior's variables."""
        raise TypeError(f"{type(self).__name__} has no prior, since it estimates nothing.")

    def warn(self) -> None:  # noqa: B027
        """Warn of data that suit the model badly. A fit calls this once, whatever its engine."""

    def describe(self, method: str) -> str:
        """Return an engine's method in words, with any stages that this plan adds to it."""
        return method


def run_plan(model: Forecaster, plan: FitPlan, settings: Settings, seed: int | None) -> Fit:
    """Sample a model's plan and return the fit, with a warning if it has not converged."""
    check_draws_size("The fit", settings.chains, settings.draws, plan.values_per_draw)
    seed = chosen_seed(seed)
    plan.warn()
    constant_data = plan.constant_data
    with progress.quiet(not settings.progress), progress.step("Fitting"):
        run = plan.sample(settings, np.random.SeedSequence(seed))

    method = plan.describe(pymc_engine.METHOD if settings.engine == "pymc" else model.method)
    if "surrogate_misfit" in run.statistics:
        method += "; the importance weights are interpolated between a few exact ones"
    versions = {f"{name}_version": version(name) for name in ("bayesmort", "pymc", "nutpie")}
    groups = {
        "/": xr.Dataset(attrs={"method": method, "seed": str(seed), **versions}),
        "posterior": run.posterior,
        "sample_stats": run.statistics,
        "observed_data": plan.data.deaths.to_dataset(),
        "constant_data": constant_data,
    }
    fit = Fit(model, plan.data, xr.DataTree.from_dict(groups), run.diagnostics)
    if not fit.diagnostics.ok:
        warn_the_caller(str(fit.diagnostics), ConvergenceWarning)
    return fit


def chosen_seed(seed: int | None) -> int:
    """Return the user's seed, or choose one that is small enough to be typed in again."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    check_count("seed", seed, 0)
    return int(seed)
