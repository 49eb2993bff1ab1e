"""Straightening curved ridges, by the density's third derivatives at its mode.

Where a loading multiplies an index, the data may fix their product far better than either. The
posterior is then a thin ridge that curves, and no linear map makes it round. Its long directions
are those in which the parameters move most, and the rest follow them along a parabola.
"""

import numpy as np

from bayesmort.inference.nuts.transport import Standardised

_DIRECTIONS = 24
# In standard deviations.
_STEP = 0.3
_PROBES = 32


def straightened(target: Standardised) -> Standardised:
    """The target with bends, if those bring it nearer to a standard normal."""
    transport, count = target.transport, min(_DIRECTIONS, len(target.transport.common_root) // 2)
    hyper, latent = transport.sway.shape
    common = slice(hyper, hyper + len(transport.common_root))
    left, lengths, right = np.linalg.svd(transport.common_root.astype(float))
    directions, ridge = np.zeros((2, count, target.size))
    directions[:, common], ridge[:, common] = right[:count], (left / lengths).T[:count]
    pulls = np.zeros((count * (count + 1) // 2, target.size))
    for pull, i, j in zip(pulls, *np.tril_indices(count), strict=True):
        found = _mixed_derivative(target, directions[i], directions[j]) / (2 if i == j else 1)
        pull[hyper : hyper + latent] = found[hyper : hyper + latent]
    # With the hyperparameters at rest the transport is linear, and its curvature is the identity.
    moved = target.points(pulls - pulls @ directions.T @ directions)
    bent = target.but(ridge=ridge, bends=moved[:, transport.order] - transport.centre)
    probes = np.random.default_rng(0).standard_normal((_PROBES, target.size))
    # The mean gain estimates the fall in Kullback-Leibler divergence.
    return bent if np.mean([bent(z)[0] - target(z)[0] for z in probes]) > 0 else target


def _mixed_derivative(target: Standardised, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of the gradient, along two directions."""
    corners = [(a * b, a * one + b * other) for a in (1, -1) for b in (1, -1)]
    return np.sum([sign * target(_STEP * z)[1] for sign, z in corners], 0) / (2 * _STEP) ** 2
