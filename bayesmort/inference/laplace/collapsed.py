"""Fitting terms of Lee-Carter's kind together with dynamic Gaussian ones, such as a field.

The first are the trend here. The likelihood is replaced by its quadratic expansion. Then:

1. The dynamic terms' and the likelihood's hyperparameters are importance sampled, with those terms
   and the linearised trend integrated out.
2. The trend is sampled by NUTS, with the dynamic terms integrated out at the hyperparameters' mode.
3. The dynamic terms are drawn given each pair of those draws.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.data.observations import Observations
from bayesmort.deferred import pm, pt
from bayesmort.inference.laplace.arrow import Part
from bayesmort.inference.laplace.engine import draw_terms
from bayesmort.inference.laplace.expansion import by_period
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.laplace.marginal import Conditional, Marginal
from bayesmort.inference.laplace.scoring import find_mode
from bayesmort.inference.run import Run, Settings
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.terms.assembly.regression import regression
from bayesmort.terms.bilinear.base import BilinearTerm, StartingValues
from bayesmort.terms.bilinear.loadings import Free
from bayesmort.terms.gaussian import GaussianTerm, StaticTerm

if TYPE_CHECKING:
    from bayesmort.inference.nuts.density import Density

METHOD = (
    "Laplace's approximation, with the dynamic Gaussian terms integrated out: NUTS for the trend "
    "at their hyperparameters' mode, and importance sampling for those"
)
_SLACK = 3
SHRINKAGE = f"has a further normal prior: its classical estimate, within {_SLACK} standard errors"

_STEP = 1e-5
_FLATTEST = 1e-6
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Trend:
    """What this route needs of a model.

    Attributes:
        declare: Runs a function in a new PyMC model.
        add: Adds the trend's variables, and returns its surface.
        surfaces: The trend of its draws, (population, period, age, draw).
        marginal: Of the dynamic terms and any further ones, about an offset.
    """

    declare: Callable[[Callable[[Builder], object]], Builder]
    add: Callable[[Builder], Tensor]
    surfaces: Callable[[xr.Dataset], np.ndarray]
    marginal: Callable[[Sequence[GaussianTerm], Any], Marginal]


def sample(
    trend: Trend, hyper: HyperPosterior, settings: Settings, seed: np.random.SeedSequence
) -> Run:
    from bayesmort.inference.nuts import sampler
    from bayesmort.inference.nuts.density import Density
    from bayesmort.inference.nuts.whitening import standardise

    def add_predictor(builder: Builder) -> None:
        whole = pt.broadcast_to(trend.add(builder), builder.observations.deaths.shape)
        pm.Deterministic("predictor", whole, dims=(*builder.population_dims(), "age", "year"))

    builder = trend.declare(add_predictor)
    prior, dynamic = Density(builder), trend.marginal([], 0.0)

    def tuned(point: np.ndarray) -> Marginal:
        offset, linearised = _linearised(prior, point, builder.observations.populations)
        joint = trend.marginal([linearised], offset)
        joint.expansion, joint.weights = dynamic.expansion, dynamic.weights
        find_mode(joint, hyper)
        return joint

    def collapsed(start: np.ndarray) -> Density:
        found = dynamic.given(hyper.values)
        density = Density(trend.declare(lambda builder: _observe(trend.add(builder), found)))
        density.start = start
        return density

    rng = np.random.default_rng(seed.spawn(1)[0])
    with threadpool_limits(1):
        dynamic.expansion.at = by_period(prior.value("predictor", prior.start))
        tuned(prior.start)
        target = standardise(collapsed(prior.start))
        mode = target.points(np.zeros(target.size))
        count = settings.chains * settings.draws
        joint = tuned(mode)
        points, measures, _ = hyper.sample(
            joint.log_evidence, count, rng, joint.layout.threads(settings.cores)
        )
        density = collapsed(mode)
    draws, statistics, _ = sampler.sample(density, settings, seed, builder.observations.deaths.size)
    with threadpool_limits(1):
        known = trend.surfaces(draws)
        terms, _ = draw_terms(
            dynamic, hyper.coordinates, points, settings, rng, lambda rows: known[..., rows]
        )
    posterior = xr.merge([draws, hyper.coordinates.draws(points, settings), terms], join="exact")
    return Run(posterior.drop_attrs(deep=False), statistics.assign(measures))


def shrink(builder: Builder, term: BilinearTerm, initial: StartingValues) -> None:
    """Shrink an estimated loading towards its classical estimate.

    The likelihood cannot tell trend from field. Left free, the loading turns to some passing
    pattern and the field takes the long-run decline, which a forecast would then let fade.
    """
    if isinstance(term.loading, Free):
        gap = builder.model[term.loading.name] - constant(initial.loading)
        precision = constant(initial.information / _SLACK**2)
        pm.Potential(f"{term.loading.name}_shrinkage", -(precision * gap**2).sum() / 2)


def hold_slopes(departure: Tensor, observations: Observations) -> None:
    """Shrink the trend's slope over time at each age towards that of its classical estimate.

    A cohort effect can carry the fall in mortality as well as a period index, but a field cannot be
    kept out of its shapes year by year.
    """
    deaths = np.maximum(observations.deaths.sum(-1, keepdims=True), 1e-9)
    time = (
        observations.years
        - (observations.deaths * observations.years).sum(-1, keepdims=True) / deaths
    )
    information = (observations.deaths * time**2).sum(-1, keepdims=True) + 1e-9
    errors = (departure * constant(observations.deaths * time / np.sqrt(information))).sum(-1)
    pm.Potential("slope_shrinkage", -((errors / _SLACK) ** 2).sum() / 2)


def _linearised(
    prior: "Density", point: np.ndarray, populations: dict[str, np.ndarray]
) -> tuple[np.ndarray, StaticTerm]:
    """The trend at a point, and its change near there as a term in the latent coordinates."""
    from bayesmort.inference.nuts.curvature import block_curvature

    latent = np.setdiff1d(np.arange(len(point)), prior.hyper)
    moves = _STEP * (latent[:, None] == np.arange(len(point)))
    surface = prior.value("predictor", point)
    slopes = np.moveaxis((prior.value("predictor", point + moves) - surface) / _STEP, 0, -1)
    values, vectors = np.linalg.eigh(block_curvature(prior, point, latent[None])[0])
    covariance = vectors / np.maximum(np.abs(values), _FLATTEST) @ vectors.T
    mean = covariance @ prior(point)[1][latent]
    return by_period(surface), regression(
        "trend", "coordinate", slopes, mean, covariance, None, populations
    )


def _observe(trend: Tensor, found: Conditional) -> None:
    """Add the likelihood of the trend, with the dynamic terms integrated out."""
    _, scores, weights = found.quadratic
    surface = pt.broadcast_to(trend, found.layout.assembly.observations.deaths.shape)
    gaps = constant(found.at) - surface.reshape(found.at.mT.shape).mT
    pulls = scores + weights * gaps
    total = -(gaps * (scores + pulls)).sum() / 2
    for group, part in zip(found.layout.groups, found.posterior.parts, strict=True):
        own = pt.concatenate([pulls[i] for i in group.members], axis=1)
        total += (_whitened(part, own) ** 2).sum() / 2
    pm.Potential("deaths", total)


def _whitened(part: Part, pulls: Tensor) -> Tensor:
    """`States.forward`, as a graph."""
    states, observation = part.states, part.design.observation
    n, solved = observation.shape[1], list[Tensor]()
    direct = np.array_equal(observation, np.eye(n))
    for t, inverse in enumerate(states.inverses):
        rest = pulls[t] if direct else _times(observation.T, pulls[t])
        for lag in range(1, min(t, states.order) + 1):
            rest -= _times(states.bands[t - lag][(lag - 1) * n : lag * n], solved[t - lag])
        solved.append(_times(inverse, rest))
    return pt.stack(solved)


def _times(matrix: np.ndarray, vector: Tensor) -> Tensor:
    """The factor is triangular and dies away from its diagonal, and the tape skips zeros."""
    sizes = np.abs(matrix)
    kept = sizes > _NEGLIGIBLE * sizes.max(1, keepdims=True)
    # Each row stays one run.
    kept = np.maximum.accumulate(kept, 1) & np.maximum.accumulate(kept[:, ::-1], 1)[:, ::-1]
    return (constant(np.ascontiguousarray(matrix * kept)) * vector).sum(-1)
