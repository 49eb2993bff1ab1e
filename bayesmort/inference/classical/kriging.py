"""Kriging on the age-period grid: the best linear prediction of a field from its observed cells."""

import numpy as np
from scipy import linalg, optimize

from bayesmort.inference.covariogram import covariogram
from bayesmort.priors.kernels import Kernel
from bayesmort.priors.quantiles import quantile

# A fitted parameter stays within this normal score of its prior's median.
_LARGEST_SCORE = 6.0


class Kriging:
    """Predictions of a field that is stationary over time, from its latest observed cells.

    Args:
        covariances: The field's covariances, of shape (age, age, lag in periods). The lags must
            reach from the first period to the last one that is predicted.
        observed: Whether each cell (age, period) has a value.
        most_cells: The latest periods are used, as far as they hold at most this many values.
            Earlier ones add little to a forecast, and the matrix grows with the count's square.
    """

    def __init__(self, covariances: np.ndarray, observed: np.ndarray, most_cells: int) -> None:
        self._covariances = covariances
        cells_from_period_on = observed.sum(0)[::-1].cumsum()[::-1]
        self._ages, self._periods = np.nonzero(observed & (cells_from_period_on <= most_cells))
        matrix = np.empty((len(self._ages), len(self._ages)))
        for period in np.unique(self._periods):
            rows = self._periods == period
            matrix[rows] = self._covariances_with_data(period)[self._ages[rows]]
        self._factor = linalg.cho_factor(matrix, overwrite_a=True)

    def simple(self, values: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Predict the field in the numbered `periods`, taking its mean to be zero.

        Both `values` and the result have the shape (..., age, period), with at most one more axis.
        """
        data = values[..., self._ages, self._periods]
        weights = linalg.cho_solve(self._factor, data.T, check_finite=False).T
        predictions = np.empty((*values.shape[:-1], len(periods)))
        for i, period in enumerate(periods):
            predictions[..., i] = weights @ self._covariances_with_data(period).T
        return predictions

    def ordinary(self, values: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Predict one field (age, period), whose mean is estimated by generalised least squares."""
        weights = linalg.cho_solve(self._factor, np.ones(len(self._ages)))
        mean = weights @ values[self._ages, self._periods] / weights.sum()
        return mean + self.simple(values - mean, periods)

    def _covariances_with_data(self, period: int) -> np.ndarray:
        """Return the covariances (age, observed cell) of one period with the cells in use."""
        return self._covariances[:, self._ages, np.abs(period - self._periods)]


def fit_variogram(
    kernel: Kernel, values: np.ndarray, ages: np.ndarray, years: np.ndarray
) -> dict[str, float]:
    """Return the kernel's parameters that best fit the empirical variogram of values (age, year).

    The least squares have Cressie's (1993) weights, which favour the short distances that matter
    most to kriging.
    """
    table = covariogram(values, ages, years)[1:]
    table = table[(table["ages"] <= np.ptp(ages) / 2) & (table["years"] <= np.ptp(years) / 2)]
    columns = table[["ages", "years", "pairs", "semivariance"]].to_numpy().T
    age_gaps, year_gaps, pairs, empirical = columns
    priors = kernel.priors()
    no_gap = np.zeros(1)

    def parameters_at(scores: np.ndarray) -> dict[str, float]:
        # The priors' quantiles serve only to keep each parameter within its range.
        roles = zip(priors.items(), scores, strict=True)
        return {
            role: float(quantile(prior, np.array(score))) for (role, (prior, _)), score in roles
        }

    def misfit(scores: np.ndarray) -> np.ndarray:
        parameters = parameters_at(scores)
        fitted = kernel.at(no_gap, no_gap, parameters) - kernel.at(age_gaps, year_gaps, parameters)
        return (empirical / fitted - 1) * np.sqrt(pairs)

    bounds = -_LARGEST_SCORE, _LARGEST_SCORE
    return parameters_at(optimize.least_squares(misfit, np.zeros(len(priors)), bounds=bounds).x)
