"""The factors that make a percentage of a table: one number, or one for each sex, age or band."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.assumptions.labelled import DIMS
from bayesmort.actuarial.views import check_factor
from bayesmort.data.cells import canonical
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import find_sex, is_age, parse_age, parse_sex
from bayesmort.errors import DataError
from bayesmort.words import first_few, listed, percentage

_FORMS = (
    "scaled takes a factor such as 0.95; a dictionary by sex; or factors under the name of what "
    "they go by, as in scaled(age={0: 0.9, 75: 1}) or scaled(band={'low': 1.1, 'high': 0.9})."
)
_MOST_NAMED = 8


class Scaling(NamedTuple):
    """Factors on a table's q. Along `age`, each holds from its age up to the next one's."""

    factors: xr.DataArray

    @classmethod
    def of(cls, factors: Any, by: str | None = None) -> "Scaling":
        """Check a user's factors. `by` says what a dictionary's keys are."""
        if isinstance(factors, xr.DataArray):
            factors = factors.to_series() if factors.dims else factors.item()
        if isinstance(factors, pd.DataFrame) and "factor" in factors:
            factors = factors["factor"]
        if isinstance(factors, pd.Series) and factors.index.names == [None] and by is None:
            # The result of `table_factor` for one population has one row, with no label.
            factors = factors.item() if factors.index.tolist() == [0] else factors
        if isinstance(factors, Real) and by is None:
            check_factor(float(factors))
            return cls(xr.DataArray(float(factors)))
        if not isinstance(factors, Mapping | pd.Series) or not len(factors):
            raise TypeError(_FORMS)
        series = pd.Series(factors, dtype=object)
        if series.index.nlevels == 1:
            series = series.rename_axis(by or series.index.name or _kind_of(series.index))
        for factor in series:
            check_factor(factor)
        labels = series.index.to_frame(index=False)
        labels = labels.rename(columns={n: canonical(n) for n in labels if canonical(n) in DIMS})
        if {None, "year", "birth_year", "duration", *SAMPLE} & {*labels, *series.index.names}:
            raise TypeError(_FORMS)
        if "sex" in labels:
            labels["sex"] = labels["sex"].map(parse_sex)
        if "age" in labels:
            labels["age"] = _first_ages(labels["age"])
        if labels.duplicated().any():
            raise DataError(
                f"The factors have a label twice: {listed(series.index)}. Give one each."
            )
        index = pd.MultiIndex.from_frame(labels)
        grid = series.astype(float).set_axis(index).to_xarray()
        if grid.isnull().any():
            raise DataError(f"Give a factor for every combination of {' and '.join(labels)}.")
        return cls(grid.sortby("age") if "age" in labels else grid)

    def applied_to(self, q: xr.DataArray, ages: xr.DataArray, name: str) -> xr.DataArray:
        """Return q times the factors, given each cell's attained age. A q of 1 stays 1."""
        factors = self.factors
        if "age" in factors.dims:
            if (first := int(factors["age"][0])) > ages.min():
                raise DataError(
                    f"The factors start at age {first}, and {name} at {int(ages.min())}. Give one "
                    f"for the younger ages too, as in age={{0: 1, {first}: ...}}."
                )
            factors = factors.sel(age=ages.variable, method="ffill").drop_vars("age")
        for dim in (dim for dim in factors.dims if dim in q.coords and dim in factors.coords):
            labels = np.ravel(q[dim]).tolist()
            if labels == ["total"] and "total" not in factors[dim] and dim not in q.dims:
                q = q.drop_vars([dim])
            elif lacking := [
                label for label in labels if label not in factors[dim].values.tolist()
            ]:
                raise DataError(f"{name} has the {dim} {lacking[0]!r}. Give a factor for that too.")
            else:
                factors = factors.sel({dim: q[dim].values})
        return (q * factors).clip(max=1).where(q != 1, 1).assign_attrs(q.attrs)

    def name_of(self, table: str) -> str:
        """Return the name of a table after this scaling, such as "95% of S3PMA"."""
        if not self.factors.dims:
            return f"{percentage(self.factors.item(), 1)} of {table}"
        words = {"age": "from age {}", "sex": "for {} lives"}
        parts = []
        for labels, factor in self.factors.to_series().items():
            pairs = zip(self.factors.dims, np.atleast_1d(np.array(labels, object)), strict=True)
            whom = [words[d].format(one) if d in words else f"in {d} {one}" for d, one in pairs]
            parts.append(f"{percentage(factor, 1)} {' '.join(whom)}")
        return f"{table}, scaled to {', '.join(first_few(parts, _MOST_NAMED))}"


def _first_ages(bands: pd.Series) -> list[int]:
    """Return the first age of each band, which is given as that age or as in "60-74"."""
    spans = [parse_age(str(band)) for band in bands]
    ordered = sorted(set(spans), key=lambda span: span.start)
    for span, end in zip(ordered, [*(span.start for span in ordered[1:]), np.inf], strict=True):
        # The bands 60-70 and 70-80 may share their ends.
        if span.width is not None and span.start + span.width not in (end, end + 1):
            raise DataError(
                f"The age band {span} does not end where the next begins. Give bands that adjoin, "
                "and leave the last open, as in '75+'."
            )
    return [span.start for span in spans]


def _kind_of(keys: pd.Index) -> str:
    """Return what the keys of an unnamed dictionary are. Numbers could be ages or bands."""
    if not all(isinstance(key, str) for key in keys) or all(map(is_age, keys)):
        raise TypeError(f"Say what the numbers {listed(keys)} are. {_FORMS}")
    return "sex" if any(find_sex(key) in ("female", "male") for key in keys) else "band"
