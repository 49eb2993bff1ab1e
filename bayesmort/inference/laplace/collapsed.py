"""Collapsed sampling of a bilinear trend together with dynamic Gaussian terms, such as a field.

The predictor is η = f(φ) + A x, where the trend f holds the terms of Lee-Carter's kind. The
log-likelihood is replaced by its quadratic expansion, so x can be integrated out. Then:

1. The hyperparameters θ are importance sampled, with f linearised and φ integrated out too.
2. φ is sampled by NUTS, with x integrated out at the mode of θ. See `trend_likelihood`.
3. x is drawn given each pair of those draws.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.data.draws import SAMPLE
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm
from bayesmort.inference.laplace.engine import draw_terms
from bayesmort.inference.laplace.hyperparameters.importance import HyperPosterior
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.inference.laplace.scoring import find_mode
from bayesmort.inference.laplace.trend_likelihood import Projected, observe_exactly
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
    "at their hyperparameters' mode, with their response to it linearised where that is accurate, "
    "and importance sampling for the hyperparameters"
)
_STANDARD_ERRORS = 3
SHRINKAGE = (
    f"has a further normal prior: its classical estimate, within {_STANDARD_ERRORS} standard errors"
)

_DIFFERENCE_STEP = 1e-5
_MIN_CURVATURE = 1e-6
_JITTER = 1e-10
# The projected likelihood is used if the standard deviation of its errors at these draws is small.
# To first order, that bounds how many posterior standard deviations any mean can move.
_TEST_DRAWS = 32
_MOST_ERROR = 0.05
# The first mode is only the point at which the trend is linearised again.
_MOST_ERROR_FOR_MODE = 1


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


class _Linearised(NamedTuple):
    """The trend at a point, its tangents there, and its change along those as a Gaussian term.

    The term's prior is the normal approximation to the trend's, with its hyperparameters fixed.
    """

    surface: np.ndarray
    tangents: np.ndarray
    term: StaticTerm


def sample(
    trend: Trend, hyper: HyperPosterior, settings: Settings, seed: np.random.SeedSequence
) -> Run:
    from bayesmort.inference.nuts import sampler
    from bayesmort.inference.nuts.density import Density
    from bayesmort.inference.nuts.transport import StandardisedDensity
    from bayesmort.inference.nuts.whitening import standardise

    builder = trend.declare(trend.add)
    prior = Density(builder)
    dynamic = trend.marginal([], 0.0)

    def joint_at_mode(linear: _Linearised) -> Marginal:
        """Move θ and the approximations to their mode, with the linearised trend integrated out."""
        joint = trend.marginal([linear.term], linear.surface)
        # These are shared, so the search updates them for `dynamic` too.
        joint.expansion = dynamic.expansion
        joint.weights = dynamic.weights
        find_mode(joint, hyper)
        return joint

    def standardised(
        observe: Callable[[Tensor], None], start: np.ndarray
    ) -> tuple[Density, StandardisedDensity]:
        density = Density(trend.declare(lambda builder: observe(trend.add(builder))))
        density.start = start
        return density, standardise(density)

    def collapsed(
        linear: _Linearised, start: np.ndarray, tolerance: float
    ) -> tuple[Density, StandardisedDensity]:
        """Return φ's density at the present θ, with the projected likelihood if that is close."""
        conditional = dynamic.given(hyper.values)
        projected = Projected(conditional, linear.surface, linear.tangents)
        density, target = standardised(projected.observe, start)
        noise = np.random.default_rng(0).standard_normal((1, _TEST_DRAWS, target.size))
        errors = projected.errors(trend.surfaces(density.draws(target.points(noise))))
        if errors.std() < tolerance:
            return density, target
        return standardised(partial(observe_exactly, conditional), start)

    rng = np.random.default_rng(seed.spawn(1)[0])
    populations = builder.observations.populations
    with threadpool_limits(1):
        linear = _linearised(trend, prior, prior.start, populations)
        dynamic.expansion.at = linear.surface
        joint_at_mode(linear)
        _, target = collapsed(linear, prior.start, _MOST_ERROR_FOR_MODE)
        mode = target.points(np.zeros(target.size))
        linear = _linearised(trend, prior, mode, populations)
        joint = joint_at_mode(linear)
        count = settings.chains * settings.draws
        points, measures, _ = hyper.sample(
            joint.log_evidence, count, rng, joint.layout.threads(settings.cores)
        )
        density, target = collapsed(linear, mode, _MOST_ERROR)
    del joint, linear
    cells = builder.observations.deaths.size
    draws, statistics, _ = sampler.sample(density, settings, seed, cells, target)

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
    trend: Trend, prior: "Density", point: np.ndarray, populations: dict[str, np.ndarray]
) -> _Linearised:
    """Return the trend's first-order expansion at a point.

    The tangents are those of the model's variables, each of which moves few cells. One of the
    sampler's coordinates would move them all, through the constraints.
    """
    from bayesmort.inference.nuts.curvature import block_curvature

    latent = np.setdiff1d(np.arange(len(point)), prior.hyper)
    steps = _DIFFERENCE_STEP * (latent[:, None] == np.arange(len(point)))
    draws = prior.draws(np.vstack([point, point + steps])[None])
    rows = [values.values.reshape(1 + len(latent), -1) for values in draws.data_vars.values()]
    at_point, *moved = np.hstack(rows)
    by_coordinate = (moved - at_point).T / _DIFFERENCE_STEP

    # The trend is linear in each variable alone, so a step of one is exact, and rounds least.
    shifted = at_point + np.eye(1 + len(at_point), len(at_point), -1)
    columns = np.split(shifted, np.cumsum([row.shape[1] for row in rows])[:-1], axis=1)
    variables = {
        name: (values.dims, column.reshape(1, -1, *values.shape[2:]))
        for (name, values), column in zip(draws.data_vars.items(), columns, strict=True)
    }
    surfaces = trend.surfaces(xr.Dataset(variables, draws.drop_vars(SAMPLE).coords)).astype(float)
    changes = surfaces[..., 1:] - surfaces[..., :1]
    used = changes.any((0, 1, 2)) & by_coordinate.any(1)
    tangents = changes[..., used]

    eigenvalues, eigenvectors = np.linalg.eigh(block_curvature(prior, point, latent[None])[0])
    root = eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), _MIN_CURVATURE))
    factor = by_coordinate[used] @ root
    mean = factor @ root.T @ prior(point)[1][latent]
    # The constraints would make the covariance singular.
    covariance = factor @ factor.T * (1 + _JITTER * np.eye(len(mean)))
    design = tangents.swapaxes(1, 2).reshape(
        *map(len, populations.values()), *tangents.shape[2:0:-1], -1
    )
    term = regression("trend", "coordinate", design, mean, covariance, None, populations)
    return _Linearised(surfaces[..., 0].copy(), tangents, term)
