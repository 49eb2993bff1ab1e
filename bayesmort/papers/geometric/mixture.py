"""A mixture of normals, from which the tempering proposes whole bumps."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmort.priors.compiled import compiled

_POINTS, _ROUNDS = 4000, 20
# A proposal should be wider than its target.
_WIDENING = 1.15
_STANDARD_SHARE = 0.05


class Mixture(NamedTuple):
    """`roots` are the covariances' Cholesky factors, and `whiteners` their inverses."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    whiteners: np.ndarray


def standard(size: int) -> Mixture:
    return Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None], np.eye(size)[None])


def fitted(points: np.ndarray, components: int, rng: np.random.Generator) -> Mixture:
    """By the EM algorithm, with the standard normal as a further component."""
    points = rng.permutation(points)[:_POINTS]
    size = points.shape[1]
    squares = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    nearest = ((points[:, None] - points[:components]) ** 2).sum(-1).argmin(1)
    shares = 1.0 * (nearest == np.unique(nearest)[:, None])
    for _ in range(_ROUNDS):
        counts = shares.sum(1) + 1e-9
        means = shares @ points / counts[:, None]
        scatter = (shares @ squares).reshape(-1, size, size)
        scatter -= counts[:, None, None] * means[:, :, None] * means[:, None]
        # No component may collapse onto the repeated draws of a chain that was stuck.
        covariances = (scatter + 0.02 * np.eye(size)) / (counts[:, None, None] + 1)
        precisions = np.linalg.inv(covariances)
        pulls = (precisions @ means[..., None])[..., 0]
        heights = np.log(counts) - (np.linalg.slogdet(covariances)[1] + (pulls * means).sum(1)) / 2
        logs = pulls @ points.T - precisions.reshape(len(counts), -1) @ squares.T / 2
        shares = special.softmax(heights[:, None] + logs, 0)
    weights = np.append((1 - _STANDARD_SHARE) * counts / counts.sum(), _STANDARD_SHARE)
    roots = np.linalg.cholesky(np.vstack([_WIDENING * covariances, np.eye(size)[None]]))
    return Mixture(weights, np.vstack([means, np.zeros(size)]), roots, np.linalg.inv(roots))


@compiled
def draw(mixture: Mixture, out: np.ndarray) -> None:
    k, left = 0, np.random.random() - mixture.weights[0]
    while left > 0 and k < len(mixture.weights) - 1:
        k += 1
        left -= mixture.weights[k]
    for i in range(len(out)):
        out[i] = mixture.means[k, i]
    for j in range(len(out)):
        noise = np.random.standard_normal()
        for i in range(j, len(out)):
            out[i] += mixture.roots[k, i, j] * noise


@compiled
def log_ratio(mixture: Mixture, point: np.ndarray) -> float:
    """Of the standard normal's density to the mixture's."""
    density, own = 0.0, 0.0
    for k in range(len(mixture.weights)):
        height, square = mixture.weights[k], 0.0
        for i in range(len(point)):
            white = 0.0
            for j in range(i + 1):
                white += mixture.whiteners[k, i, j] * (point[j] - mixture.means[k, j])
            height *= mixture.whiteners[k, i, i]
            square += white**2
        if square < 200:
            density += height * np.exp(-square / 2)
    for i in range(len(point)):
        own += point[i] ** 2
    return -own / 2 - np.log(density)
