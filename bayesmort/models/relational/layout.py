"""One posterior that holds the reference's variables and the ratios', and the way back to each.

All lie on the data's populations and ages. Where the reference is among the populations its ratio
is zero, and at ages that it lacks its variables repeat their last value, which nothing reads.
"""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.data.mortality import MortalityData
from bayesmort.models.relational.ages import IN_REFERENCE, WIDTH

NOISE, REFERENCE_NOISE = "overdispersion", "reference_overdispersion"
# Counts with so little are Poisson's.
_NO_NOISE = 1e-4


def on_ages(reference: xr.Dataset, data: MortalityData, group: MortalityData) -> xr.Dataset:
    """With the labels that its surface needs. `group` holds its own data."""
    labels = {k: v.variable for k, v in group.deaths.coords.items() if k in ("sex", *GRID)}
    marks = {WIDTH: data.age_widths, IN_REFERENCE: np.isin(data.ages, group.ages)}
    whole = reference.assign_coords(labels).reindex(age=data.ages, method="nearest", copy=False)
    return whole.assign_coords({name: ("age", values) for name, values in marks.items()})


def check_names(reference: Collection[Hashable], others: Collection[str]) -> None:
    if taken := [name for name in others if name in reference]:
        raise ValueError(
            f"The reference's model has a variable named {taken[0]} too. Give the ratio's term a "
            'name of its own, as in bm.Transient(name="local").'
        )


def beside(reference: xr.Dataset, draws: xr.Dataset) -> xr.Dataset:
    """What the reference's model gave, as it lies in `draws`."""
    whole = reference.rename({NOISE: REFERENCE_NOISE} if NOISE in reference else {})
    whole = whole.reindex(age=draws["age"].values, method="nearest", copy=False)
    return whole.assign_coords(draws["age"].coords)


def reference_widths(draws: xr.Dataset) -> np.ndarray:
    return draws[WIDTH].values[draws[IN_REFERENCE].values]


def joined(
    reference: xr.Dataset, ratios: xr.Dataset, data: MortalityData, label: Any
) -> xr.Dataset:
    """`reference` is on the data's ages."""
    reference = beside(reference, reference)
    labels = {dim: data.deaths[dim].values for dim in (*data.population_dims, "year")}
    if label is not None:
        (dim,) = (dim for dim in data.population_dims if dim != "sex")
        ratios = padded(ratios, dim, labels[dim])
        is_small = xr.DataArray(labels[dim] != label, {dim: labels[dim]})
        noise = ratios[NOISE].where(is_small, reference.get(REFERENCE_NOISE, _NO_NOISE))
        order = *SAMPLE, *data.population_dims
        noise = noise.transpose(*order, missing_dims="ignore")
        ratios[NOISE] = noise.assign_attrs(ratios[NOISE].attrs)
    whole = reference.merge(ratios, compat="override", join="exact")
    return whole.assign_coords(labels)


def padded(ratios: xr.Dataset, dim: str, labels: np.ndarray) -> xr.Dataset:
    return ratios.reindex({dim: labels}, fill_value=0) if dim in ratios.dims else ratios


def of_reference(draws: xr.Dataset, others: Collection[str]) -> xr.Dataset:
    """Without the variables `others`, and as its own model names things."""
    own = draws.drop_vars([*others, NOISE], errors="ignore")
    own = own.isel(age=slice(len(reference_widths(draws)))).drop_vars([WIDTH, IN_REFERENCE])
    return own.rename({REFERENCE_NOISE: NOISE} if REFERENCE_NOISE in own else {})


def dimension(draws: xr.Dataset) -> str:
    """The one on which the reference has its label."""
    return next(str(dim) for dim in draws[NOISE].dims if dim not in (*SAMPLE, "sex"))
