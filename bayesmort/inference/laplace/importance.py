"""The posterior of a few hyperparameters whose likelihood is costly and has no gradient.

Adaptive multiple importance sampling (Cornuet et al. 2012) from Student-t proposals, which start
at the mode. The weights are Pareto-smoothed, and then resampled into draws.
"""

import warnings
from collections.abc import Callable
from itertools import combinations

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy import optimize, special, stats

from bayesmort.inference.diagnostics import MAX_PARETO_K, MIN_ESS
from bayesmort.inference.laplace.hyperparameters import Coordinates, Values

_DEGREES_OF_FREEDOM = 14
_BATCH = 125
_MOST_BATCHES = 30
# How far the search may go from the priors' centre, in their unbounded coordinates.
_REACH = 30


class HyperPosterior:
    """The scalar parameters of a PyMC model that holds their priors alone.

    Attributes:
        point: The last mode that was found, in unbounded coordinates.
    """

    def __init__(self, prior: Coordinates) -> None:
        self._prior, self.point = prior, np.zeros(prior.size)
        self._root: np.ndarray | None = None

    @property
    def values(self) -> Values:
        return self._prior.values(self.point)

    def maximise(self, log_likelihood: Callable[[Values], float]) -> Values:
        """Move to the mode. Later searches are quick, because they know the curvature."""
        target, start = self._target(log_likelihood), self.point
        if self._root is None:
            self._root = _root(target, start, 0.3 * np.eye(len(start)))
        root, base = self._root, target(start)

        def loss(z: np.ndarray) -> float:
            return min(base - target(start + root @ z), 1e8)

        options = {"eps": 1e-3, "gtol": 0.05, "ftol": 1e-3 / 30, "maxiter": 50}
        best = optimize.minimize(loss, 0 * start, method="L-BFGS-B", options=options)
        self.point = start + root @ best.x
        if np.abs(best.x).max() > 3:
            self._root = _root(target, self.point, root)
        return self.values

    def sample(
        self,
        log_likelihood: Callable[[Values], float],
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> tuple[xr.Dataset, dict[str, float]]:
        """Draws (chain, draw), and the weights' Pareto k and effective sample size."""
        target, count, size = self._target(log_likelihood), shape[0] * shape[1], len(self.point)
        root = _root(target, self.point, np.eye(size) / 3 if self._root is None else self._root)
        mean, covariance = self.point, root @ root.T
        proposals, points, heights = [], np.empty((0, size)), np.empty(0)
        for _ in range(_MOST_BATCHES):
            proposals.append(stats.multivariate_t(mean, covariance, _DEGREES_OF_FREEDOM))
            fresh = proposals[-1].rvs(_BATCH, rng).reshape(_BATCH, size)
            points = np.vstack([points, fresh])
            heights = np.append(heights, [target(point) for point in fresh])
            mixture = special.logsumexp([proposal.logpdf(points) for proposal in proposals], 0)
            weights, pareto_k = _smoothed(heights - mixture)
            ess = 1 / (weights @ weights)
            if ess >= min(MIN_ESS + 1, count / 2) and pareto_k < MAX_PARETO_K:
                break
            # Few effective points move the proposal only part of the way.
            trust, centre = ess / (ess + 3 * size), weights @ points
            spread = (points - centre).T * weights @ (points - centre)
            mean = mean + trust * (centre - mean)
            covariance = covariance + trust * (spread - covariance)
        rungs = (rng.random() + np.arange(count)) / count
        chosen = np.minimum(np.searchsorted(weights.cumsum(), rungs), len(points) - 1)
        draws = self._prior.draws(points[rng.permutation(chosen)].reshape(*shape, size))
        return draws, {"pareto_k": pareto_k, "importance_ess": ess}

    def _target(self, log_likelihood: Callable[[Values], float]) -> Callable[[np.ndarray], float]:
        def target(point: np.ndarray) -> float:
            if np.abs(point).max() > _REACH:
                return -np.inf
            try:
                height = -point @ point / 2 + log_likelihood(self._prior.values(point))
            except np.linalg.LinAlgError:
                return -np.inf
            return float(height) if np.isfinite(height) else -np.inf

        return target


def _root(
    target: Callable[[np.ndarray], float], point: np.ndarray, steps: np.ndarray
) -> np.ndarray:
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
    with warnings.catch_warnings():
        # The fit's diagnostics report a high k. ArviZ takes the weights' negative logs.
        warnings.simplefilter("ignore")
        smoothed, shape = array_stats.psislw(-np.maximum(log_weights - log_weights.max(), -300))
    return special.softmax(smoothed), float(shape)
