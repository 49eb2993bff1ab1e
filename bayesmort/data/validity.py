"""Checks for impossible labels and counts, and descriptions of cells for error messages."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.labels import GRID
from bayesmort.errors import DataError


def population_name(values: xr.DataArray) -> str:
    """Return the name of the population that an array or a cell belongs to, as in 'NLD, male'."""
    labels = {str(k): v for k, v in values.coords.items() if k not in GRID and v.ndim == 0}
    return ", ".join(str(labels[name].item()) for name in sorted(labels))


def first_cell(mask: xr.DataArray) -> tuple[dict[Any, int], str]:
    """Return the position of the first true cell, and a description of it for a message."""
    position = dict(zip(mask.dims, np.argwhere(mask.values)[0], strict=True))
    cell = mask.isel(position)
    name = population_name(cell)
    place = f"at age {int(cell['age'])} in {int(cell['year'])}"
    return position, f"{place} ({name})" if name else place


def check_labels(arrays: Mapping[str, xr.DataArray]) -> None:
    deaths = arrays["deaths"]
    for name, values in arrays.items():
        if not isinstance(values, xr.DataArray) or not set(GRID) <= set(values.dims):
            raise DataError(f"{name} must be an xarray.DataArray over age and year.")
        for dim in values.dims:
            if dim not in values.indexes or not values.indexes[dim].is_unique:
                raise DataError(f"The {dim} dimension of {name} needs distinct labels.")
            labels = values[dim].values
            if dim in GRID and (labels.dtype.kind not in "iuf" or (labels % 1).any()):
                raise DataError(f"The {dim} labels of {name} must be whole numbers.")
        for dim in {*deaths.dims, *values.dims}:
            if not (dim in deaths.dims and dim in values.dims) or not np.array_equal(
                deaths[dim], values[dim]
            ):
                raise DataError(f"Deaths and {name} differ in {dim}. Give both the same labels.")


def with_storable_labels(table: xr.Dataset) -> xr.Dataset:
    """Convert pandas' categories, intervals and the like to numbers or text, which can be saved."""
    converted = {}
    for name, labels in table.coords.items():
        items = np.ravel(labels.values).tolist()
        if isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O":
            continue
        if not all(isinstance(item, Real) for item in items):
            items = [str(item) for item in items]
        converted[name] = labels.dims, np.reshape(items, labels.shape)
    return table.drop_vars(converted).assign_coords(converted)


def impossible_counts(deaths: Any, exposure: Any) -> list[tuple[Any, str, str]]:
    """Return (mask, description, fix) for each kind of impossible count."""
    missing = "Leave the cell empty to treat it as missing"
    return [
        ((deaths < 0) | (exposure < 0), "a negative count", f"{missing}, or correct it."),
        (np.isinf(deaths) | np.isinf(exposure), "an infinite count", f"{missing}, or correct it."),
        (
            (deaths > 0) & (exposure == 0),
            "deaths but zero exposure",
            f"{missing}, or add it to a wider age group.",
        ),
    ]


def _impossible_bounds(deaths: Any, least: Any, most: Any) -> list[tuple[Any, str, str]]:
    return [
        (
            np.isfinite(deaths) & ~np.isnan(most),
            "both a count and a bound",
            "Make the deaths NaN where they are censored, and censored NaN elsewhere.",
        ),
        (
            (least < 0) | (most < least) | np.isinf(most),
            "a censored count with no possible value",
            "Give finite bounds with 0 <= at_least <= censored.",
        ),
    ]


def check_counts(table: xr.Dataset) -> None:
    counts = {str(name): v.values for name, v in table.items() if name != "age_width"}
    faults = impossible_counts(counts["deaths"], counts["exposure"])
    if "censored" in counts:
        faults += _impossible_bounds(counts["deaths"], counts["at_least"], counts["censored"])
    for mask, fault, fix in faults:
        if mask.any():
            position, place = first_cell(table["deaths"].copy(data=mask))
            found = ", ".join(f"{name} {float(table[name][position]):g}" for name in counts)
            if np.nansum(counts["deaths"]) > np.nansum(counts["exposure"]) > 0:
                fix += " There are more deaths than person-years in all: are the two swapped?"
            raise DataError(f"Found {fault} {place}: {found}. {fix}")
