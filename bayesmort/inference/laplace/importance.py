"""The posterior of a few hyperparameters whose likelihood is costly.

Importance sampling from a surrogate, where there is one. Otherwise, or if that fails, adaptive
multiple importance sampling (Cornuet et al. 2012) from Student-t proposals, which start at the
mode. The weights are Pareto-smoothed, and then resampled into draws.
"""

from collections.abc import Callable, Iterator
from itertools import chain, combinations

import numpy as np
import scipy
from scipy import optimize, special

from bayesmort import threads
from bayesmort.inference.diagnostics import MAX_PARETO_K, MIN_ESS
from bayesmort.inference.laplace.hyperparameters import Coordinates, Values
from bayesmort.inference.laplace.surrogate import Derivatives, Surrogate
from bayesmort.inference.smoothing import smoothed

LogLikelihood = Callable[[Values], float]
Target = Callable[[np.ndarray], float]
Targets = Callable[[np.ndarray], np.ndarray]
Weighted = tuple[np.ndarray, np.ndarray]

_DEGREES_OF_FREEDOM = 14
_SMALL_BATCH, _MOST_FROM_SURROGATE = 40, 1200
_BATCH, _MOST_BATCHES = 125, 30
# In the priors' standard deviations: how far a search may go from their centre, and in one step.
_REACH = 30
_STRIDE = 1.0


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

    def maximise(self, log_likelihood: LogLikelihood) -> Values:
        """Move to the mode of a likelihood that has no gradient."""
        target, start = self._target(log_likelihood), self.point
        root, base = _root(target, start, self.root), target(start)

        def loss(z: np.ndarray) -> float:
            return min(base - target(start + root @ z), 1e8)

        options = {"eps": 1e-3, "gtol": 0.05, "ftol": 1e-3 / 30, "maxiter": 50}
        best = optimize.minimize(loss, 0 * start, method="L-BFGS-B", options=options)
        self.point = start + root @ best.x
        self.root = _root(target, self.point, root) if np.abs(best.x).max() > 1 else root
        return self.values

    def sample(
        self,
        log_likelihood: LogLikelihood,
        count: int,
        rng: np.random.Generator,
        cores: int | None = 1,
    ) -> tuple[np.ndarray, dict[str, float]]:
        """Points (draw, coordinate), and the weights' Pareto k and effective sample size."""
        if not len(self.point):
            return np.empty((count, 0)), {}

        def target(points: np.ndarray) -> np.ndarray:
            height = self._target(log_likelihood)
            return np.array(threads.each("Importance sampling", height, list(points), cores))

        for attempt in chain(self._from_surrogate(target, rng), self._adaptive(target, rng)):
            points, (weights, pareto_k) = attempt[0], _smoothed(attempt[1])
            if (ess := 1 / (weights @ weights)) > MIN_ESS and pareto_k < MAX_PARETO_K:
                break
        rungs = (rng.random() + np.arange(count)) / count
        chosen = np.minimum(np.searchsorted(weights.cumsum(), rungs), len(points) - 1)
        return points[rng.permutation(chosen)], {"pareto_k": pareto_k, "importance_ess": ess}

    def _from_surrogate(self, target: Targets, rng: np.random.Generator) -> Iterator[Weighted]:
        """Ever more points, with their log weights."""
        if self.surrogate is None:
            return
        points, log_weights = self.surrogate.draw(_MOST_FROM_SURROGATE, rng), np.empty(0)
        proposed = self.surrogate.log_likelihood(points) - (points**2).sum(1) / 2
        for end in range(MIN_ESS + _SMALL_BATCH, len(points) + 1, _SMALL_BATCH):
            fresh = slice(len(log_weights), end)
            log_weights = np.append(log_weights, target(points[fresh]) - proposed[fresh])
            yield points[:end], log_weights

    def _adaptive(self, target: Targets, rng: np.random.Generator) -> Iterator[Weighted]:
        mean, covariance, size = self.point, self.root @ self.root.T, len(self.point)
        proposals, points, heights = [], np.empty((0, size)), np.empty(0)
        for _ in range(_MOST_BATCHES):
            proposals.append(scipy.stats.multivariate_t(mean, covariance, _DEGREES_OF_FREEDOM))
            fresh = proposals[-1].rvs(_BATCH, rng).reshape(_BATCH, size)
            points, heights = np.vstack([points, fresh]), np.append(heights, target(fresh))
            mixture = special.logsumexp([proposal.logpdf(points) for proposal in proposals], 0)
            yield points, heights - mixture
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


def _smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    logs, shapes = smoothed(np.maximum(log_weights - log_weights.max(), -300)[None])
    return np.exp(logs[0]), float(shapes[0])
