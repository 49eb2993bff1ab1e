"""A standard table as a model with nothing to estimate."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.assumptions import labelled
from bayesmort.actuarial.surfaces import closure
from bayesmort.actuarial.surfaces.single_ages import JOIN_ADVICE
from bayesmort.ages import human
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID, sex_named, sex_of, year_step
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
from bayesmort.standards import completion
from bayesmort.standards.projected import ProjectedTable
from bayesmort.standards.table import MortalityTable
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.ratios.covariate import CovariateValues

_NAME = "The standard table"
# A table by year needs no scale if its own years reach this far into the forecast.
_YEARS_AHEAD = 20


def is_table(reference: object) -> bool:
    """Whether a user's reference is a standard table, its projection, or values for one."""
    return isinstance(
        reference, MortalityTable | ProjectedTable | pd.Series | pd.DataFrame | xr.DataArray
    )


@dataclass(frozen=True, repr=False)
class StandardTable(Model):
    """A reference whose central rates at single ages are fixed by a table.

    Years after the table keep its last year's rates, and older ages come from its closure.

    Attributes:
        sex: The sex of a table that is for only one.
        projected: Whether the user has chosen how the table improves, if only that it does not.
    """

    rates: CovariateValues
    sex: str | None = None
    projected: bool = True

    name = "a standard table"
    shocks = None
    priors = ()

    @classmethod
    def of(cls, table: Any) -> "StandardTable":
        """Check a user's table of q or m, or its projection, and return it as central rates."""
        projected = isinstance(table, ProjectedTable)
        if projected:
            rates = table.joined_rates().isel(chain=0, draw=0, drop=True)
            # With no improvements it serves the years before its base year too.
            if (rates == rates.isel(year=0, drop=True)).all():
                rates = rates.isel(year=0, drop=True)
        else:
            rates = _rates_of(
                table if isinstance(table, MortalityTable) else MortalityTable(table, _NAME)
            )
        if bands := set(rates.dims) - {"sex", *GRID}:
            raise DataError(
                f"{_NAME} differs by {min(map(str, bands))}, and a reference may differ only by "
                "sex. Give the table before it is scaled: the fit finds each band's ratio."
            )
        rates = labelled.as_grid(rates, _NAME).transpose("age", ...)
        labelled.refuse_gaps(rates.isnull(), _NAME)
        if (zero := rates == 0).any():
            raise DataError(
                f"{_NAME} has 0 at {labelled.first_place(zero)}, and no ratio can be taken to "
                "that. Give values above 0."
            )
        sex = rates["sex"].item() if "sex" in rates.coords and "sex" not in rates.dims else None
        return cls(CovariateValues.of("table", rates.to_series()), sex, projected)

    @property
    def last_age(self) -> int | None:
        """The last age of a table of working ages, which is not continued; otherwise None."""
        last = int(self.rates.series.index.get_level_values("age").astype(int).max())
        return last if last <= completion.LAST_WORKING_AGE else None

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOODS["poisson"]

    @property
    def joint(self) -> bool:
        return True

    @property
    def method(self) -> str:
        return "a known table"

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

    def rates_for(self, data: MortalityData) -> xr.DataArray:
        """Return the table's rates in the data's cells, refusing data that it does not cover."""
        self.compile(data)
        cells = xr.Dataset(coords=data.deaths.coords).assign_coords(
            {WIDTH: ("age", data.age_widths)}
        )
        return xr.ufuncs.exp(self._log_rates(cells, data.years))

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
        last_year = int(self._closed["year"][-1]) if "year" in self._closed.dims else 0
        needed = min(request.years[-1], request.years[0] + _YEARS_AHEAD)
        if not self.projected and last_year < needed:
            raise ValueError(
                f"The reference is a standard table, and {self.improvement}, so a forecast would "
                "undervalue pensions. Fit again with its improvements, as in "
                "bm.Relational(table.project(scale, base_year=2012)), or with "
                "bm.Relational(table.project()) if you mean it to have none. bm.MortalityTable(q) "
                "makes such a table from a Series or an array."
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
        if self.last_age and (data.ages + data.age_widths)[-1] > self.last_age + 1:
            raise DataError(
                f"{_NAME} stops at age {self.last_age}, and the data go beyond it. {JOIN_ADVICE} "
                f"Or select the ages that it has, with data.sel(age=slice(None, {self.last_age}))."
            )
        self._check_sexes(data)
        return NothingToFit(data)

    def _check_sexes(self, data: MortalityData) -> None:
        """Refuse data of a sex that the table is not for. A table with no sex serves all lives."""
        table = self._closed
        sexes = np.ravel(data.deaths.coords.get("sex", "unknown")).tolist()
        if "sex" in table.dims:
            covered = table["sex"].values.tolist()
        elif self.sex in ("female", "male") and "sex" in data.deaths.coords:
            covered = [self.sex]
            sexes = [sex_named(sex) for sex in sexes]
        else:
            return
        if set(sexes) - set(covered):
            raise DataError(
                f"{_NAME} is for {' and '.join(covered)} lives, but the data's sex is "
                f"{' and '.join(sexes)}. Give the table of that sex, or one for each, as in "
                "bm.read_xtbml({'female': ..., 'male': ...})."
            )

    @cached_property
    def _closed(self) -> xr.DataArray:
        """The table's rates (age, ...), closed up to age 120."""
        table = self.rates.series.to_xarray()
        table = table.sortby(list(table.dims)).transpose("age", ...)
        return closure.extend(table.assign_coords(age=table["age"].astype(int)), 1)


def _rates_of(table: MortalityTable) -> xr.DataArray:
    """Return a table's central rates. Its closing q of 1 is a convention, and is left out."""
    q = completion.completed(table.q)[0].transpose("age", ...)
    ended = (q.values == 1).reshape(len(q), -1).any(1)
    q = q[~np.logical_or.accumulate(ended)]
    if len(q) < 2:
        raise DataError(f"{_NAME} needs a run of single ages. Give two or more.")
    return q.copy(data=core.rates_of(q.values, q["age"].values, sex_of(q.isel(age=0))))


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
