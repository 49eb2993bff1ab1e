"""One target's posterior by plain PyMC, with a covariance matrix of all its cells."""

import numpy as np
import xarray as xr
from scipy import linalg

from bayesmort.components.grid import Grid
from bayesmort.deferred import pm
from bayesmort.inference import plain
from bayesmort.inference.run import Settings
from bayesmort.models.geometric import box_cox, bumps
from bayesmort.models.geometric.bumps import Geometry
from bayesmort.models.geometric.sampler import Normalised, Sampler
from bayesmort.models.geometric.stages import FIELD, with_sizes
from bayesmort.results.draws import SAMPLE


def sample(
    model: "pm.Model",
    grid: Grid,
    data: Normalised,
    geometry: Geometry,
    settings: Settings,
    seed: np.random.SeedSequence,
) -> tuple[xr.Dataset, xr.Dataset]:
    """`model` has the field integrated out, so it is drawn afterwards, given each draw."""
    draws, statistics, _ = plain.sample(model, settings, seed)
    vectors = draws["shapes"], draws["heights"]
    trend = Sampler(grid, data, geometry, FIELD)._labelled(*(v.values for v in vectors))
    draws = draws.drop_dims([vector.dims[-1] for vector in vectors]).assign(trend.data_vars)
    rng, found = np.random.default_rng(seed.spawn(1)[0]), []
    arrays = {str(name): values.values for name, values in draws.data_vars.items()}
    for at in np.ndindex(settings.chains, settings.draws):
        found.append(_difference(grid, data, {k: v[at] for k, v in arrays.items()}, rng))
    shape = settings.chains, settings.draws, *data.values.shape
    draws["difference"] = (*SAMPLE, "age", "year"), np.reshape(found, shape).astype(np.float32)
    return with_sizes(draws, data), statistics


def _difference(
    grid: Grid, data: Normalised, given: dict[str, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """By kriging, and without the nugget, which is the sampling noise of the observed rates."""
    ages, years = (axis.ravel() for axis in np.meshgrid(grid.ages, grid.years, indexing="ij"))
    gaps = (np.abs(axis[:, None] - axis) for axis in (ages, years))
    prior = FIELD.kernel.at(*gaps, FIELD.given(given))
    seen, transform = np.isfinite(data.values).ravel(), (given["box_cox"], data.shift)
    trend = bumps.surface(given, grid.ages, grid.years)
    observed = box_cox.forward(data.residuals(trend), *transform).ravel()[seen]
    noisy = prior[seen][:, seen] + given["residual_nugget"] ** 2 * np.eye(len(observed))
    gain = linalg.solve(noisy, prior[seen], assume_a="pos").T
    covariance = prior - gain @ prior[seen]
    field = rng.multivariate_normal(gain @ observed, covariance, method="eigh").reshape(trend.shape)
    return data.age_scale * (trend + data.residual_size * box_cox.inverse(field, *transform))
