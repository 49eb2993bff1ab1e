"""The log-likelihood with the random walks integrated out, and its gradient, in compiled loops.

A cell's log-likelihood is `score * e - weight * e**2 / 2`, where e is its `gap` plus its age's
walk. A Kalman filter gives the integral. Its derivatives are posterior means (Fisher's identity),
which the smoother gives.
"""

import numba
import numpy as np

from bayesmort.inference.nuts.tape import fast_log, pointer
from bayesmort.papers.mortality_change.walks import FIRST_YEAR_SPREAD
from bayesmort.priors.builder import Tensor
from bayesmort.priors.compiled import compiled
from bayesmort.priors.compiled_op import CompiledScalar


def log_evidence(sigma: Tensor, gap: Tensor, score: Tensor, weight: Tensor) -> Tensor:
    """Return the evidence up to a constant, given the walks' scales and arrays (year, age)."""
    return CompiledScalar(_kernel)(weight.shape, FIRST_YEAR_SPREAD, sigma, gap, score, weight)


@compiled
def _filter(spread: float, sigma: np.ndarray, cells: np.ndarray, states: np.ndarray) -> float:
    """Return the evidence, and write each cell's filtered state to `states`.

    A state is the walk's precision, its mean times that, and the share of both that the next year
    keeps. In this form no digits are lost, however small `sigma` is.
    """
    years, ages = cells.shape[1:]
    carried_precision = np.full(ages, spread**-2)
    carried_information = np.zeros(ages)
    totals = np.zeros(ages)
    for t in range(years):
        gap, score, weight = cells[0, t], cells[1, t], cells[2, t]
        precision, information, kept = states[0, t], states[1, t], states[2, t]
        # Short loops over few arrays are the ones that the compiler vectorises.
        for x in range(ages):
            precision[x] = carried_precision[x] + weight[x]
        for x in range(ages):
            information[x] = carried_information[x] + score[x] - weight[x] * gap[x]
        for x in range(ages):
            totals[x] += gap[x] * (2 * score[x] - weight[x] * gap[x])
        # The last year's walk is integrated over all its values, as if the next step were infinite.
        has_next = 1.0 * (t < years - 1)
        for x in range(ages):
            variance = sigma[x] ** 2 if has_next else 1.0
            kept[x] = 1 / (has_next + variance * precision[x])
            totals[x] += variance * kept[x] * information[x] ** 2 + fast_log(kept[x])
        for x in range(ages):
            carried_precision[x] = kept[x] * precision[x]
            carried_information[x] = kept[x] * information[x]
    return totals.sum() / 2


@compiled
def _smooth(sigma: np.ndarray, cells: np.ndarray, states: np.ndarray, by_sigma: np.ndarray) -> None:
    """Replace the filtered states by the derivatives in `cells`, and fill `by_sigma`."""
    years, ages = cells.shape[1:]
    variance = states[2, -1].copy()
    mean = states[1, -1] * variance
    for t in range(years - 1, -1, -1):
        gap, score, weight = cells[0, t], cells[1, t], cells[2, t]
        precision, information, kept = states[0, t], states[1, t], states[2, t]
        if t < years - 1:
            for x in range(ages):
                share = kept[x] * precision[x]
                # The derivative of the evidence in the mean of the step to the next year.
                by_step = share * mean[x] - kept[x] * information[x]
                by_sigma[x] += sigma[x] * (by_step**2 + share**2 * variance[x] - share)
            for x in range(ages):
                mean[x] = kept[x] * (mean[x] + sigma[x] ** 2 * information[x])
                variance[x] = kept[x] * (kept[x] * variance[x] + sigma[x] ** 2)
        by_gap, by_score, by_weight = precision, information, kept
        for x in range(ages):
            by_score[x] = gap[x] + mean[x]
        for x in range(ages):
            by_gap[x] = score[x] - weight[x] * by_score[x]
        for x in range(ages):
            by_weight[x] = -(by_score[x] ** 2 + variance[x]) / 2


@compiled(signature="void(int64, int64)")
def _kernel(arguments: int, results: int) -> None:
    years, ages, spread = numba.carray(pointer(arguments), 3, np.float64)
    shape = 3, int(years), int(ages)
    first_cell = 3 + shape[2]
    size = first_cell + 3 * shape[1] * shape[2]
    inputs = numba.carray(pointer(arguments), size, np.float64)
    out = numba.carray(pointer(results), 1 + size, np.float64)
    sigma, cells = inputs[3:first_cell], inputs[first_cell:].reshape(shape)
    by_sigma, states = out[4 : 1 + first_cell], out[1 + first_cell :].reshape(shape)
    out[0] = _filter(spread, sigma, cells, states)
    _smooth(sigma, cells, states, by_sigma)
