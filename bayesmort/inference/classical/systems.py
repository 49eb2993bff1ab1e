"""The estimation and simulation of several indices whose innovations are correlated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import linalg

from bayesmort.inference.classical.time_series import (
    Equation,
    TimeSeries,
    automatic,
    maximum_likelihood,
)

_MOST_ROUNDS = 1000
_TOLERANCE = 1e-10
# With fewer periods for each index their covariance is too rough to weight a regression by.
_PERIODS_FOR_EACH = 3
_JITTER = 1e-10


@dataclass(frozen=True)
class System:
    """Fitted time series of indices, which start in the same period and may end in others."""

    series: Sequence[TimeSeries]
    correlation: np.ndarray
    method: str

    def simulate(self, rng: np.random.Generator, count: int, length: int) -> np.ndarray:
        """Return whole paths (path, index, period) of the given length, including their past."""
        first = min(length, *(len(index.values) for index in self.series))
        factor = np.linalg.cholesky(self.correlation + _JITTER * np.eye(len(self.series)))
        innovations = factor @ self._independent(factor, rng, (count, length - first))
        paths = np.empty((count, len(self.series), length))
        for i, index in enumerate(self.series):
            past = min(len(index.values), length)
            paths[:, i, :past] = index.past[:past]
            scaled = innovations[:, i, past - first :] * np.sqrt(index.variance)
            paths[:, i, past:] = index.continued(scaled)
        return paths

    def _independent(
        self, factor: np.ndarray, rng: np.random.Generator, shape: tuple[int, int]
    ) -> np.ndarray:
        """Draw the independent components (path, index, period) of the correlated innovations."""
        residuals = _standardised(self.series)
        whitened = linalg.solve_triangular(
            factor, residuals[np.isfinite(residuals).all(1)].T, lower=True
        )
        pairs = zip(self.series, whitened, strict=True)
        return np.stack(
            [
                _draw_innovations(past, index.dynamics.innovations, rng, shape)
                for index, past in pairs
            ],
            1,
        )


def estimate_system(equations: Sequence[Equation], automatically: bool = False) -> System:
    """Estimate the indices' dynamics, with their given orders or with automatic ones."""
    if automatically:
        series = [automatic(equation.values) for equation in equations]
        series = [
            replace(
                index, dynamics=replace(index.dynamics, innovations=equation.dynamics.innovations)
            )
            for index, equation in zip(series, equations, strict=True)
        ]
        return System(series, _correlation(series), "orders chosen by KPSS tests and the AICc")
    if not any(equation.dynamics.q for equation in equations):
        system = seemingly_unrelated(equations)
        # A regression can make a smooth index explode, and the exact likelihood cannot.
        if all(index.is_stationary for index in system.series):
            return system
    series = [maximum_likelihood(equation)[0] for equation in equations]
    return System(series, _correlation(series), "maximum likelihood")


def seemingly_unrelated(equations: Sequence[Equation]) -> System:
    """Iterate Zellner's seemingly unrelated regressions to the maximum-likelihood estimate.

    The EM algorithm lets a period that only some indices have count for those indices.
    """
    length = max(len(equation.values) for equation in equations)
    widths = [equation.regressors.shape[1] for equation in equations]
    ends = np.cumsum([0, *widths])
    responses = np.full((length, len(equations)), np.nan)
    design = np.zeros((*responses.shape, ends[-1]))
    for i, equation in enumerate(equations):
        responses[: len(equation.values), i] = equation.response
        design[: len(equation.values), i, ends[i] : ends[i + 1]] = equation.regressors
    observed = np.isfinite(responses + design.sum(-1))
    responses = np.where(observed, responses, 0)
    design = np.where(observed[..., None], design, 0)

    def regress(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = _precisions(covariance, observed)
        weighted = (weights @ design).reshape(observed.size, -1)
        normal = weighted.T @ design.reshape(observed.size, -1)
        estimates = np.linalg.lstsq(normal, weighted.T @ responses.ravel(), rcond=1e-14)[0]
        return estimates, responses - design @ estimates

    estimates, residuals = regress(np.eye(len(equations)))
    covariance = np.diag((residuals**2).sum(0) / observed.sum(0))
    together = 1 < len(equations) <= observed.all(1).sum() / _PERIODS_FOR_EACH
    together = together and covariance.diagonal().min() > 0
    for _ in range(_MOST_ROUNDS if together else 0):
        previous = covariance
        covariance = _updated_covariance(covariance, residuals, observed)
        estimates, residuals = regress(covariance)
        if np.abs(covariance - previous).max() < _TOLERANCE * covariance.diagonal().min():
            break
    variances = covariance.diagonal() * observed.sum(0) / (observed.sum(0) - widths)
    residuals[~observed] = np.nan
    series = [
        equation.solved(
            estimates[ends[i] : ends[i + 1]], residuals[: len(equation.values), i], variances[i]
        )
        for i, equation in enumerate(equations)
    ]
    if not together:
        return System(series, _correlation(series), "least squares")
    spreads = np.sqrt(covariance.diagonal())
    return System(
        series, covariance / np.outer(spreads, spreads), "seemingly unrelated regressions"
    )


def _precisions(covariance: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return each period's inverse covariance of its observed indices, with zeros elsewhere."""
    both = observed[:, :, None] & observed[:, None]
    identity = np.eye(len(covariance))
    return both * np.linalg.inv(np.where(both, covariance * (1 + _JITTER * identity), identity))


def _updated_covariance(
    covariance: np.ndarray, residuals: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """Return the mean outer product of the residuals, with missing ones at their expectation."""
    gains = covariance @ _precisions(covariance, observed)
    filled = gains @ residuals[..., None]
    return (filled @ filled.mT + covariance - gains @ covariance)[observed.any(1)].mean(0)


def _standardised(series: Sequence[TimeSeries]) -> np.ndarray:
    """Return the residuals (period, index), each divided by its index's standard deviation."""
    table = np.full((max(len(index.values) for index in series), len(series)), np.nan)
    for column, index in zip(table.T, series, strict=True):
        column[: len(index.values)] = index.residuals / (np.sqrt(index.variance) or 1)
    return table


def _correlation(series: Sequence[TimeSeries]) -> np.ndarray:
    residuals = np.nan_to_num(_standardised(series))
    units = residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)
    correlation = units.T @ units
    np.fill_diagonal(correlation, 1)
    return correlation


def _draw_innovations(
    past: np.ndarray, family: str, rng: np.random.Generator, shape: tuple[int, int]
) -> np.ndarray:
    """Draw innovations with a mean of zero, from the family's best fit to the past ones."""
    if family == "student_t":
        return scipy.stats.t(*scipy.stats.t.fit(past, floc=0)).rvs(shape, rng)
    if family == "nig":
        fitted = scipy.stats.norminvgauss(*scipy.stats.norminvgauss.fit(past))
        return fitted.rvs(shape, rng) - fitted.mean()
    # Paths come in opposite pairs, so that their median is the central projection.
    half = rng.standard_normal(((shape[0] + 1) // 2, 1, shape[1]))
    return np.hstack([half, -half]).reshape(2 * len(half), shape[1])[: shape[0]]
