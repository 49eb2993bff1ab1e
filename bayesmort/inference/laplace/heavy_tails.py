"""The normal priors that stand in for Student-t innovations.

Laplace's method replaces a Student-t innovation with n degrees of freedom by a normal one, whose
precision w is its weight. If the innovation's posterior has the mean m and the variance v, then

    w = (n + 1 - 3 w v) / (n + m²)

This gives the innovation the right mean square at both extremes. Where the data determine it, v is
zero and w is the posterior mean of its precision. Where they say nothing of it, w v is one and
1 / w is the Student-t's variance, n / (n - 2). The variational weight has 1 in place of the 3. It
gives such innovations a variance of one, and the fit would make up for that by too large a scale.
"""

import numpy as np


def next_weights(
    squared_mean: np.ndarray, variance: np.ndarray, weights: np.ndarray | float, freedom: float
) -> np.ndarray:
    """Return the innovations' weights, from their posterior under the last ones."""
    # As n falls to 2 the Student-t's variance grows without bound. This keeps it to 3 at most.
    factor = min(3, 1 + 2 * freedom / 3)
    undetermined = np.minimum(weights * variance, 1)
    return (freedom + 1 - factor * undetermined) / (freedom + squared_mean)
