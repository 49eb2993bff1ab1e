"""One target's model in PyMC, with no approximation. Its covariance matrix spans all the cells."""

import numpy as np

from bayesmort.data.labels import GRID
from bayesmort.deferred import pm, pt
from bayesmort.papers.geometric import box_cox, bumps
from bayesmort.papers.geometric.priors import FIELD, RESIDUAL, TrendPrior
from bayesmort.papers.geometric.target import Target, Units
from bayesmort.priors.builder import Builder, constant


def declare(target: Target, units: Units, prior: TrendPrior, builder: Builder) -> None:
    observations, shape = target.observations, target.seen.shape
    builder.model.add_coord("bump", np.arange(prior.geometry.bumps))
    given = builder.parameters(RESIDUAL) | {
        name: builder.variable(name, one, prior.dims(name))
        for name, one in prior.named.items()
        if name != "difference_level"
    }
    ages, years = (
        axis.ravel() for axis in np.meshgrid(observations.ages, observations.years, indexing="ij")
    )
    gaps = (np.abs(axis[:, None] - axis).astype(float) for axis in (ages, years))
    root = pt.linalg.cholesky(FIELD.kernel.at(*gaps, FIELD.given(given), pt))
    field = (root @ pm.Normal("residual_noise", dims=GRID).ravel()).reshape(shape)
    nugget = given["residual_nugget"] * pm.Normal("nugget_noise", dims=GRID)
    shaped = bumps.surface(
        given | {"difference_level": constant(0)}, observations.ages, observations.years, pt
    )
    smooth, whole = (
        shaped
        + box_cox.inverse(one, given["box_cox"], units.box_cox_shift, pt) * units.residual_size
        for one in (field, field + nugget)
    )
    # The data fix the surface's mean far better than its constant, so that is the sampler's
    # coordinate. The prior is the same.
    rest = whole.mean()
    mean = pm.Normal("level_noise", prior.mean[-1] + rest, prior.precision[-1] ** -0.5)
    level = pm.Deterministic("difference_level", mean - rest)
    pm.Deterministic("difference", (level + smooth) * units.age_scale, dims=GRID)
    target.likelihood.add(builder, (level + whole) * units.age_scale, [])
