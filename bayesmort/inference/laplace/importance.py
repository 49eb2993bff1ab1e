"""The posterior of a few hyperparameters whose likelihood is costly.

Importance sampling from a surrogate, where there is one. Its log weights are small and smooth, so
they are computed for a few draws and interpolated for the rest, if cross-validation allows.
Otherwise all are computed. Without a surrogate, or if that fails too, adaptive multiple importance
sampling (Cornuet et al. 2012) from Student-t proposals, which start at the mode.

The weights are Pareto-smoothed, and then resampled into draws.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
import scipy
from scipy import optimize, special

from bayesmort import threads
from bayesmort.inference.diagnostics import MAX_MISFIT, MAX_PARETO_K, MIN_ESS
from bayesmort.inference.laplace.hyperparameters import Coordinates, Values
from bayesmort.inference.laplace.interpolation import interpolate
from bayesmort.inference.laplace.surrogate import Derivatives, Surrogate
from bayesmort.inference.psis import smoothed

LogLikelihood = Callable[[Values], float]
Target = Callable[[np.ndarray], float]
Targets = Callable[[np.ndarray], np.ndarray]

_DEGREES_OF_FREEDOM = 14
# How many of the surrogate's draws have their weights computed, at each attempt.
_INTERPOLATED_FROM = (32, 64, 128, 256)
_COMPUTED = range(MIN_ESS + 40, 1201, 40)
FEWEST_POINTS = 600
# Interpolated weights are free, so uneven ones can be made up for by more points.
_MORE_POINTS = 2400
# Interpolating must add less error to the hyperparameters' means than so many draws would have: the
# first if they are few. Past `_MOST_WEIGHTED` of them no other weights would hold.
_WORTH_IF_FEW, _WORTH = 800, 150
_FEW, _MOST_WEIGHTED = 8, 24
# A log weight this far below the median is a seventh of it.
_NEGLIGIBLE = 2
_BATCH, _MOST_BATCHES = 125, 30
# In the priors' standard deviations: how far a search may go from their centre, and in one step.
_REACH = 30
_STRIDE = 1.0


class Proposal(NamedTuple):
    """Draws of the surrogate, and the log-likelihoods of the first few if those are known."""

    points: np.ndarray
    heights: Sequence[float] = ()


class Resampled(NamedTuple):
    """Points (draw, coordinate), the measures of their weights, and their rows in the proposal.

    There are no `rows` unless all the proposal's points had a weight.
    """

    points: np.ndarray
    measures: dict[str, float]
    rows: np.ndarray | None


class Weighted(NamedTuple):
    """`misfit` is the variance of interpolated log weights' errors, for each coordinate."""

    points: np.ndarray
    log_weights: np.ndarray
    misfit: float | None = None


class HyperPosterior:
    """Points are normal scores of the priors.

    Attributes:
        point: The last mode that was found.
        root: Of the covariance that the curvature there implies.
        surrogate: Of the likelihood there, if its derivatives were given.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates, self.point = coordinates, np.zeros(coordinates.size)
        self.root = np.eye(coordinates.size) / 3
        self.surrogate: Surrogate | None = None
        self._last_step = np.zeros(coordinates.size)

    @property
    def values(self) -> Values:
        return self.coordinates.values(self.point)

    def step(self, found: Derivatives) -> float:
        """Take Newton's step, given the log-likelihood's derivatives.

        Returns the distance to the mode, in the posterior's standard deviations.
        """
        self.surrogate = Surrogate(self.coordinates, self.point, found)
        values, vectors = np.linalg.eigh(found.information)
        self.root = vectors / np.sqrt(np.maximum(values, 0) + 1)
        white = self.root.T @ (found.gradient - self.point)
        step, last = self.root @ white, np.linalg.solve(self.root, self._last_step)
        # A step that undoes the last one shows that the curvature was too low.
        if (back := -white @ last) > 0:
            step /= 1 + back / (last @ last)
        self._last_step = step / max(np.abs(step).max(initial=0) / _STRIDE, 1)
        self.point = np.clip(self.point + self._last_step, -_REACH, _REACH)
        return float(np.linalg.norm(white))

    def maximise(self, log_likelihood: LogLikelihood, radius: float = np.inf) -> Values:
        """Move to the mode of a likelihood that has no gradient.

        `radius` is how far from here it can be trusted, in the priors' standard deviations.
        """
        target, start = self._target(log_likelihood), self.point
        root, base = _root(target, start, self.root), target(start)

        def loss(z: np.ndarray) -> float:
            step = root @ z
            trusted = np.clip(step, -radius, radius)
            return min(base - target(start + trusted) + ((step - trusted) ** 2).sum(), 1e8)

        options = {"eps": 1e-3, "gtol": 0.05, "ftol": 1e-3 / 30, "maxiter": 50}
        best = optimize.minimize(loss, 0 * start, method="L-BFGS-B", options=options)
        self.point = start + np.clip(root @ best.x, -radius, radius)
        self.root = _root(target, self.point, root) if np.abs(best.x).max() > 1 else root
        return self.values

    def sample(
        self,
        log_likelihood: LogLikelihood,
        count: int,
        rng: np.random.Generator,
        cores: int | None = 1,
        proposal: Proposal | None = None,
    ) -> Resampled:
        """`count` draws. By default the surrogate proposes a few hundred points for them."""
        if not len(self.point):
            return Resampled(np.empty((count, 0)), {}, np.arange(count))

        def target(points: np.ndarray) -> np.ndarray:
            height = self._target(log_likelihood)
            return np.array(threads.each("Importance sampling", height, list(points), cores))

        guided = self._from_surrogate(target, rng, proposal) if self.surrogate else ()
        for attempt in chain(guided, self._adaptive(target, rng)):
            weights, pareto_k = _smoothed(attempt.log_weights)
            ess, last = 1 / (weights @ weights), attempt.misfit is not None and self._is_large
            if last or (ess > MIN_ESS and pareto_k < MAX_PARETO_K):
                break
        points, measures = attempt.points, {"pareto_k": pareto_k, "importance_ess": ess}
        if attempt.misfit is not None:
            measures["surrogate_misfit"] = attempt.misfit
        rungs = (rng.random() + np.arange(count)) / count
        chosen = np.minimum(np.searchsorted(weights.cumsum(), rungs), len(points) - 1)
        rows = rng.permutation(chosen)
        return Resampled(points[rows], measures, None if attempt.misfit is None else rows)

    @property
    def _is_large(self) -> bool:
        return self.coordinates.size > _MOST_WEIGHTED

    def _from_surrogate(
        self, target: Targets, rng: np.random.Generator, proposal: Proposal | None
    ) -> Iterator[Weighted]:
        """Attempts, each with more evaluations of the target than the last."""
        assert self.surrogate
        size = self.coordinates.size
        first, heights = proposal or Proposal(self.surrogate.draw(FEWEST_POINTS, rng))
        points = first
        known = np.array(heights) - self.surrogate.log_likelihood(first[: len(heights)])
        for end in (*_INTERPOLATED_FROM, *_COMPUTED):
            if end > len(points):
                points = np.vstack([points, self.surrogate.draw(_COMPUTED[-1] - len(points), rng)])
            if len(fresh := points[len(known) : end]):
                proposed = self.surrogate.log_likelihood(fresh) - (fresh**2).sum(1) / 2
                known = np.append(known, target(fresh) - proposed)
            if end in _COMPUTED:
                yield Weighted(points[:end], known)
            elif np.isfinite(known).all():
                floored = _floored(known)
                values, error = interpolate(first, floored)
                worth = _WORTH_IF_FEW if size <= _FEW else _WORTH
                if error <= min((size + end) / worth, MAX_MISFIT * size) or self._is_large:
                    yield Weighted(first, values, error / size)
                    if proposal is None:
                        more = np.vstack([first, self.surrogate.draw(_MORE_POINTS, rng)])
                        yield Weighted(more, interpolate(more, floored).values, error / size)

    def _adaptive(self, target: Targets, rng: np.random.Generator) -> Iterator[Weighted]:
        mean, covariance, size = self.point, self.root @ self.root.T, len(self.point)
        proposals, points, heights = [], np.empty((0, size)), np.empty(0)
        for _ in range(_MOST_BATCHES):
            proposals.append(scipy.stats.multivariate_t(mean, covariance, _DEGREES_OF_FREEDOM))
            fresh = proposals[-1].rvs(_BATCH, rng).reshape(_BATCH, size)
            points, heights = np.vstack([points, fresh]), np.append(heights, target(fresh))
            mixture = special.logsumexp([proposal.logpdf(points) for proposal in proposals], 0)
            yield Weighted(points, heights - mixture)
            weights = _smoothed(heights - mixture)[0]
            # Few effective points move the proposal only part of the way.
            trust, centre = 1 / (1 + 3 * size * weights @ weights), weights @ points
            spread = (points - centre).T * weights @ (points - centre)
            mean = mean + trust * (centre - mean)
            covariance = covariance + trust * (spread - covariance)

    def _target(self, log_likelihood: LogLikelihood) -> Target:
        def target(point: np.ndarray) -> float:
            if np.abs(point).max() > _REACH:
                return -np.inf
            try:
                height = -point @ point / 2 + log_likelihood(self.coordinates.values(point))
            except np.linalg.LinAlgError:
                return -np.inf
            return float(height) if np.isfinite(height) else -np.inf

        return target


def _root(target: Target, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A root of the covariance that the curvature implies, by differences along `steps`."""
    size, centre, half = len(point), target(point), steps.T / 2

    def bend(move: np.ndarray) -> float:
        return 4 * min(2 * centre - target(point + move) - target(point - move), 1e6)

    matrix = np.diag([bend(move) for move in half])
    for i, j in combinations(range(size), 2):
        matrix[i, j] = matrix[j, i] = (bend(half[i] + half[j]) - matrix[i, i] - matrix[j, j]) / 2
    inverse = np.linalg.inv(steps)
    values, vectors = np.linalg.eigh(inverse.T @ matrix @ inverse)
    return vectors / np.sqrt(np.maximum(np.abs(values), 0.5))


def _floored(log_weights: np.ndarray) -> np.ndarray:
    """How far below the rest a weight lies hardly matters, but it would spoil an interpolation."""
    centre = np.median(log_weights)
    spread = 1.48 * np.median(np.abs(log_weights - centre))
    return np.maximum(log_weights, centre - max(3 * spread, _NEGLIGIBLE))


def _smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    logs, shapes = smoothed(np.maximum(log_weights - log_weights.max(), -300)[None])
    return np.exp(logs[0]), float(shapes[0])
