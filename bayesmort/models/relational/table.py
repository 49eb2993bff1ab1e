"""A standard table as a model with nothing to estimate."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial import closure, core
from bayesmort.ages import human
from bayesmort.data.cells import canonical
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import sex_of, year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.deferred import pm
from bayesmort.errors import DataError
from bayesmort.inference.run import Run, Settings
from bayesmort.likelihoods.base import Likelihood
from bayesmort.likelihoods.families import LIKELIHOODS
from bayesmort.models.base import Model
from bayesmort.models.fitting.plan import FitPlan
from bayesmort.models.relational.ages import WIDTH, in_groups
from bayesmort.priors.prior import Parameter
from bayesmort.results.forecaster import Predictor
from bayesmort.standards import completion, labelled
from bayesmort.standards.projected import ProjectedTable
from bayesmort.standards.table import MortalityTable
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.ratios.covariate import CovariateValues


def is_table(reference: object) -> bool:
    """Whether a user's reference is a standard table, its projection, or values for one."""
    return isinstance(
        reference, MortalityTable | ProjectedTable | pd.Series | pd.DataFrame | xr.DataArray
    )


@dataclass(frozen=True, repr=False)
class StandardTable(Model):
    """A reference whose central rates at single ages are fixed by a table.

    Years after the table keep its last year's rates, and older ages come from its closure.
    """

    rates: CovariateValues

    name = "a standard table"
    shocks = None
    priors = ()

    @classmethod
    def of(cls, table: Any) -> "StandardTable":
        """Check a user's table of q or m, and return it as central rates."""
        if isinstance(table, ProjectedTable):
            table = table.joined_rates().isel(chain=0, draw=0, drop=True)
        name = "The standard table"
        if isinstance(table, MortalityTable):
            table, _ = completion.completed(table.q)
        grid = labelled.as_grid(table, name)
        labelled.refuse_gaps(grid.isnull(), name)
        grid = grid.transpose("age", ...)
        are_rates = canonical(grid.name) in labelled.RATES
        if (invalid := (grid <= 0) | (grid > (5 if are_rates else 1))).any():
            raise DataError(
                f"{name} has {grid.values[invalid.values][0]:g} at "
                f"{labelled.first_place(invalid)}. Give values above 0 as fractions, and not per "
                "thousand."
            )
        if not are_rates:
            # A table's closing q of 1 is a convention and not an estimate, so it is dropped.
            ended = (grid.values == 1).reshape(len(grid), -1).any(1)
            grid = grid[~np.logical_or.accumulate(ended)]
        if len(grid) < 2:
            raise DataError(f"{name} needs a run of single ages. Give two or more.")
        if not are_rates:
            sex = sex_of(grid.isel(age=0))
            grid = grid.copy(data=core.rates_of(grid.values, grid["age"].values, sex))
        return cls(CovariateValues.of("table", grid.to_series()))

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOODS["poisson"]

    @property
    def joint(self) -> bool:
        return True

    @property
    def method(self) -> str:
        return "known"

    @property
    def improvement(self) -> str:
        """A clause that says when the table's rates stop changing."""
        years = self._closed.coords.get("year")
        return "it does not improve" + ("" if years is None else f" after {int(years[-1])}")

    def parameters(self) -> dict[str, Parameter]:
        return {}

    def equations(self) -> list[str]:
        return [self.improvement]

    def constraints(self) -> list[str]:
        return []

    def predictor(self, draws: xr.Dataset) -> Predictor:
        return partial(self._log_rates, draws)

    def single_age_predictor(self, draws: xr.Dataset) -> Predictor:
        ages = human.single_ages(draws["age"].values)
        return self.predictor(
            draws.drop_dims("age").assign_coords({"age": ages, WIDTH: ("age", np.ones(len(ages)))})
        )

    def _log_rates(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        table = self._closed
        ages = draws["age"]
        if "sex" in table.dims:
            table = table.sel(sex=draws["sex"])
        if "year" in table.dims:
            middles = years + year_step(draws["year"].values) // 2
            table = table.sel(year=np.maximum(middles, table["year"].values[0]), method="ffill")
        else:
            table = table.expand_dims(year=len(years), axis=-1)
        logs = np.log(
            in_groups(table.values, int(table["age"][0]), ages.values, ages[WIDTH].values)
        )
        labels = {"age": ages.values, "year": years}
        log_rates = xr.DataArray(logs, dims=table.dims).assign_coords(labels)
        leading_dims = [draws[dim] for dim in (*SAMPLE, "sex") if dim in draws.dims]
        return xr.broadcast(log_rates, *leading_dims)[0].transpose(..., "age", "year")

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        if request.shocks or request.drift_years:
            raise ValueError(
                "A standard table has no shocks and no drift. Leave those options out."
            )
        return draws.assign_coords(year=np.append(request.observations.years, request.years))

    def compile(self, data: MortalityData) -> "NothingToFit":
        table = self._closed
        for dim, labels in (("age", data.ages), ("year", data.years)):
            if dim in table.dims and labels[0] < (first := int(table[dim][0])):
                raise DataError(
                    f"The standard table starts at the {dim} {first}, and the data at {labels[0]}. "
                    f"Select them from there, with data.sel({dim}=slice({first}, None))."
                )
        sexes = np.ravel(data.deaths.coords.get("sex", "unknown"))
        if "sex" in table.dims and not np.isin(sexes, table["sex"]).all():
            raise DataError(
                f"The standard table is for {' and '.join(table['sex'].values)}, but the data's "
                f"sex is {' and '.join(sexes)}. Give the table of that sex, without a sex label."
            )
        return NothingToFit(data)

    @cached_property
    def _closed(self) -> xr.DataArray:
        """The table's rates (age, ...), closed up to age 120."""
        table = self.rates.series.to_xarray()
        table = table.sortby(list(table.dims)).transpose("age", ...)
        return closure.extend(table.assign_coords(age=table["age"].astype(int)), 1)


@dataclass(frozen=True, eq=False)
class NothingToFit(FitPlan):
    """The plan of a standard table, which has no variables. Its data give only the labels."""

    data: MortalityData

    constant_data = xr.Dataset()
    values_per_draw = 0

    def build(self, name: str = "", parent: "pm.Model | None" = None) -> "pm.Model":
        return pm.Model(name, model=parent)

    def sample(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        sample = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
        return Run(xr.Dataset(coords=sample).assign_coords(age=self.data.ages), xr.Dataset())
