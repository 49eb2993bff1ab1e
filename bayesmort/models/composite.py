"""Models of a reference plus a departure from it, fitted in two stages.

The reference is fitted first, and the departure is then fitted given its draws. Both lie in one
posterior, so that ArviZ, the diagnostics and the results see a single model. The reference's
variables keep their names there, and its counts are kept in the constant data. If it describes
single ages, those lie along `single_age`.
"""

from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import xarray as xr

from bayesmort.data.age_sums import CELL_AGE, CELL_EXPOSURE, CELL_GROUP, SINGLE_AGE
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.data.later import counts as later_counts
from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.inference.diagnostics import worst_measures
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.inference.run import Run, Settings
from bayesmort.models.base import Model
from bayesmort.models.fitting.plan import FitPlan
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.shocks.aftermath import Aftermath

# A coordinate of the posterior that says which ages the reference has. It may lack the oldest, and
# there its variables repeat their last value, which nothing reads.
IN_REFERENCE = "in_reference"
_COUNTS = ("deaths", "exposure", "censored", "at_least", *later_counts.STORED)


class ReferenceData(NamedTuple):
    """The data and the constant data that a fit of the reference alone would have."""

    data: MortalityData
    constant_data: xr.Dataset


class Composite(Model):
    """A model of a reference's rates, and of each population's departure from them.

    Attributes:
        counts_prefix: The prefix of the names of the reference's counts in the constant data.
    """

    shocks = None
    counts_prefix: ClassVar[str]

    @property
    @abstractmethod
    def reference_model(self) -> Model:
        """The model of the reference's rates."""

    @property
    @abstractmethod
    def departure_names(self) -> Collection[str]:
        """The names that the departure's variables may have in a posterior."""

    @abstractmethod
    def extend_departure(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        """Return the departure's variables, continued into the future."""

    @property
    def joint(self) -> bool:
        return True

    @property
    def aftermath(self) -> Aftermath | None:
        return self.reference_model.aftermath

    def without_shocks(self, draws: xr.Dataset) -> xr.Dataset:
        return self.reference_model.without_shocks(draws)

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        data, constant_data = self.reference_data(
            draws, request.constant_data, request.observations.domain.widths
        )
        reference_request = replace(
            request, observations=Observations.of(data), constant_data=constant_data
        )
        reference = self.reference_model.extend(self.reference_draws(draws), reference_request)
        return self.join_draws(reference, self.extend_departure(draws, request))

    def join_draws(self, reference: xr.Dataset, departure: xr.Dataset) -> xr.Dataset:
        """Return the reference's draws and the departure's as one Dataset."""
        reference = self.renamed(reference)
        if taken := [name for name in self.departure_names if name in reference]:
            raise ValueError(
                f"The reference's model has a variable named {taken[0]}, and so has {self.name}. "
                'Give one of the terms a name of its own, as in bm.Transient(name="local").'
            )
        if CELL_EXPOSURE in reference.coords:
            reference = reference.rename(age=SINGLE_AGE)
        else:
            reference = reference.reindex(age=departure["age"].values, method="nearest", copy=False)
        return departure.merge(reference, compat="override", join="exact")

    def renamed(self, reference: xr.Dataset) -> xr.Dataset:
        """Return the reference's variables under the names that they have beside a departure."""
        names = {old: new for old, new in self._renamed.items() if old in reference}
        return reference.rename(names)

    def reference_draws(self, draws: xr.Dataset) -> xr.Dataset:
        """Return the reference's draws, as a fit of its model alone would hold them."""
        reference = draws.drop_vars(self.departure_names, errors="ignore")
        if SINGLE_AGE in reference.dims:
            reference = reference.drop_dims("age").rename({SINGLE_AGE: "age"})
        else:
            reference = reference.isel(age=slice(_reference_ages(draws)))
        used = {dim for values in reference.data_vars.values() for dim in values.dims}
        used |= {*SAMPLE, *GRID, "sex", CELL_AGE, CELL_EXPOSURE, CELL_GROUP}
        unused = [k for k, v in reference.coords.items() if k not in used and v.dims != ("age",)]
        names = {new: old for old, new in self._renamed.items() if new in reference}
        return reference.drop_vars(unused).rename(names)

    def reference_data(
        self, draws: xr.Dataset, constant_data: xr.Dataset, widths: np.ndarray
    ) -> ReferenceData:
        """Recover the reference's data from a fit whose age groups have these widths."""
        ages = _reference_ages(draws)
        kept = constant_data.isel(age=slice(ages)).drop_vars("exposure")
        kept = kept[list(kept.data_vars)]  # This drops the labels that only the exposure had.
        names = {self.counts_prefix + name: name for name in _COUNTS}
        names = {stored: name for stored, name in names.items() if stored in kept}
        counts = kept[list(names)].rename(names).assign(age_width=("age", widths[:ages]))
        constants = kept.drop_vars(names).assign(exposure=counts["exposure"])
        return ReferenceData(MortalityData.from_dataset(counts), constants)

    def constant_data_with(self, reference: ReferenceData, data: MortalityData) -> xr.Dataset:
        """Return the constant data of a fit to `data`, from which `reference_data` can read."""
        counts = reference.data.to_dataset()
        named = {self.counts_prefix + name: counts[name] for name in _COUNTS if name in counts}
        constant_data = reference.constant_data.assign(named).reindex(age=data.ages)
        return constant_data.assign(exposure=data.exposure)

    @property
    def _renamed(self) -> dict[str, str]:
        """New names for the reference's likelihood parameters, where the departure has the same."""
        return {name: f"reference_{name}" for name in self.observation.parameters}


@dataclass(frozen=True, eq=False)
class TwoStages(FitPlan):
    """The plan of a `Composite`: first the reference, and then the departure given its draws.

    Attributes:
        reference: The plan of the reference's own fit.
    """

    data: MortalityData
    model: Composite
    reference: FitPlan

    @abstractmethod
    def sample_departure(
        self, reference: xr.Dataset, settings: Settings, seed: np.random.SeedSequence
    ) -> Run:
        """Sample the departure, given the reference's draws."""

    @property
    def constant_data(self) -> xr.Dataset:
        reference = ReferenceData(self.reference.data, self.reference.constant_data)
        return self.model.constant_data_with(reference, self.data)

    def warn(self) -> None:
        self.reference.warn()

    def sample(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        first = self.reference.sample(replace(settings, executor=None), seed.spawn(1)[0])
        second = self.sample_departure(first.posterior, settings, seed)
        posterior = self.model.join_draws(first.posterior, second.posterior)
        if settings.engine == "pymc":
            diverging = first.statistics["diverging"] | second.statistics["diverging"]
            return Run(posterior, second.statistics.assign(diverging=diverging))
        measures = worst_measures(first.statistics, second.statistics)
        return Run(posterior, first.statistics.assign(measures))


@dataclass(frozen=True)
class CompositePrior(JointPrior):
    """The independent priors of a reference and of the departure from it.

    Attributes:
        complete: Returns the departure's draws as a posterior holds them, given the reference's.
    """

    model: Composite
    reference: JointPrior
    departure: JointPrior
    complete: Callable[[xr.Dataset, xr.Dataset], xr.Dataset] = lambda departure, _: departure

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        reference = self.reference.draw(count, rng)
        departure = self.complete(self.departure.draw(count, rng), reference)
        return self.model.join_draws(reference, departure)

    def log_density(self, draws: xr.Dataset) -> xr.Dataset:
        reference = self.reference.log_density(self.model.reference_draws(draws))
        parts = self.model.renamed(reference), self.departure.log_density(draws)
        # The reference may lack some ages, and the departure lacks a reference's label.
        aligned = [
            part.reindex({dim: draws[dim].values for dim in part.indexes}, fill_value=0)
            for part in parts
        ]
        return xr.merge(aligned, compat="override", join="exact")


def _reference_ages(draws: xr.Dataset) -> int:
    """Return how many of the draws' ages, from the youngest, the reference has."""
    return int(draws[IN_REFERENCE].sum()) if IN_REFERENCE in draws.coords else draws.sizes["age"]
