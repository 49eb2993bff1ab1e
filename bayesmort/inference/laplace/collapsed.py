"""Collapsed sampling of a bilinear trend together with dynamic Gaussian terms, such as a field.

The predictor is η = f(φ) + A x, where the trend f holds the terms of Lee-Carter's kind. The
log-likelihood is replaced by its quadratic expansion, so x can be integrated out. Then:

1. The hyperparameters θ are importance sampled, with f linearised and φ integrated out too.
2. φ is sampled by NUTS, with x integrated out at the mode of θ.
3. x is drawn given each pair of those draws.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.data.draws import SAMPLE
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm, pt
from bayesmort.inference.laplace.arrow import GroupFactor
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
_STANDARD_ERRORS = 3
SHRINKAGE = (
    f"has a further normal prior: its classical estimate, within {_STANDARD_ERRORS} standard errors"
)

_DIFFERENCE_STEP = 1e-5
_MIN_CURVATURE = 1e-6
# Entries of a factor below this share of the largest in their row are dropped from the graph.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Trend:
    """The functions through which collapsed sampling uses a model.

    Attributes:
        declare: Runs a function in a new PyMC model, and returns the builder.
        add: Adds the trend's variables φ to a model, and returns f(φ).
        surfaces: Returns f(φ) for posterior draws, as (population, period, age, draw).
        marginal: Returns the marginal of the dynamic terms, given further terms and an offset.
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
        surface = pt.broadcast_to(trend.add(builder), builder.observations.deaths.shape)
        pm.Deterministic("predictor", surface, dims=(*builder.population_dims(), "age", "year"))

    builder = trend.declare(add_predictor)
    prior = Density(builder)
    dynamic = trend.marginal([], 0.0)

    def joint_at_mode(point: np.ndarray) -> Marginal:
        """Linearise the trend at a point, and move θ and the approximations to the joint mode."""
        offset, linearised = _linearised(prior, point, builder.observations.populations)
        joint = trend.marginal([linearised], offset)
        # These are shared, so the search updates them for `dynamic` too.
        joint.expansion = dynamic.expansion
        joint.weights = dynamic.weights
        find_mode(joint, hyper)
        return joint

    def collapsed_density(start: np.ndarray) -> Density:
        conditional = dynamic.given(hyper.values)
        density = Density(trend.declare(lambda builder: _observe(trend.add(builder), conditional)))
        density.start = start
        return density

    rng = np.random.default_rng(seed.spawn(1)[0])
    with threadpool_limits(1):
        dynamic.expansion.at = by_period(prior.value("predictor", prior.start))
        joint_at_mode(prior.start)
        standardised = standardise(collapsed_density(prior.start))
        mode = standardised.points(np.zeros(standardised.size))
        joint = joint_at_mode(mode)
        count = settings.chains * settings.draws
        points, measures, _ = hyper.sample(
            joint.log_evidence, count, rng, joint.layout.threads(settings.cores)
        )
        density = collapsed_density(mode)
    draws, statistics, _ = sampler.sample(density, settings, seed, builder.observations.deaths.size)

    def surfaces(rows: np.ndarray) -> np.ndarray:
        """Return the trend of a few draws. That of all would be as large as the field."""
        chain, draw = (xr.Variable(SAMPLE, at) for at in np.divmod(rows[None], settings.draws))
        return trend.surfaces(draws.drop_vars(SAMPLE).isel(chain=chain, draw=draw))

    with threadpool_limits(1):
        terms, _ = draw_terms(dynamic, hyper.coordinates, points, settings, rng, surfaces)
    posterior = xr.merge([draws, hyper.coordinates.draws(points, settings), terms], join="exact")
    return Run(posterior.drop_attrs(deep=False), statistics.assign(measures))


def shrink(builder: Builder, term: BilinearTerm, initial: StartingValues) -> None:
    """Shrink an estimated loading towards its classical estimate.

    The likelihood cannot tell trend from field. Left free, the loading fits some transient
    pattern and the field takes the long-run decline, which a forecast would then let fade.
    """
    if isinstance(term.loading, Free):
        gap = builder.model[term.loading.name] - constant(initial.loading)
        precision = constant(initial.information / _STANDARD_ERRORS**2)
        pm.Potential(f"{term.loading.name}_shrinkage", -(precision * gap**2).sum() / 2)


def shrink_slopes(departure: Tensor, observations: Observations) -> None:
    """Shrink the trend's slope over time at each age towards that of its classical estimate.

    A cohort effect can explain the fall in mortality as well as a period index can, and a field
    cannot be made orthogonal to it year by year.

    Args:
        departure: The trend less its classical estimate, (..., age, year).
    """
    deaths, years = observations.deaths, observations.years
    totals = np.maximum(deaths.sum(-1, keepdims=True), 1e-9)
    time = years - (deaths * years).sum(-1, keepdims=True) / totals
    information = (deaths * time**2).sum(-1, keepdims=True) + 1e-9
    z_scores = (departure * constant(deaths * time / np.sqrt(information))).sum(-1)
    pm.Potential("slope_shrinkage", -((z_scores / _STANDARD_ERRORS) ** 2).sum() / 2)


def _linearised(
    prior: "Density", point: np.ndarray, populations: dict[str, np.ndarray]
) -> tuple[np.ndarray, StaticTerm]:
    """Return the trend at a point, and its first-order change from there as a Gaussian term.

    The term's prior is the normal approximation to the trend's, with its hyperparameters fixed.
    """
    from bayesmort.inference.nuts.curvature import block_curvature

    latent = np.setdiff1d(np.arange(len(point)), prior.hyper)
    steps = _DIFFERENCE_STEP * (latent[:, None] == np.arange(len(point)))
    surface = prior.value("predictor", point)
    differences = prior.value("predictor", point + steps) - surface
    jacobian = np.moveaxis(differences / _DIFFERENCE_STEP, 0, -1)
    eigenvalues, eigenvectors = np.linalg.eigh(block_curvature(prior, point, latent[None])[0])
    covariance = eigenvectors / np.maximum(np.abs(eigenvalues), _MIN_CURVATURE) @ eigenvectors.T
    _, gradient = prior(point)
    mean = covariance @ gradient[latent]
    term = regression("trend", "coordinate", jacobian, mean, covariance, None, populations)
    return by_period(surface), term


def _observe(trend: Tensor, conditional: Conditional) -> None:
    """Add the trend's log-likelihood: the log evidence of `marginal`, with the trend as offset."""
    _, score, weight = conditional.quadratic
    surface = pt.broadcast_to(trend, conditional.layout.assembly.observations.deaths.shape)
    gap = constant(conditional.at) - surface.reshape(conditional.at.mT.shape).mT
    score_at_trend = score + weight * gap
    total = -(gap * (score + score_at_trend)).sum() / 2
    for group, factor in zip(conditional.layout.groups, conditional.factor.groups, strict=True):
        group_score = pt.concatenate([score_at_trend[i] for i in group.members], axis=1)
        total += (_whitened(factor, group_score) ** 2).sum() / 2
    pm.Potential("deaths", total)


def _whitened(factor: GroupFactor, score: Tensor) -> Tensor:
    """Return the graph of `States.forward` on Zᵀ times a group's score, (period, cell)."""
    states = factor.states
    observation = factor.design.observation
    n = observation.shape[1]
    is_identity = np.array_equal(observation, np.eye(n))
    solved: list[Tensor] = []
    for t, inverse in enumerate(states.inverses):
        remainder = score[t] if is_identity else _times(observation.T, score[t])
        for lag in range(1, min(t, states.order) + 1):
            remainder -= _times(states.bands[t - lag][(lag - 1) * n : lag * n], solved[t - lag])
        solved.append(_times(inverse, remainder))
    return pt.stack(solved)


def _times(matrix: np.ndarray, vector: Tensor) -> Tensor:
    """Return matrix @ vector with negligible entries set to zero, which the gradient tape skips."""
    sizes = np.abs(matrix)
    kept = sizes > _NEGLIGIBLE * sizes.max(1, keepdims=True)
    # Only the ends of a row are dropped, since the tape is fastest on a contiguous run.
    kept = np.maximum.accumulate(kept, 1) & np.maximum.accumulate(kept[:, ::-1], 1)[:, ::-1]
    return (constant(np.ascontiguousarray(matrix * kept)) * vector).sum(-1)
