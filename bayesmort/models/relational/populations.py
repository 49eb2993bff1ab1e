"""Dividing the data into the reference and the populations that are compared with it."""

from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.masks import count_bounds
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError
from bayesmort.models import groups


def dimensions(data: MortalityData) -> list[str]:
    """Return the dimensions along which populations share a reference: all but the sex."""
    return [dim for dim in data.population_dims if dim != "sex"]


def check_reference(data: MortalityData, label: Any) -> None:
    """Refuse data that cannot supply a reference: the population `label`, or if None their sum."""
    dims = dimensions(data)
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
        data.sel(**{dims[0]: label})  # It refuses an unknown label.


def without_reference(data: MortalityData, label: Any) -> MortalityData:
    """Return the populations other than the reference, if it is among them under `label`."""
    if label is None:
        return data
    return MortalityData.from_dataset(data.to_dataset().drop_sel({dimensions(data)[0]: label}))


def labelled(data: MortalityData, label: Any) -> MortalityData:
    """Return the population with that label, from its youngest to its oldest age with counts."""
    (dim,) = dimensions(data)
    reference = MortalityData.from_dataset(data.to_dataset().sel({dim: label}, drop=True))
    counted = count_bounds(reference)[0].notnull().any([*reference.population_dims, "year"])
    ages = data.ages[counted.values]
    return reference.sel(age=slice(ages[0], ages[-1])) if len(ages) else reference


def summed(data: MortalityData) -> MortalityData:
    """Return the sum of the populations of each sex."""
    return groups.pool(data, *dimensions(data))


def check_youngest(data: MortalityData, reference: MortalityData) -> None:
    if data.ages[0] < (first := reference.ages[0]):
        raise DataError(
            f"The reference starts at age {first}, and the data at {data.ages[0]}. Give it younger "
            f"ages, or select the data with data.sel(age=slice({first}, None))."
        )


def padded(ratios: xr.Dataset, dim: str, labels: np.ndarray) -> xr.Dataset:
    """Return the log ratios' draws for all the labels, with zeros for the reference itself."""
    return ratios.reindex({dim: labels}, fill_value=0) if dim in ratios.dims else ratios
