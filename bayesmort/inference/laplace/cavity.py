"""Cavity distributions: each count's predictor given all other counts, for leave-one-out scores.

Dividing a count's pseudo-datum out of its predictor's posterior Normal(m, v) leaves a normal with

    variance  v / (1 - weight v)
    mean      m - variance * (the quadratic's gradient at m)

Means are (population, period, age, draw), and standard deviations (population, period, age).
"""

import numpy as np
from scipy import special

from bayesmort.inference.laplace.marginal import Conditional

# The share of a cavity's variance that lies between its draws. Averaged over them the cavity is
# the same for any share, but Pareto smoothing needs importance ratios that differ.
_BETWEEN_SHARE = 0.1
_DRAWS_AT_ONCE = 256


def given_trend(conditional: Conditional, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cavities' means and standard deviations, given each draw of an extra offset."""
    means = np.empty(offsets.shape, np.float32)
    for start in range(0, offsets.shape[-1], _DRAWS_AT_ONCE):
        chunk = ..., slice(start, start + _DRAWS_AT_ONCE)
        means[chunk] = _mean(conditional, conditional.predictors(offsets[chunk]))
    return means, np.sqrt(_variance(conditional))


def draws(conditional: Conditional, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and standard deviations of `count` narrower normals for each cavity.

    Each is the cavity given one posterior draw of a noisy measurement of the count's predictor.
    """
    share = _BETWEEN_SHARE
    posterior_mean = conditional.predictor[..., None]
    variance = _variance(conditional)
    centre = share * posterior_mean + (1 - share) * _mean(conditional, posterior_mean)
    spread = np.sqrt(share**2 * conditional.variance + share * (1 - share) * variance)
    # Evenly spaced quantiles add no Monte Carlo error. Counts are scored one by one, so they can
    # all use the same quantiles.
    quantiles = special.ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
    means = np.multiply.outer(spread, quantiles, dtype=np.float32)
    means += centre
    return means, np.sqrt((1 - share) * variance)


def _variance(conditional: Conditional) -> np.ndarray:
    leverage = conditional.quadratic.weight * conditional.variance
    return np.maximum(conditional.variance, 1e-12) / np.maximum(1 - leverage, 1e-12)


def _mean(conditional: Conditional, posterior_mean: np.ndarray) -> np.ndarray:
    _, score, weight = (values[..., None] for values in conditional.quadratic)
    gradient = score - weight * (posterior_mean - conditional.at[..., None])
    return posterior_mean - _variance(conditional)[..., None] * gradient
