"""Fitting a trend together with a residual field, by integrating the field out.

The likelihood is replaced by its quadratic expansion at the joint mode (Laplace's method). Then:

1. The kernel's and the likelihood's parameters are importance sampled, with the field and the
   linearised trend integrated out.
2. The trend is sampled by NUTS, with the field integrated out at those parameters' mode.
3. The field is drawn given each pair of those draws.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.components.builder import Builder, Tensor, constant
from bayesmort.components.likelihoods import Likelihood
from bayesmort.components.terms.field import Field, nearby
from bayesmort.inference.laplace.banded import Design, States
from bayesmort.inference.laplace.importance import HyperPosterior, Values
from bayesmort.inference.laplace.marginal import Expansion, Marginal, Priors, by_period
from bayesmort.inference.nuts import sampler
from bayesmort.inference.nuts.curvature import within
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.nuts.whitening import standardise

METHOD = (
    "Laplace's approximation, with the field integrated out: NUTS for the trend at the kernel's "
    "mode, and importance sampling for the kernel"
)

Declare = Callable[[Callable[[Builder], object]], Builder]

_STEP = 1e-5
_NEGLIGIBLE = 1e-7


def sample(
    declare: Declare,
    add_trend: Callable[[Builder], Tensor],
    field: Field,
    likelihood: Likelihood,
    hyper: HyperPosterior,
    settings: sampler.Settings,
    seed: np.random.SeedSequence,
) -> tuple[xr.Dataset, xr.Dataset, Expansion]:
    """Steps 1 and 2: the draws, their statistics, and the expansion that they rest on.

    `declare` runs a function in a new PyMC model.
    """

    def add_predictor(builder: Builder) -> None:
        dims = (*builder.population_dims(), "age", "year")
        pm.Deterministic("predictor", add_trend(builder), dims=dims)

    builder = declare(add_predictor)
    grid, prior = builder.grid, Density(builder)
    expansion = Expansion(grid, likelihood, by_period(prior.value("predictor", prior.start)))

    def collapsed(start: np.ndarray) -> Density:
        density = Density(declare(lambda b: _observe(add_trend(b), field, expansion, hyper.values)))
        density.start = start
        return density

    def tune(point: np.ndarray) -> Marginal:
        designs, precision, slope = _linearised(prior, point)

        def priors(values: Values) -> Priors:
            return Priors(field.process(field.given(values), grid), precision, slope)

        marginal = Marginal(expansion, designs, priors)
        marginal.settle(hyper.values)
        marginal.settle(hyper.maximise(marginal.log_evidence))
        return marginal

    rng, shape = np.random.default_rng(seed.spawn(1)[0]), (settings.chains, settings.draws)
    with threadpool_limits(1):
        tune(prior.start)
        target = standardise(collapsed(prior.start))
        mode = target.points(np.zeros(target.size))
        kernel, weights = hyper.sample(tune(mode).log_evidence, shape, rng)
        density = collapsed(mode)
    trend, statistics, _ = sampler.sample(density, settings, seed, grid.deaths.size)
    return trend.assign(kernel.data_vars), statistics.assign(weights), expansion


def draw(
    field: Field,
    expansion: Expansion,
    draws: xr.Dataset,
    trend: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Step 3: the field given each draw's `trend`, (chain, draw, ..., age, year)."""
    surfaces = np.empty_like(trend, order="C")
    for place, states, _, pull in _conditionals(field, expansion, draws, trend):
        white = states.forward(pull)
        _flat(surfaces)[place] = states.backward(white + rng.standard_normal(white.shape)).T
    return surfaces


def left_out(
    field: Field, expansion: Expansion, draws: xr.Dataset, trend: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's predictor given a draw's trend and kernel and all other cells' deaths.

    Returns its mean and its standard deviation, in the shape of `trend`.
    """
    means, deviations = np.array(trend, order="C"), np.empty_like(trend, order="C")
    for place, states, weight, pull in _conditionals(field, expansion, draws, trend):
        mean, variance = states.backward(states.forward(pull)), states.variances()[..., None]
        kept = 1 - weight[..., None] * variance
        _flat(means)[place] += ((mean - variance * pull) / kept).T
        _flat(deviations)[place] = np.sqrt(variance / kept).T
    return means, deviations


def _flat(surfaces: np.ndarray) -> np.ndarray:
    return surfaces.reshape(surfaces.shape[0] * surfaces.shape[1], -1, *surfaces.shape[-2:])


def _conditionals(
    field: Field, expansion: Expansion, draws: xr.Dataset, trend: np.ndarray
) -> Iterator[tuple[tuple[np.ndarray, int], States, np.ndarray, np.ndarray]]:
    """For draws that share a kernel, and each population: the field's weights and pulls."""
    names = [*field.parameters(), *expansion.likelihood.parameters]
    with threadpool_limits(1):
        for values, rows in nearby({name: draws[name].values for name in names}):
            process = field.process(field.given(values), expansion.grid)
            scores, weights = expansion.score_and_weight(values)
            for i, (at, score, weight) in enumerate(
                zip(expansion.at, scores, weights, strict=True)
            ):
                gap = at[..., None] - _flat(trend)[rows, i].T
                pull = score[..., None] + weight[..., None] * gap
                yield (rows, i), States(process, weight), weight, pull


def _linearised(prior: Density, point: np.ndarray) -> tuple[list[Design], np.ndarray, np.ndarray]:
    """The trend and its log prior near a point, in its latent coordinates."""
    latent = np.setdiff1d(np.arange(len(point)), prior.hyper)
    moves = _STEP * (latent[:, None] == np.arange(len(point)))
    offsets = by_period(prior.value("predictor", point))
    moved = by_period(prior.value("predictor", point + moves)).reshape(-1, *offsets.shape)
    slopes = ((moved - offsets) / _STEP).reshape(len(latent), len(offsets), -1)
    designs = [Design(at, np.ascontiguousarray(slopes[:, i].T)) for i, at in enumerate(offsets)]
    values, vectors = np.linalg.eigh(within(prior, point, latent[None])[0])
    return designs, vectors * np.abs(values) @ vectors.T, prior(point)[1][latent]


def _observe(trend: Tensor, field: Field, expansion: Expansion, values: Values) -> None:
    """Add the likelihood of the trend, with the field integrated out."""
    process = field.process(field.given(values), expansion.grid)
    scores, weights = expansion.score_and_weight(values)
    gaps = constant(expansion.at) - trend.reshape(expansion.at.mT.shape).mT
    pulls = scores + weights * gaps
    total = -(gaps * (scores + pulls)).sum() / 2
    for i, weight in enumerate(weights):
        states, n = States(process, weight), process.size
        solved: list[Tensor] = []
        for t, inverse in enumerate(states.inverses):
            rest = pulls[i, t]
            for lag in range(1, min(t, process.order) + 1):
                block = states.bands[t - lag][(lag - 1) * n : lag * n]
                rest -= _times(block, solved[t - lag])
            solved.append(_times(inverse, rest))
        total += (pt.stack(solved) ** 2).sum() / 2
    pm.Potential("deaths", total)


def _times(matrix: np.ndarray, vector: Tensor) -> Tensor:
    """The factor is triangular and dies away from its diagonal, and the tape skips zeros."""
    sizes = np.abs(matrix)
    kept = sizes > _NEGLIGIBLE * sizes.max(1, keepdims=True)
    # Each row stays one run.
    kept = np.maximum.accumulate(kept, 1) & np.maximum.accumulate(kept[:, ::-1], 1)[:, ::-1]
    return (constant(np.ascontiguousarray(matrix * kept)) * vector).sum(-1)
