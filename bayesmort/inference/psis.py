"""Pareto-smoothed importance sampling (PSIS; Vehtari et al. 2024) of many samples at once.

A generalised Pareto distribution is fitted to each sample's largest weights, which are then
replaced by its quantiles. The tests check that the values equal ArviZ's. ArviZ takes the samples
one by one, which for every cell of a national grid takes longer than the fit.
"""

import numpy as np
from scipy import special

_SHORTEST_TAIL = 5
FEWEST_DRAWS = 5 * _SHORTEST_TAIL


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normalised, smoothed log weights of log ratios (sample, draw), and each Pareto k.

    k is infinite for a sample whose tail could not be fitted.
    """
    count = log_ratios.shape[1]
    if count < FEWEST_DRAWS:
        raise ValueError(
            f"Pareto smoothing needs {FEWEST_DRAWS} draws, not {count}. Fit with more."
        )
    tail_length = int(min(3 * np.sqrt(count), count / 5))
    log_weights = log_ratios - log_ratios.max(1, keepdims=True)
    rows = np.arange(len(log_ratios))[:, None]
    largest = np.argpartition(log_weights, -tail_length - 1)[:, -tail_length - 1 :]
    largest = largest[rows, np.argsort(log_weights[rows, largest])]
    cutoff, tail = np.split(np.exp(log_weights[rows, largest]), [1], axis=1)
    with np.errstate(all="ignore"):
        shape, scale = _generalised_pareto(tail - cutoff)
        log_survival = np.log1p(-(np.arange(tail_length) + 0.5) / tail_length)
        quantiles = np.minimum(np.log(cutoff + scale * np.expm1(-shape * log_survival) / shape), 0)
    # A tail that is all ties, or that underflows, cannot be fitted and is left unsmoothed.
    fitted = np.isfinite(quantiles).all(1)
    log_weights[rows[fitted], largest[fitted, 1:]] = quantiles[fitted]
    log_total = np.log(np.exp(log_weights).sum(1, keepdims=True))
    return log_weights - log_total, np.where(fitted, shape[:, 0], np.inf)


def _generalised_pareto(excesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape and scale of a generalised Pareto distribution for each sorted row.

    The estimate is Zhang and Stephens's (2009), with the shape shrunk towards one half.
    """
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
