"""A mixture of normals, from which the tempering proposes whole bumps."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmort.priors.compiled import compiled

_MOST_POINTS = 4000
_ROUNDS = 20
# A proposal should be wider than its target.
_WIDENING = 1.15
_STANDARD_SHARE = 0.05


class Mixture(NamedTuple):
    """A mixture of normals. `roots` are Cholesky factors, and `whiteners` their inverses."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    whiteners: np.ndarray


def standard(size: int) -> Mixture:
    """Return the standard normal distribution as a mixture with one component."""
    return Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None], np.eye(size)[None])


def fitted(points: np.ndarray, components: int, rng: np.random.Generator) -> Mixture:
    """Fit a mixture to the points by the EM algorithm, and add a standard normal component."""
    points = rng.permutation(points)[:_MOST_POINTS]
    size = points.shape[1]
    squares = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    nearest = ((points[:, None] - points[:components]) ** 2).sum(-1).argmin(1)
    responsibilities = 1.0 * (nearest == np.unique(nearest)[:, None])
    for _ in range(_ROUNDS):
        counts = responsibilities.sum(1) + 1e-9
        means = responsibilities @ points / counts[:, None]
        scatter = (responsibilities @ squares).reshape(-1, size, size)
        scatter -= counts[:, None, None] * means[:, :, None] * means[:, None]
        # No component may collapse onto the repeated draws of a chain that was stuck.
        covariances = (scatter + 0.02 * np.eye(size)) / (counts[:, None, None] + 1)
        precisions = np.linalg.inv(covariances)
        scaled_means = (precisions @ means[..., None])[..., 0]
        constants = (
            np.log(counts) - (np.linalg.slogdet(covariances)[1] + (scaled_means * means).sum(1)) / 2
        )
        logs = scaled_means @ points.T - precisions.reshape(len(counts), -1) @ squares.T / 2
        responsibilities = special.softmax(constants[:, None] + logs, 0)
    weights = np.append((1 - _STANDARD_SHARE) * counts / counts.sum(), _STANDARD_SHARE)
    roots = np.linalg.cholesky(np.vstack([_WIDENING * covariances, np.eye(size)[None]]))
    return Mixture(weights, np.vstack([means, np.zeros(size)]), roots, np.linalg.inv(roots))


@compiled
def draw(mixture: Mixture, out: np.ndarray) -> None:
    """Write one draw from the mixture into `out`."""
    k = 0
    remainder = np.random.random() - mixture.weights[0]
    while remainder > 0 and k < len(mixture.weights) - 1:
        k += 1
        remainder -= mixture.weights[k]
    for i in range(len(out)):
        out[i] = mixture.means[k, i]
    for j in range(len(out)):
        noise = np.random.standard_normal()
        for i in range(j, len(out)):
            out[i] += mixture.roots[k, i, j] * noise


@compiled
def log_ratio(mixture: Mixture, point: np.ndarray) -> float:
    """Return the log of the standard normal's density over the mixture's, at the point."""
    density = 0.0
    squared_norm = 0.0
    for k in range(len(mixture.weights)):
        height = mixture.weights[k]
        square = 0.0
        for i in range(len(point)):
            white = 0.0
            for j in range(i + 1):
                white += mixture.whiteners[k, i, j] * (point[j] - mixture.means[k, j])
            height *= mixture.whiteners[k, i, i]
            square += white**2
        if square < 200:
            density += height * np.exp(-square / 2)
    for i in range(len(point)):
        squared_norm += point[i] ** 2
    return -squared_norm / 2 - np.log(density)
