"""Selecting populations, ages and years by label, with errors that say which labels exist."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bayesmort.data.labels import GRID
from bayesmort.errors import DataError

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def select(values: Labelled, labels: Mapping[str, Any], subject: str) -> Labelled:
    """Select by label as xarray does, except that `age` and `year` stay dimensions.

    `subject` is a plural noun for the values in a message, such as "data".
    """
    dims = [*(str(dim) for dim in values.dims if dim not in (*GRID, "later_age")), *GRID]
    for dim, wanted in labels.items():
        if dim in values.dims:
            values = _select_along(values, dim, wanted, subject)
        elif dim not in values.coords or not np.array_equal(values[dim], wanted):
            raise DataError(
                f"Cannot select {dim}={wanted!r}: the {subject} have the dimensions "
                f"{', '.join(dims)}."
            )
    return values


def _select_along(values: Labelled, dim: str, wanted: Any, subject: str) -> Labelled:
    labels = values[dim].values
    available = f"{labels[0]} to {labels[-1]}" if dim in GRID else ", ".join(map(str, labels))
    error = DataError(f"Nothing matches {dim}={wanted!r}. The {subject} have {dim} {available}.")
    indexer = [wanted] if dim in GRID and np.isscalar(wanted) else wanted
    try:
        selected = values.sel({dim: list(indexer) if isinstance(indexer, range) else indexer})
    except KeyError:
        raise error from None
    if selected.sizes.get(dim) == 0:
        raise error
    return selected
