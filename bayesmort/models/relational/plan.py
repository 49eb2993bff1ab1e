"""The fit of a relational model: its reference, and then the ratios to it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE, on_grid
from bayesmort.data.mortality import MortalityData
from bayesmort.deferred import pm
from bayesmort.errors import DataError
from bayesmort.inference import pymc_engine
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.inference.run import Run, Settings
from bayesmort.models.composite import IN_REFERENCE, TwoStages
from bayesmort.models.fitting.separate import SeparateFits
from bayesmort.models.gaussian_part import GaussianPart, in_columns
from bayesmort.models.relational import exact, populations, ratios
from bayesmort.models.relational.ages import WIDTH
from bayesmort.models.relational.given_fit import FittedAlready
from bayesmort.models.relational.prior import prior_of
from bayesmort.priors.builder import build_model
from bayesmort.results.forecaster import Predictor
from bayesmort.terms.gaussian import Cells, DynamicTerm

# Counts with so little overdispersion are practically Poisson.
_NO_OVERDISPERSION = 1e-4


@dataclass(frozen=True, eq=False)
class RelationalPlan(TwoStages):
    """The posterior covers all the data's populations. A reference among them has a ratio of one.

    Attributes:
        ratio: The terms of the log ratio, on the populations other than the reference.
        label: The reference's label, if it is one of the data's populations.
        is_sum: Whether the reference is the sum of the data's populations.
        log_reference: Gives the reference's log rates at all the data's ages, from joined draws.
    """

    ratio: GaussianPart
    label: Any
    is_sum: bool
    log_reference: Callable[[xr.Dataset], Predictor]

    @property
    def values_per_draw(self) -> int:
        cells = Cells(self.data.ages, self.data.years)
        dynamic = [term for term in self.ratio.terms if isinstance(term, DynamicTerm)]
        elements = sum(t.observation(cells).shape[1] // len(t.variables) for t in dynamic)
        periods = self.data.deaths.size // len(self.data.ages)
        return elements * periods + self.reference.values_per_draw

    def build(self, name: str = "", parent: "pm.Model | None" = None) -> "pm.Model":
        group = self.reference.data
        if len(group.ages) < len(self.data.ages):
            raise DataError(
                f"The PyMC model needs a reference at every age, and this ends at {group.ages[-1]}."
                f" Select the data with data.sel(age=slice(None, {group.ages[-1]}))."
            )
        with pm.Model(name, model=parent) as model:
            if self._reference_fits:
                log_rates = exact.add_reference(self._reference_fits, model)
            else:
                table = self.log_reference(self._labels())(self.data.years)
                log_rates = on_grid(table, group).values
            if self.is_sum:
                log_rates = exact.observed_log_rates(group)
            declare = partial(exact.add_ratios, self.ratio, log_rates)
            build_model(declare, self.ratio.observations, self.ratio.priors, "", model)
        return model

    def prior(self) -> JointPrior:
        return prior_of(self, self.ratio, self._on_all_populations)

    def sample(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        if settings.engine != "pymc":
            return super().sample(settings, seed)
        run = pymc_engine.sample(self.build(), settings, seed.spawn(1)[0])
        reference, departure = exact.separated(run.posterior, self._reference_fits)
        posterior = self.model.join_draws(reference, self._on_all_populations(departure, reference))
        return Run(posterior, run.statistics)

    def sample_departure(
        self, reference: xr.Dataset, settings: Settings, seed: np.random.SeedSequence
    ) -> Run:
        draws = self.model.join_draws(reference, self._labels())
        all_ages = MortalityData.from_dataset(
            self.reference.data.to_dataset().reindex(age=self.data.ages)
        )
        logs = in_columns(lambda chunk: self.log_reference(chunk)(self.data.years), draws, all_ages)
        run = ratios.sample(self.ratio, ratios.ReferenceRates.of(logs), settings, seed.spawn(1)[0])
        return Run(self._on_all_populations(run.posterior, reference), run.statistics)

    @cached_property
    def _reference_fits(self) -> SeparateFits | None:
        """The reference's problems, for the PyMC model. A standard table has none."""
        plan = self.reference
        if isinstance(plan, FittedAlready):
            plan = self.model.reference_model.compile(plan.data)
        return plan if isinstance(plan, SeparateFits) else None

    def _labels(self) -> xr.Dataset:
        """Return a Dataset with no variables, and the labels that the reference's rates need."""
        data = self.data
        group = self.reference.data
        sex = {"sex": group.deaths["sex"].variable} if "sex" in group.deaths.coords else {}
        by_age = {
            WIDTH: ("age", data.age_widths),
            IN_REFERENCE: ("age", np.isin(data.ages, group.ages)),
        }
        return xr.Dataset(coords={**sex, "age": data.ages, "year": data.years, **by_age})

    def _on_all_populations(self, departure: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
        """Add the data's labels, and give a labelled reference its own overdispersion."""
        labels = {dim: self.data.deaths[dim].values for dim in self.data.population_dims}
        if self.label is not None:
            (dim,) = populations.dimensions(self.data)
            departure = populations.padded(departure, dim, labels[dim])
            is_small = xr.DataArray(labels[dim] != self.label, {dim: labels[dim]})
            small = departure["overdispersion"]
            combined = small.where(is_small, reference.get("overdispersion", _NO_OVERDISPERSION))
            combined = combined.transpose(*SAMPLE, *labels, missing_dims="ignore")
            departure["overdispersion"] = combined.assign_attrs(small.attrs)
        return departure.assign_coords(self._labels().coords).assign_coords(labels)
