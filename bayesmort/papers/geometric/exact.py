"""One target's model in PyMC, with no approximation. Its covariance matrix spans all the cells."""

import numpy as np

from bayesmort.data.labels import GRID
from bayesmort.deferred import pm, pt
from bayesmort.papers.geometric import box_cox, bumps
from bayesmort.papers.geometric.priors import FIELD, RESIDUAL, TrendPrior
from bayesmort.papers.geometric.target import Target, Units
from bayesmort.priors.builder import Builder, Tensor, constant


def declare(target: Target, units: Units, prior: TrendPrior, builder: Builder) -> None:
    """Add the target's parameters, field and likelihood to the builder's model."""
    observations = target.observations
    shape = target.informative.shape
    builder.model.add_coord("bump", np.arange(prior.geometry.bumps))
    parameters = builder.parameters(RESIDUAL) | {
        name: builder.variable(name, distribution, prior.dims(name))
        for name, distribution in prior.named.items()
        if name != "difference_level"
    }
    ages, years = (
        axis.ravel() for axis in np.meshgrid(observations.ages, observations.years, indexing="ij")
    )
    gaps = (np.abs(axis[:, None] - axis).astype(float) for axis in (ages, years))
    root = pt.linalg.cholesky(FIELD.kernel.at(*gaps, FIELD.given(parameters), pt))
    field = (root @ pm.Normal("residual_noise", dims=GRID).ravel()).reshape(shape)
    nugget = parameters["residual_nugget"] * pm.Normal("nugget_noise", dims=GRID)
    shaped = bumps.surface(
        parameters | {"difference_level": constant(0)}, observations.ages, observations.years, pt
    )

    def without_level(transformed: Tensor) -> Tensor:
        residuals = box_cox.inverse(transformed, parameters["box_cox"], units.box_cox_shift, pt)
        return shaped + residuals * units.residual_size

    smooth = without_level(field)
    with_nugget = without_level(field + nugget)
    # The data determine the surface's mean far better than its constant, so the sampler moves the
    # mean. The prior is unchanged.
    offset = with_nugget.mean()
    mean = pm.Normal("level_noise", prior.mean[-1] + offset, prior.precision[-1] ** -0.5)
    level = pm.Deterministic("difference_level", mean - offset)
    pm.Deterministic("difference", (level + smooth) * units.age_scale, dims=GRID)
    target.likelihood.add(builder, (level + with_nugget) * units.age_scale, [])
