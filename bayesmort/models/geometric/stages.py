"""Each target's observed differences from its group, and the posterior of their geometry."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.components.grid import Grid
from bayesmort.components.kernels import Stable
from bayesmort.components.terms.field import Field
from bayesmort.data.mortality import MortalityData, population_name, populations
from bayesmort.errors import DataError
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.run import Settings
from bayesmort.models.geometric import differences
from bayesmort.models.geometric.bumps import Geometry
from bayesmort.models.geometric.sampler import Normalised, Sampler

FIELD = Field(Stable(nugget=False), name="residual")
SIZES = ("age_scale", "residual_size", "box_cox_shift")


def observed(
    targets: MortalityData, group: MortalityData, scale: str
) -> Iterator[tuple[MortalityData, np.ndarray]]:
    for labels, part in populations(targets):
        own = group.sel(**{dim: labels[dim] for dim in group.population_dims})
        values = differences.observed(Grid.of(part), Grid.of(own), scale)
        varied = [len(set(row[np.isfinite(row)].round(12))) >= 3 for row in values]
        if not all(varied):
            raise DataError(
                f"{population_name(part.deaths)} differs from the group in fewer than 3 years "
                f"at age {part.ages[varied.index(False)]}, so its differences have no scale "
                "there. Select ages and years that it and another country both cover."
            )
        yield part, values


def sample(
    grid: Grid,
    values: np.ndarray,
    geometry: Geometry,
    hyper: HyperPosterior,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[xr.Dataset, xr.Dataset]:
    """One target's draws, and the quality of their importance weights."""
    with threadpool_limits(1):
        data = Normalised.of(values, geometry)
        draws, weights = Sampler(grid, data, geometry, FIELD).sample(hyper, settings, rng)
    return with_sizes(draws, data), xr.Dataset(weights)


def with_sizes(draws: xr.Dataset, data: Normalised) -> xr.Dataset:
    """The draws, with the units that the data set."""
    sizes = ("age", data.age_scale[:, 0]), ("age", data.residual_size[:, 0]), ((), data.shift)
    for name, size in zip(SIZES, sizes, strict=True):
        draws[name] = xr.zeros_like(draws["box_cox"]) + xr.Variable(*size)
    return draws
