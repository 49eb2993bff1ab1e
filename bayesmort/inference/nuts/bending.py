"""Straighten a banana-shaped posterior by adding a quadratic term to the change of coordinates.

Where a loading multiplies an index, the data may fix their product far better than either factor.
The posterior is then a thin, curved ridge, which no linear map makes round. We take the directions
of largest posterior variance as coordinates along the ridge. The conditional mode of the other
directions is about a quadratic function of those, whose coefficients are the log density's third
derivatives at the mode. Adding that function is a shear, so its Jacobian is one.
"""

import numpy as np

from bayesmort.inference.nuts.transport import StandardisedDensity

_MAX_DIRECTIONS = 24
# The step of the finite differences, in standard deviations.
_STEP = 0.3
_TEST_POINTS = 32


def straightened(target: StandardisedDensity) -> StandardisedDensity:
    """Return the target with a quadratic correction, if that brings it nearer a standard normal."""
    transport = target.transport
    hyper, latent = transport.mean_slopes.shape
    count = min(_MAX_DIRECTIONS, len(transport.common_root) // 2)
    common = slice(hyper, hyper + len(transport.common_root))
    left, lengths, right = np.linalg.svd(transport.common_root.astype(float))
    directions, ridge = np.zeros((2, count, target.size))
    directions[:, common] = right[:count]
    ridge[:, common] = (left / lengths).T[:count]

    # The gradient's second-order Taylor coefficient, for each pair of the longest directions.
    coefficients = np.zeros((count * (count + 1) // 2, target.size))
    for row, i, j in zip(coefficients, *np.tril_indices(count), strict=True):
        derivative = _mixed_derivative(target, directions[i], directions[j]) / (2 if i == j else 1)
        row[hyper : hyper + latent] = derivative[hyper : hyper + latent]
    # At fixed hyperparameters the map is linear and the Hessian is minus the identity, so a change
    # in the gradient moves the conditional mode by the same amount.
    moved = target.points(coefficients - coefficients @ directions.T @ directions)
    bent = target.replace(ridge=ridge, bends=moved[:, transport.order] - transport.centre)

    points = np.random.default_rng(0).standard_normal((_TEST_POINTS, target.size))
    # The mean gain in log density estimates the fall in Kullback-Leibler divergence.
    gain = np.mean([bent(z)[0] - target(z)[0] for z in points])
    return bent if gain > 0 else target


def _mixed_derivative(
    target: StandardisedDensity, one: np.ndarray, other: np.ndarray
) -> np.ndarray:
    """Return the gradient's second derivative along two directions, by central differences."""
    corners = [(a * b, a * one + b * other) for a in (1, -1) for b in (1, -1)]
    return np.sum([sign * target(_STEP * z)[1] for sign, z in corners], 0) / (2 * _STEP) ** 2
