"""Pareto-smoothed importance weights (Vehtari et al. 2024) of many samples at once.

The values are ArviZ's, which the tests check. ArviZ takes the samples one by one, and for a
national grid that lasts longer than the fit.
"""

import numpy as np
from scipy import special

_SHORTEST_TAIL = 5
FEWEST_DRAWS = 5 * _SHORTEST_TAIL


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (sample, draw): log weights whose exponents sum to one, and each sample's Pareto k."""
    count = log_ratios.shape[1]
    if count < FEWEST_DRAWS:
        raise ValueError(
            f"Pareto smoothing needs {FEWEST_DRAWS} draws, not {count}. Fit with more."
        )
    length = int(min(3 * np.sqrt(count), count / 5))
    logs, rows = log_ratios - log_ratios.max(1, keepdims=True), np.arange(len(log_ratios))[:, None]
    largest = np.argpartition(logs, -length - 1)[:, -length - 1 :]
    largest = largest[rows, np.argsort(logs[rows, largest])]
    cutoff, tail = np.split(np.exp(logs[rows, largest]), [1], axis=1)
    with np.errstate(all="ignore"):
        shape, scale = _generalised_pareto(tail - cutoff)
        rungs = np.log1p(-(np.arange(length) + 0.5) / length)
        quantiles = np.minimum(np.log(cutoff + scale * np.expm1(-shape * rungs) / shape), 0)
    # A tail of ties, or one beyond the range of floats, has no fit and stays as it is.
    fitted = np.isfinite(quantiles).all(1)
    logs[rows[fitted], largest[fitted, 1:]] = quantiles[fitted]
    return logs - np.log(np.exp(logs).sum(1, keepdims=True)), np.where(fitted, shape[:, 0], np.inf)


def _generalised_pareto(excesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Zhang and Stephens's (2009) estimate for each sorted row, with the shape shrunk to a half."""
    count = excesses.shape[1]
    size = 30 + int(np.sqrt(count))
    quartile = excesses[:, [int(count / 4 + 0.5) - 1]]
    rates = 1 / excesses[:, -1:] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)

    def shape_at(rate: np.ndarray) -> np.ndarray:
        return np.log1p(-rate * excesses).mean(1, keepdims=True)

    shapes = np.hstack([shape_at(rate[:, None]) for rate in rates.T])
    weights = special.softmax(count * (np.log(-rates / shapes) - shapes - 1), axis=1)
    rate = (weights * rates).sum(1, keepdims=True)
    shape = shape_at(rate)
    return (count * shape + 5) / (count + 10), -shape / rate
