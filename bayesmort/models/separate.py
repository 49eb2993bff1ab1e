"""Putting the results of separately fitted populations together."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData
from bayesmort.results.draws import SAMPLE


def by_population(results: Sequence[xr.Dataset], data: MortalityData) -> xr.Dataset:
    """Stack each population's Dataset, putting the population dimensions after chain and draw.

    A shock that only some populations have is zero in the others.
    """
    dims, shape = data.population_dims, data.deaths.shape[:-2]
    if not dims:
        return results[0]
    aligned = xr.align(*results, join="outer", fill_value=0, copy=False)
    coords = {name: labels for result in aligned for name, labels in result.coords.items()}
    gathered = xr.Dataset(coords={**coords, **{dim: data.deaths[dim].values for dim in dims}})
    for name, like in {k: v for result in aligned for k, v in result.data_vars.items()}.items():
        parts = [
            result[name].values if name in result else np.zeros_like(like) for result in aligned
        ]
        stacked = xr.Variable(
            (*dims, *like.dims), np.reshape(parts, (*shape, *like.shape)), like.attrs
        )
        gathered[name] = stacked.transpose(*SAMPLE, ..., missing_dims="ignore")
    return gathered
