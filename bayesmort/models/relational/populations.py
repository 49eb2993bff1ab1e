"""Which of the data are the reference, and which are set against it."""

from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData, count_bounds
from bayesmort.errors import DataError
from bayesmort.models import groups


def along(data: MortalityData) -> list[str]:
    return [dim for dim in data.population_dims if dim != "sex"]


def check(data: MortalityData, label: Any) -> None:
    """For a reference that is among the data, or is their sum."""
    dims = along(data)
    if np.prod([data.deaths.sizes[dim] for dim in dims]) < 2:
        raise DataError(
            "Relational needs two or more populations of a sex, or a Fit or a standard table as "
            'its reference. Join them as in bm.concat({"nation": nation, "scheme": scheme}), and '
            'give reference="nation".'
        )
    if label is not None and len(dims) > 1:
        raise DataError(
            f"The data have populations along {' and '.join(dims)}, so one label cannot name the "
            "reference. Fit it on its own, and give that Fit as the reference."
        )
    if label is not None:
        data.sel(**{dims[0]: label})  # for its message about an unknown label


def small(data: MortalityData, label: Any) -> MortalityData:
    return (
        data
        if label is None
        else MortalityData.from_dataset(data.to_dataset().drop_sel({along(data)[0]: label}))
    )


def labelled(data: MortalityData, label: Any) -> MortalityData:
    """At the ages that it has itself."""
    (dim,) = along(data)
    own = MortalityData.from_dataset(data.to_dataset().sel({dim: label}, drop=True))
    held = data.ages[count_bounds(own)[0].notnull().any([*own.population_dims, "year"]).values]
    return own.sel(age=slice(held[0], held[-1])) if len(held) else own


def summed(data: MortalityData) -> MortalityData:
    return groups.pool(data, *along(data))


def check_youngest(data: MortalityData, group: MortalityData) -> None:
    if data.ages[0] < (first := group.ages[0]):
        raise DataError(
            f"The reference starts at age {first}, and the data at {data.ages[0]}. Give it younger "
            f"ages, or select the data with data.sel(age=slice({first}, None))."
        )


def padded(ratios: xr.Dataset, dim: str, labels: np.ndarray) -> xr.Dataset:
    """Return the log ratios' draws for all the labels, with zeros for the reference itself."""
    return ratios.reindex({dim: labels}, fill_value=0) if dim in ratios.dims else ratios
