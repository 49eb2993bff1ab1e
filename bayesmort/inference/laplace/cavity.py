"""Each cell's predictor given the deaths in all other cells, for leave-one-out scores.

It is the normal posterior, with the cell's own pseudo-datum divided out.
"""

import numpy as np
from scipy import special

from bayesmort.inference.laplace.marginal import Conditional

# The share of a cavity's variance that lies between its draws. Averaged over them the cavity is
# the same for any share, but Pareto smoothing needs importance ratios that differ.
_BETWEEN = 0.1
_COLUMNS = 256


def given_trend(found: Conditional, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its mean for each column of a further part of the predictor, and its standard deviation."""
    means = np.empty(known.shape, np.float32)
    for start in range(0, known.shape[-1], _COLUMNS):
        some = ..., slice(start, start + _COLUMNS)
        means[some] = _mean(found, found.predictors(known[some]))
    return means, np.sqrt(_variance(found))


def draws(found: Conditional, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The same, given a noisy look at the cell's own predictor for each of `count` draws."""
    posterior, variance = found.predictor[..., None], _variance(found)
    centre = _BETWEEN * posterior + (1 - _BETWEEN) * _mean(found, posterior)
    spread = np.sqrt(_BETWEEN**2 * found.variance + _BETWEEN * (1 - _BETWEEN) * variance)
    # Evenly spread quantiles leave no noise in the scores. The cells are scored one by one, so
    # they can share them.
    scores = special.ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
    means = np.multiply.outer(spread, scores, dtype=np.float32)
    means += centre
    return means, np.sqrt((1 - _BETWEEN) * variance)


def _variance(found: Conditional) -> np.ndarray:
    kept = 1 - found.quadratic.weight * found.variance
    return np.maximum(found.variance, 1e-12) / np.maximum(kept, 1e-12)


def _mean(found: Conditional, posterior: np.ndarray) -> np.ndarray:
    _, score, weight = (values[..., None] for values in found.quadratic)
    slope = score - weight * (posterior - found.at[..., None])
    return posterior - _variance(found)[..., None] * slope
