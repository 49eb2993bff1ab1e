"""Converting pandas and xarray objects to arrays by age, and optionally by year and sex."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.cells import canonical
from bayesmort.data.labels import parse_sex
from bayesmort.data.limits import LONGEST_RECORD, OLDEST_AGE
from bayesmort.errors import DataError
from bayesmort.words import place_of

DIMS = ("sex", "age", "year", "birth_year")
# The attribute of a table by age and year that was given by year of birth.
BY_BIRTH = "by_year_of_birth"
FIRST_YEAR = 1600
LAST_BASE_YEAR = 2200
# A table or a scale with fewer ages than this is too short for its level to be judged.
FEWEST_AGES = 8
RATES = ("m", "mx", "rate")
PROBABILITIES = ("q", "qx")
_FORMS = (
    "A standard table holds q by age, and by sex and year or birth_year if it has them: a Series "
    "with those names on its index, a DataArray, or a DataFrame with those columns and q. Name the "
    "values m if they are central rates."
)


def as_series(table: Any, by: Sequence[str] = ()) -> pd.Series:
    """Return the table as a Series indexed by age, and by any others of `DIMS` and `by`."""
    dims = (*by, *DIMS)

    def _dim(name: object) -> object:
        return name if name in by else canonical(name).replace(" ", "_")

    if isinstance(table, xr.DataArray):
        if not table.dims or set(table.dims) - set(table.coords):
            raise TypeError(_FORMS)
        table = table.to_series()
    elif isinstance(table, pd.DataFrame):
        frame = table.reset_index(drop=table.index.names == [None]).rename(columns=_dim)
        values = [name for name in (*PROBABILITIES, *RATES) if name in frame]
        if not values or "age" not in frame:
            raise TypeError(_FORMS)
        table = frame.set_index([dim for dim in dims if dim in frame])[values[0]]
    elif not isinstance(table, pd.Series):
        raise TypeError(_FORMS)
    labels = table.index.to_frame(index=False).set_axis(map(_dim, table.index.names), axis=1)
    if "age" not in labels or set(labels) - set(dims):
        raise TypeError(_FORMS)
    if {"year", "birth_year"} <= set(labels):
        raise DataError("A standard table is by year or by birth_year. Leave one of them out.")
    for dim in labels.columns.difference(list(by)):
        if dim == "sex":
            labels[dim] = labels[dim].map(parse_sex)
        elif ((numbers := pd.to_numeric(labels[dim], errors="coerce")) % 1 != 0).any():
            raise DataError(f"Each {dim} of a standard table must be a whole number. Rewrite them.")
        else:
            labels[dim] = numbers.astype(int)
    return table.set_axis(pd.MultiIndex.from_frame(labels))


def as_grid(table: Any, name: str, by: Sequence[str] = ()) -> xr.DataArray:
    """Return the table as an array over consecutive single ages, refusing gaps and duplicates.

    Years, cohorts and sexes may start and stop at different ages, and have NaN outside them.
    """
    series = as_series(table, by).astype(float).dropna()
    if not len(series):
        raise DataError(f"{name} has no values. Save or download it again.")
    if (twice := series.index.duplicated()).any():
        place = place_of(dict(zip(series.index.names, series.index[twice][0], strict=True)))
        raise DataError(f"{name} has two values at {place}. Give one table at a time.")
    _check_labels(series.index.to_frame(index=False), name)
    grid = series.set_axis(series.index.remove_unused_levels()).to_xarray()
    ordered = [dim for dim in DIMS if dim in grid.dims]
    grid = grid.sortby(ordered).transpose(..., *ordered)
    grid = grid.reindex(age=range(int(grid["age"][0]), int(grid["age"][-1]) + 1))
    given = grid.notnull()
    refuse_gaps(~given & from_first(given) & up_to_last(given), name)
    if not isinstance(table, xr.DataArray):
        return grid
    if BY_BIRTH in table.attrs:
        grid.attrs[BY_BIRTH] = table.attrs[BY_BIRTH]
    if "sex" in table.coords and "sex" not in table.dims:
        return grid.assign_coords(sex=parse_sex(table["sex"].item()))
    return grid


def _check_labels(labels: pd.DataFrame, name: str) -> None:
    if not labels["age"].between(0, OLDEST_AGE).all():
        raise DataError(f"{name} has ages outside 0 to {OLDEST_AGE}. Correct them.")
    for dim in labels.columns.intersection(["year", "birth_year"]):
        if (first := labels[dim].min()) < FIRST_YEAR:
            raise DataError(
                f"{name} has years that count from {first}, which are not calendar years. "
                "Replace them by the calendar years that they stand for."
            )
        if labels[dim].max() - first > LONGEST_RECORD:
            raise DataError(f"{name} spans over {LONGEST_RECORD} years. Look for a mistyped one.")


def refuse_gaps(gaps: xr.DataArray, name: str) -> None:
    if gaps.any():
        raise DataError(
            f"{name} has no value at {first_place(gaps)}. It needs single ages, the same in "
            "every year: fill in those that it lacks."
        )


def from_first(mask: xr.DataArray) -> xr.DataArray:
    """Mark the first age at which the mask is true, and all later ones."""
    return mask.copy(data=np.logical_or.accumulate(mask.values, mask.dims.index("age")))


def up_to_last(mask: xr.DataArray) -> xr.DataArray:
    """Mark the last age at which the mask is true, and all earlier ones."""
    backwards = {"age": slice(None, None, -1)}
    return from_first(mask[backwards])[backwards]


def last_age(grid: xr.DataArray) -> xr.DataArray:
    """Return the oldest age that has a value, in each year and sex."""
    return grid["age"].where(grid.notnull(), -1).max("age")


def from_survivors(survivors: xr.DataArray, name: str) -> xr.DataArray:
    """Compute q from the survivors l(x). The last age gets none, and q is 1 once l(x) is 0.

    Zeros before the first survivors stand for ages that the table does not cover.
    """
    survivors = survivors.where(from_first(survivors > 0))
    now = survivors.isel(age=slice(-1))
    then = survivors.shift(age=-1).isel(age=slice(-1))
    if (rising := then > now).any():
        raise DataError(
            f"{name}: the survivors rise after {first_place(rising)}. Check that "
            "the column is l, and its decimal mark."
        )
    return (1 - then / now.where(now > 0)).where(now != 0, 1).rename("q")


def by_calendar_year(grid: xr.DataArray, name: str) -> xr.DataArray:
    """Return a table by year of birth as one by calendar year, which is birth_year + age."""
    births = grid["birth_year"].values
    if len(skipped := np.setdiff1d(np.arange(births[0], births[-1]), births)):
        raise DataError(
            f"{name} has no values for those born in {skipped[0]}. It needs every year of birth "
            "from its first to its last: fill them in, or give one of them."
        )
    cells = grid.to_series().dropna().rename("q").reset_index()
    cells["year"] = cells.pop("birth_year") + cells["age"]
    scalars = {dim: label for dim, label in grid.coords.items() if dim not in grid.dims}
    by_year = cells.set_index([*grid.dims[:-1], "year"])["q"].sort_index().to_xarray()
    return by_year.sortby("year").assign_coords(scalars).assign_attrs({BY_BIRTH: 1})


def first_place(mask: xr.DataArray) -> str:
    """Describe the first true cell of a mask, for a message."""
    cell = mask[tuple(np.argwhere(mask.values)[0])]
    return place_of({dim: cell[dim].item() for dim in mask.dims})


def by_sex(parts: Mapping[str, xr.DataArray]) -> xr.DataArray:
    """Stack one table for each sex along a `sex` dimension."""
    tables = [
        part.isel(sex=0, missing_dims="ignore").drop_vars("sex", errors="ignore")
        for part in parts.values()
    ]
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
