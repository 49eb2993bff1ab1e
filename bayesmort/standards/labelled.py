"""Converting pandas and xarray objects to arrays by age, and optionally by year and sex."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.cells import canonical
from bayesmort.data.labels import parse_sex
from bayesmort.data.limits import LONGEST_RECORD, OLDEST_AGE
from bayesmort.errors import DataError
from bayesmort.words import place_of

DIMS = ("sex", "age", "year")
RATES = ("m", "mx", "rate")
PROBABILITIES = ("q", "qx")
_FORMS = (
    "A standard table holds q by age, and by year and sex if it has them: a Series with those "
    "names on its index, a DataArray, or a DataFrame with those columns and q. Name the values m "
    "if they are central rates."
)


def as_series(table: Any) -> pd.Series:
    """Return the table as a Series indexed by age, and by sex and year if it has them."""
    if isinstance(table, xr.DataArray):
        if not table.dims or set(table.dims) - set(table.coords):
            raise TypeError(_FORMS)
        table = table.to_series()
    elif isinstance(table, pd.DataFrame):
        frame = table.reset_index(drop=table.index.names == [None]).rename(columns=canonical)
        values = [name for name in (*PROBABILITIES, *RATES) if name in frame]
        if not values or "age" not in frame:
            raise TypeError(_FORMS)
        table = frame.set_index([dim for dim in DIMS if dim in frame])[values[0]]
    elif not isinstance(table, pd.Series):
        raise TypeError(_FORMS)
    labels = table.index.to_frame(index=False).set_axis(map(canonical, table.index.names), axis=1)
    if "age" not in labels or set(labels) - set(DIMS):
        raise TypeError(_FORMS)
    for dim in labels:
        if dim == "sex":
            labels[dim] = labels[dim].map(parse_sex)
        elif ((numbers := pd.to_numeric(labels[dim], errors="coerce")) % 1 != 0).any():
            raise DataError(f"Each {dim} of a standard table must be a whole number. Rewrite them.")
        else:
            labels[dim] = numbers.astype(int)
    return table.set_axis(pd.MultiIndex.from_frame(labels))


def as_grid(table: Any, name: str) -> xr.DataArray:
    """Return the table as an array over consecutive single ages, refusing gaps and duplicates."""
    series = as_series(table).astype(float).dropna()
    if not len(series):
        raise DataError(f"{name} has no values. Save or download it again.")
    if (twice := series.index.duplicated()).any():
        place = place_of(dict(zip(series.index.names, series.index[twice][0], strict=True)))
        raise DataError(f"{name} has two values at {place}. Give one table at a time.")
    labels = series.index.to_frame(index=False)
    if not labels["age"].between(0, OLDEST_AGE).all():
        raise DataError(f"{name} has ages outside 0 to {OLDEST_AGE}. Correct them.")
    if "year" in labels and np.ptp(labels["year"].to_numpy(float)) > LONGEST_RECORD:
        raise DataError(f"{name} spans over {LONGEST_RECORD} years. Look for a mistyped one.")
    grid = series.set_axis(series.index.remove_unused_levels()).to_xarray()
    grid = grid.sortby(list(grid.dims)).transpose(*(dim for dim in DIMS if dim in grid.dims))
    grid = grid.reindex(age=range(int(grid["age"][0]), int(grid["age"][-1]) + 1))
    if (gaps := grid.isnull()).any():
        raise DataError(
            f"{name} has no value at {first_place(gaps)}. It needs single ages, the same in "
            "every year and sex: fill in those that it lacks."
        )
    if isinstance(table, xr.DataArray) and "sex" in table.coords and "sex" not in table.dims:
        return grid.assign_coords(sex=parse_sex(table["sex"].item()))
    return grid


def from_survivors(survivors: xr.DataArray, name: str) -> xr.DataArray:
    """Compute q from the survivors l(x). The last age gets none, and q is 1 where l(x) is 0."""
    now = survivors.isel(age=slice(-1))
    then = survivors.shift(age=-1).isel(age=slice(-1))
    if (rising := then > now).any():
        raise DataError(
            f"{name}: the survivors rise after {first_place(rising)}. Check that "
            "the column is l, and its decimal mark."
        )
    return (1 - then / now.where(now > 0)).fillna(1).rename("q")


def first_place(mask: xr.DataArray) -> str:
    """Describe the first true cell of a mask, for a message."""
    cell = mask[tuple(np.argwhere(mask.values)[0])]
    return place_of({dim: cell[dim].item() for dim in mask.dims})


def by_sex(parts: Mapping[str, xr.DataArray]) -> xr.DataArray:
    """Stack one table for each sex along a `sex` dimension."""
    tables = [part.drop_vars("sex", errors="ignore") for part in parts.values()]
    sexes = pd.Index([parse_sex(label) for label in parts], name="sex")
    for sex, part in zip(sexes, parts.values(), strict=True):
        if set(stated := np.ravel(part.coords.get("sex", sex))) != {sex}:
            raise DataError(
                f"The table given as {sex} is for {' and '.join(stated)}. Check the files."
            )
    if len({part.dims for part in tables}) > 1:
        raise DataError("The sexes' tables are of different kinds. Read them one at a time.")
    whole = xr.concat(tables, sexes, join="outer")
    return whole if len(sexes) > 1 else whole.squeeze("sex")
