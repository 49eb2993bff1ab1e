"""Importance sampling of a few hyperparameters whose likelihood is costly.

Points u are normal scores of the priors, so the log posterior is log p(y | u) - uᵀ u / 2. These
methods are tried in turn, until the Pareto-smoothed weights pass their diagnostics:

1. Draw from the surrogate. Its log weights are small and smooth, so compute a few and interpolate
   the others, if cross-validation allows.
2. Draw from the surrogate, and compute every weight.
3. Adaptive multiple importance sampling (Cornuet et al. 2012), from Student-t proposals that start
   at the mode. Without a surrogate this is the only method, and it ends early if the log
   posterior can be interpolated between its points.

Systematic resampling then turns the weighted points into draws.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy
from scipy import optimize, special

from bayesmort import threads
from bayesmort.inference.diagnostics import MAX_MISFIT, MAX_PARETO_K, MIN_ESS
from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates, Values
from bayesmort.inference.laplace.hyperparameters.interpolation import (
    interpolate,
    interpolated_draws,
)
from bayesmort.inference.laplace.hyperparameters.surrogate import Derivatives, Surrogate
from bayesmort.inference.psis import smoothed

LogLikelihood = Callable[[Values], float]
# The log posterior at points (draw, coordinate).
Target = Callable[[np.ndarray], np.ndarray]

# How many weights have been computed at each attempt of the first and of the second method.
_INTERPOLATED_FROM = (32, 64, 128, 256)
_ALL_COMPUTED = range(MIN_ESS + 40, 1201, 40)
FEWEST_POINTS = 600
# Interpolated weights cost nothing, so this many more points can make up for uneven ones.
_MORE_POINTS = 2400
# Interpolation must add less error to the posterior means than the Monte Carlo error of this many
# draws. The standard is stricter for a few hyperparameters.
_EQUIVALENT_DRAWS = 150
_EQUIVALENT_DRAWS_IF_FEW = 800
_FEW = 8
# With more hyperparameters, only interpolated weights are even enough to be used.
_MAX_FOR_EXACT_WEIGHTS = 24
# Log weights are never floored closer to their median than this: a seventh of the median weight.
_NEGLIGIBLE = 2

# The settings of adaptive importance sampling.
_DEGREES_OF_FREEDOM = 14
_BATCH_SIZE = 125
_MAX_BATCHES = 30
# After this many exact weights it tries to interpolate the log posterior.
_KRIGED_FROM = (250, 375, 500)

# The limits on a normal score, and on its change in one Newton step.
_MAX_SCORE = 30
_MAX_STEP = 1.0
# The step of finite differences, in the posterior's standard deviations.
_DIFFERENCE_STEP = 1e-3


class Proposal(NamedTuple):
    """Draws from the surrogate, with any log-likelihoods already computed for the first few."""

    points: np.ndarray
    log_likelihoods: Sequence[float] = ()


class Resampled(NamedTuple):
    """Equally weighted draws from the posterior.

    Attributes:
        points: The draws, (draw, coordinate).
        measures: The diagnostics of the importance weights.
        rows: Each draw's row in the proposal, or None unless all those rows had a weight.
    """

    points: np.ndarray
    measures: dict[str, float]
    rows: np.ndarray | None


class Weighted(NamedTuple):
    """One attempt's points (draw, coordinate) and their log weights.

    Attributes:
        misfit: If the log weights are interpolated, the variance of their errors per coordinate.
        pareto_k: If the weights were evened out, the shape of the tail of the exact ones.
    """

    points: np.ndarray
    log_weights: np.ndarray
    misfit: float | None = None
    pareto_k: float | None = None


class HyperPosterior:
    """The hyperparameters' posterior: a search for its mode, and a sampler that starts there.

    Attributes:
        point: The current estimate of the mode.
        root: A matrix R such that R Rᵀ is the covariance that the curvature there implies.
        surrogate: The likelihood's surrogate, once `step` has been given derivatives.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self.point = np.zeros(coordinates.size)
        self.root = np.eye(coordinates.size) / 3
        self.surrogate: Surrogate | None = None
        self._last_step = np.zeros(coordinates.size)

    @property
    def values(self) -> Values:
        """The hyperparameters at `point`."""
        return self.coordinates.values(self.point)

    def step(self, derivatives: Derivatives) -> float:
        """Take Newton's step, given the log-likelihood's derivatives at `point`.

        Returns the distance to the mode, in the posterior's standard deviations.
        """
        self.surrogate = Surrogate(self.coordinates, self.point, derivatives)
        eigenvalues, eigenvectors = np.linalg.eigh(derivatives.information)
        self.root = eigenvectors / np.sqrt(np.maximum(eigenvalues, 0) + 1)
        whitened_step = self.root.T @ (derivatives.gradient - self.point)
        whitened_last = np.linalg.solve(self.root, self._last_step)
        step = self.root @ whitened_step
        # A step that undoes the last one shows that the curvature was too low.
        if (reversal := -whitened_step @ whitened_last) > 0:
            step /= 1 + reversal / (whitened_last @ whitened_last)
        self._last_step = step / max(np.abs(step).max(initial=0) / _MAX_STEP, 1)
        self.point = np.clip(self.point + self._last_step, -_MAX_SCORE, _MAX_SCORE)
        return float(np.linalg.norm(whitened_step))

    def maximise(
        self, log_likelihood: LogLikelihood, radius: float = np.inf, cores: int | None = 1
    ) -> Values:
        """Move to the mode by L-BFGS with finite differences, for a likelihood with no gradient.

        `radius` is how far from `point` the likelihood can be trusted, in normal scores.
        """
        target = _target("Finding the mode", log_likelihood, self.coordinates, cores)
        start = self.point
        root = _covariance_root(target, start, self.root)
        (at_start,) = target(start[None])
        differences = _DIFFERENCE_STEP * np.eye(len(start) + 1, len(start), -1)

        def loss_and_gradient(whitened_step: np.ndarray) -> tuple[float, np.ndarray]:
            steps = (whitened_step + differences) @ root.T
            trusted = np.clip(steps, -radius, radius)
            penalties = ((steps - trusted) ** 2).sum(1)
            losses = np.minimum(at_start - target(start + trusted) + penalties, 1e8)
            return losses[0], (losses[1:] - losses[0]) / _DIFFERENCE_STEP

        options = {"gtol": 0.05, "ftol": 1e-3 / 30, "maxiter": 50}
        best = optimize.minimize(
            loss_and_gradient, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options
        )
        self.point = start + np.clip(root @ best.x, -radius, radius)
        self.root = _covariance_root(target, self.point, root) if np.abs(best.x).max() > 1 else root
        return self.values

    def correct_tails(self, log_likelihood: LogLikelihood, cores: int | None = 1) -> None:
        """Correct the surrogate where the most uncertain scale is very small or very large."""
        assert self.surrogate
        target = _target("Checking the tails", log_likelihood, self.coordinates, cores)
        self.surrogate.correct_tails(lambda points: target(points) + (points**2).sum(1) / 2)

    def sample(
        self,
        log_likelihood: LogLikelihood,
        count: int,
        rng: np.random.Generator,
        cores: int | None = 1,
        proposal: Proposal | None = None,
    ) -> Resampled:
        """Return `count` draws. By default they are resampled from a few hundred points."""
        if not len(self.point):
            return Resampled(np.empty((count, 0)), {}, np.arange(count))

        target = _target("Importance sampling", log_likelihood, self.coordinates, cores)
        from_surrogate = self._from_surrogate(target, rng, proposal) if self.surrogate else ()
        for attempt in chain(from_surrogate, self._adaptive(target, rng)):
            weights, pareto_k = _smoothed_weights(attempt.log_weights)
            pareto_k = pareto_k if attempt.pareto_k is None else attempt.pareto_k
            ess = 1 / (weights @ weights)
            is_last_resort = attempt.misfit is not None and self._must_interpolate
            if is_last_resort or (ess > MIN_ESS and pareto_k < MAX_PARETO_K):
                break
        measures = {"pareto_k": pareto_k, "importance_ess": ess}
        if attempt.misfit is not None:
            measures["surrogate_misfit"] = attempt.misfit
        quantiles = (rng.random() + np.arange(count)) / count
        chosen = np.minimum(np.searchsorted(weights.cumsum(), quantiles), len(weights) - 1)
        rows = rng.permutation(chosen)
        return Resampled(attempt.points[rows], measures, None if attempt.misfit is None else rows)

    @property
    def _must_interpolate(self) -> bool:
        return self.coordinates.size > _MAX_FOR_EXACT_WEIGHTS

    def _from_surrogate(
        self, target: Target, rng: np.random.Generator, proposal: Proposal | None
    ) -> Iterator[Weighted]:
        """Yield the attempts of the first two methods, with ever more evaluations of the target."""
        surrogate = self.surrogate
        assert surrogate
        size = self.coordinates.size
        first, computed = proposal or Proposal(surrogate.draw(FEWEST_POINTS, rng))
        log_weights = np.array(computed) - surrogate.log_likelihood(first[: len(computed)])
        points = first
        for end in (*_INTERPOLATED_FROM, *_ALL_COMPUTED):
            if end > len(points):
                points = np.vstack([points, surrogate.draw(_ALL_COMPUTED[-1] - len(points), rng)])
            if len(new := points[len(log_weights) : end]):
                log_proposal = surrogate.log_likelihood(new) - (new**2).sum(1) / 2
                log_weights = np.append(log_weights, target(new) - log_proposal)
            if end in _ALL_COMPUTED:
                yield Weighted(points[:end], log_weights)
            elif np.isfinite(log_weights).all():
                floored = _floored(log_weights)
                values, error = interpolate(first, floored)
                if error <= _largest_error(size, end) or self._must_interpolate:
                    yield Weighted(first, values, error / size)
                    if proposal is None:
                        more = np.vstack([first, surrogate.draw(_MORE_POINTS, rng)])
                        yield Weighted(more, interpolate(more, floored).values, error / size)

    def _adaptive(self, target: Target, rng: np.random.Generator) -> Iterator[Weighted]:
        """Yield all points so far after each batch, weighted against the mixture of proposals."""
        size = self.coordinates.size
        mean = self.point
        covariance = self.root @ self.root.T
        proposals = [scipy.stats.multivariate_t(mean, covariance, _DEGREES_OF_FREEDOM)]
        points = np.empty((0, size))
        log_posterior = np.empty(0)
        for _ in range(_MAX_BATCHES):
            new = proposals[-1].rvs(_BATCH_SIZE, rng).reshape(_BATCH_SIZE, size)
            points = np.vstack([points, new])
            log_posterior = np.append(log_posterior, target(new))
            log_mixture = special.logsumexp([proposal.logpdf(points) for proposal in proposals], 0)
            log_weights = log_posterior - log_mixture
            yield Weighted(points, log_weights)

            weights, pareto_k = _smoothed_weights(log_weights)
            sample_mean = weights @ points
            sample_covariance = (points - sample_mean).T * weights @ (points - sample_mean)
            # With few effective points, the proposal moves only part of the way to their moments.
            fraction = 1 / (1 + 3 * size * weights @ weights)
            mean = mean + fraction * (sample_mean - mean)
            covariance = covariance + fraction * (sample_covariance - covariance)
            proposals.append(scipy.stats.multivariate_t(mean, covariance, _DEGREES_OF_FREEDOM))
            if not self.surrogate and len(points) in _KRIGED_FROM and pareto_k < MAX_PARETO_K:
                new, evened, error = interpolated_draws(
                    self.coordinates, points, log_posterior, weights, proposals[-1], rng
                )
                if error <= _largest_error(size, len(points)) and len(new) > MIN_ESS:
                    yield Weighted(new, evened, error / size, pareto_k)


def _target(
    name: str, log_likelihood: LogLikelihood, coordinates: Coordinates, cores: int | None
) -> Target:
    """Return the log posterior, which is -inf wherever it cannot be computed.

    `name` is the name of the progress step.
    """

    def at(point: np.ndarray) -> float:
        if np.abs(point).max() > _MAX_SCORE:
            return -np.inf
        try:
            value = -point @ point / 2 + log_likelihood(coordinates.values(point))
        except np.linalg.LinAlgError:
            return -np.inf
        return float(value) if np.isfinite(value) else -np.inf

    return lambda points: np.array(threads.each(name, at, list(points), cores))


def _largest_error(size: int, computed: int) -> float:
    """Return the largest variance of errors with which interpolated log weights are accepted."""
    draws = _EQUIVALENT_DRAWS_IF_FEW if size <= _FEW else _EQUIVALENT_DRAWS
    return min((size + computed) / draws, MAX_MISFIT * size)


def _covariance_root(target: Target, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return a square root of the inverse negative Hessian, by differences along `steps.T`."""
    size = len(point)
    i, j = np.triu_indices(size, 1)
    moves = np.vstack([steps.T, steps.T[i] + steps.T[j]]) / 2
    values = target(np.vstack([point, point + moves, point - moves]))
    curvatures = 4 * np.minimum(2 * values[0] - values[1:].reshape(2, -1).sum(0), 1e6)
    matrix = np.diag(curvatures[:size])
    matrix[i, j] = matrix[j, i] = (curvatures[size:] - curvatures[i] - curvatures[j]) / 2
    inverse = np.linalg.inv(steps)
    eigenvalues, eigenvectors = np.linalg.eigh(inverse.T @ matrix @ inverse)
    return eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), 0.5))


def _floored(log_weights: np.ndarray) -> np.ndarray:
    """Raise negligible log weights to a floor, since outliers would spoil the interpolation."""
    median = np.median(log_weights)
    robust_deviation = 1.48 * np.median(np.abs(log_weights - median))
    return np.maximum(log_weights, median - max(3 * robust_deviation, _NEGLIGIBLE))


def _smoothed_weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return normalised Pareto-smoothed weights, and the shape k of their tail."""
    logs, shapes = smoothed(np.maximum(log_weights - log_weights.max(), -300)[None])
    return np.exp(logs[0]), float(shapes[0])
