"""Putting the results of separately fitted populations together."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData


def by_population(results: Sequence[xr.Dataset], data: MortalityData) -> xr.Dataset:
    """Stack each population's Dataset, putting the population dimensions after chain and draw.

    A shock that only some populations have is zero in the others.
    """
    dims, shape = data.population_dims, data.deaths.shape[:-2]
    if not dims:
        return results[0]
    parts = aligned(results)
    labels = {dim: data.deaths[dim].values for dim in dims}
    gathered = xr.Dataset(coords={**parts[0].coords, **labels})
    for name, like in parts[0].data_vars.items():
        values = np.reshape([part[name].values for part in parts], (*shape, *like.shape))
        stacked = xr.Variable((*dims, *like.dims), values, like.attrs)
        gathered[name] = stacked.transpose(*SAMPLE, ..., missing_dims="ignore")
    return gathered


def aligned(results: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """With the same variables and labels in each, and zeros where one lacked them."""
    results = xr.align(*results, join="outer", fill_value=0, copy=False, exclude="draw")
    coords = {name: labels for result in results for name, labels in result.coords.items()}
    likes = {name: v.variable for result in results for name, v in result.data_vars.items()}

    def zeros(like: xr.Variable, result: xr.Dataset) -> xr.Variable:
        shape = [result.sizes.get(dim, size) for dim, size in like.sizes.items()]
        return xr.Variable(like.dims, np.zeros(shape, like.dtype), like.attrs)

    return [
        xr.Dataset(
            {k: one[k].variable if k in one else zeros(like, one) for k, like in likes.items()},
            coords,
        )
        for one in results
    ]
