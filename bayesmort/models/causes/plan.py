"""A fit of all causes together followed by fits of the causes' shares, in one posterior.

The variables of all causes together keep their names there, and are those of a fit without causes.
The shares' variables have a `cause` dimension, and their names start with `cause_`.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.causes.counts import CAUSE, PREFIX, names_by_cause
from bayesmort.data.mortality import MortalityData
from bayesmort.deferred import pm
from bayesmort.inference.diagnostics import worst_measures
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.inference.run import Run, Settings
from bayesmort.models.causes.shares import NAME
from bayesmort.models.fitting.plan import FitPlan
from bayesmort.models.fitting.separate import SeparateFits

# A variable of the shares that has one value for each draw, cause and population.
_BY_POPULATION = "overdispersion"


def joined(total: xr.Dataset, shares: xr.Dataset) -> xr.Dataset:
    """Return the draws of all causes together and those of the shares as one Dataset."""
    # Only the draws, populations and years are in common. The shares are on the data's age groups.
    common = {"year", *shares[_BY_POPULATION].dims} - {NAME}
    shares = shares.drop_vars([name for name, v in shares.coords.items() if not v.ndim])
    names = {name: PREFIX + str(name) for name in {*shares.variables, *shares.dims} - common}
    return total.merge(shares.rename(names | {NAME: CAUSE}), compat="override", join="exact")


def separated(draws: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the two Datasets that `joined` took."""
    by_cause = names_by_cause(draws)
    common = {"year", *draws[PREFIX + _BY_POPULATION].dims}
    shares = draws.drop_vars(draws.variables.keys() - {*by_cause, *common})
    present = map(str, {*shares.variables, *shares.dims})
    names = {name: name.removeprefix(PREFIX) for name in present if name.startswith(PREFIX)}
    return draws.drop_vars(by_cause), shares.rename(names | {CAUSE: NAME})


@dataclass(frozen=True, eq=False)
class CauseFits(FitPlan):
    """The plan of a fit to data with causes.

    The likelihood is that of all deaths, times that of their causes given them. The two have no
    parameter in common, so sampling them one after the other is no further approximation.
    """

    data: MortalityData
    total: SeparateFits
    shares: SeparateFits

    @property
    def constant_data(self) -> xr.Dataset:
        return self.total.constant_data

    @property
    def values_per_draw(self) -> int:
        return self.total.values_per_draw + self.shares.values_per_draw

    def warn(self) -> None:
        self.total.warn()

    def describe(self, method: str) -> str:
        return f"{self.total.describe(method)}; each cause's share is fitted in the same way"

    def build(self, name: str = "", parent: "pm.Model | None" = None) -> "pm.Model":
        model = self.total.build(name, parent)
        self.shares.build(CAUSE, model)
        return model

    def sample(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        first = self.total.sample(settings, seed)
        second = self.shares.sample(settings, seed)
        statistics = first.statistics.assign(worst_measures(first.statistics, second.statistics))
        if "diverging" in statistics:
            diverging = second.statistics["diverging"]
            others = [dim for dim in diverging.dims if dim not in statistics["diverging"].dims]
            statistics["diverging"] = statistics["diverging"] | diverging.any(others)
        return Run(joined(first.posterior, second.posterior), statistics)

    def prior(self) -> JointPrior:
        return _Priors(self.total.prior(), self.shares.prior())


@dataclass(frozen=True)
class _Priors(JointPrior):
    """The independent priors of all causes together and of the shares."""

    total: JointPrior
    shares: JointPrior

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        return joined(self.total.draw(count, rng), self.shares.draw(count, rng))

    def log_density(self, draws: xr.Dataset) -> xr.Dataset:
        total, shares = separated(draws)
        return joined(self.total.log_density(total), self.shares.log_density(shares))
