"""A standard table as a model with nothing to estimate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial import closure
from bayesmort.components.builder import Builder
from bayesmort.components.likelihoods import LIKELIHOODS, Likelihood
from bayesmort.components.priors import Parameter
from bayesmort.components.terms.base import ForecastRequest
from bayesmort.components.terms.covariate import CovariateValues
from bayesmort.data.cells import plain
from bayesmort.data.labels import parse_sex, year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError
from bayesmort.inference.run import Run, Settings
from bayesmort.models.base import Model
from bayesmort.models.relational.ages import WIDTH, in_groups
from bayesmort.results.draws import SAMPLE

_DIMS = ("age", "year", "sex")
_RATES, _PROBABILITIES = ("m", "mx", "rate"), ("q", "qx")
_FORMS = (
    "A standard table holds q by age, and by year and sex if it has them: a Series with those "
    "names on its index, a DataArray, or a DataFrame with those columns and q. Name the values m "
    "if they are central rates."
)


@dataclass(frozen=True, repr=False)
class StandardTable(Model):
    """Central rates at single ages. Later years keep its last year's, and older ages close it."""

    rates: CovariateValues

    name = "a standard table"
    shocks = None
    priors = ()

    @classmethod
    def of(cls, table: pd.Series | pd.DataFrame | xr.DataArray) -> "StandardTable":
        given = _as_series(table)
        values = CovariateValues.of("table", given).series
        are_rates = plain(given.name) in _RATES
        if len(wrong := values[(values <= 0) | (values > (5 if are_rates else 1))]):
            place = ", ".join(map(str, wrong.index[0]))
            raise DataError(
                f"The standard table has {wrong.iloc[0]:g} at {place}. Give values above 0 as "
                "fractions, and not per thousand."
            )
        # Tables end in a q of 1, which is no estimate.
        values = values if are_rates else (2 * values / (2 - values))[values < 1]
        rates = values.to_xarray().sortby("age")
        if rates.isnull().any() or (np.diff(rates["age"]) != 1).any() or rates.sizes["age"] < 2:
            raise DataError(
                "The standard table needs a run of single ages, the same in every year and sex. "
                "Fill in those that it lacks."
            )
        return cls(CovariateValues.of("table", values))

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
        years = self._closed.coords.get("year")
        return "it does not improve" + ("" if years is None else f" after {int(years[-1])}")

    def declare(self, builder: Builder) -> None:
        raise TypeError("A standard table has no variables.")

    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        table, ages = self._closed, draws["age"]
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
        found = xr.DataArray(logs, dims=table.dims).assign_coords(labels)
        each = [draws[dim] for dim in (*SAMPLE, "sex") if dim in draws.dims]
        return xr.broadcast(found, *each)[0].transpose(..., "age", "year")

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        if request.shocks or request.drift_years:
            raise ValueError(
                "A standard table has no shocks and no drift. Leave those options out."
            )
        return draws.assign_coords(year=np.append(request.grid.years, request.years))

    def mle(self, data: MortalityData) -> NoReturn:
        raise TypeError("A standard table has nothing to estimate.")

    def _prepared(self, data: MortalityData) -> MortalityData:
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
        return data

    def _known(self, data: MortalityData) -> xr.Dataset:
        return xr.Dataset()

    def _sample_all(
        self, data: MortalityData, settings: Settings, seeds: np.random.SeedSequence
    ) -> Run:
        sample = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
        return Run(xr.Dataset(coords=sample), xr.Dataset())

    @cached_property
    def _closed(self) -> xr.DataArray:
        table = self.rates.series.to_xarray()
        table = table.sortby(list(table.dims)).transpose("age", ...)
        ages = table["age"].values.astype(int)
        whole = table.reindex(age=np.append(ages, closure.added_ages(ages, 1)))
        whole.values[len(ages) :] = closure.extrapolate(table.values, ages, 1)
        return whole

    def _own_parameters(self) -> dict[str, Parameter]:
        return {}

    def _fewest_ages_and_years(self) -> tuple[int, int]:
        return 1, 1

    def _equations(self) -> list[str]:
        return [self.improvement]

    def _constraints(self) -> list[str]:
        return []


def _as_series(table: Any) -> pd.Series:
    if isinstance(table, xr.DataArray):
        if not table.dims or set(table.dims) - set(table.coords):
            raise TypeError(_FORMS)
        table = table.to_series()
    elif isinstance(table, pd.DataFrame):
        frame = table.reset_index(drop=table.index.names == [None]).rename(columns=plain)
        values = [name for name in (*_PROBABILITIES, *_RATES) if name in frame]
        if not values or "age" not in frame:
            raise TypeError(_FORMS)
        table = frame.set_index([dim for dim in _DIMS if dim in frame])[values[0]]
    labels = table.index.to_frame(index=False).set_axis(map(plain, table.index.names), axis=1)
    if "age" not in labels or set(labels) - set(_DIMS):
        raise TypeError(_FORMS)
    for dim in labels:
        if dim == "sex":
            labels[dim] = labels[dim].map(parse_sex)
        elif ((numbers := pd.to_numeric(labels[dim], errors="coerce")) % 1 != 0).any():
            raise DataError(f"Each {dim} of a standard table must be a whole number. Rewrite them.")
        else:
            labels[dim] = numbers.astype(int)
    return table.set_axis(pd.MultiIndex.from_frame(labels))
