"""Several indices with correlated innovations: their estimate, and their simulated futures."""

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
    """The indices start in the same period, and may end in different ones."""

    series: Sequence[TimeSeries]
    correlation: np.ndarray
    method: str

    def simulate(self, rng: np.random.Generator, count: int, length: int) -> np.ndarray:
        """Whole paths of that length, with their past: (path, index, period)."""
        first = min(length, *(len(one.values) for one in self.series))
        factor = np.linalg.cholesky(self.correlation + _JITTER * np.eye(len(self.series)))
        innovations = factor @ self._independent(factor, rng, (count, length - first))
        paths = np.empty((count, len(self.series), length))
        for i, one in enumerate(self.series):
            known = min(len(one.values), length)
            paths[:, i, :known] = one.past[:known]
            own = innovations[:, i, known - first :] * np.sqrt(one.variance)
            paths[:, i, known:] = one.continued(own)
        return paths

    def _independent(
        self, factor: np.ndarray, rng: np.random.Generator, shape: tuple[int, int]
    ) -> np.ndarray:
        """What each index adds to the innovations of those before it: (path, index, period)."""
        residuals = _standardised(self.series)
        own = linalg.solve_triangular(
            factor, residuals[np.isfinite(residuals).all(1)].T, lower=True
        )
        pairs = zip(self.series, own, strict=True)
        return np.stack(
            [_like(past, one.dynamics.innovations, rng, shape) for one, past in pairs], 1
        )


def estimate_system(equations: Sequence[Equation], automatically: bool = False) -> System:
    if automatically:
        series = [automatic(equation.values) for equation in equations]
        series = [
            replace(one, dynamics=replace(one.dynamics, innovations=given.dynamics.innovations))
            for one, given in zip(series, equations, strict=True)
        ]
        return System(series, _correlation(series), "orders chosen by KPSS tests and the AICc")
    if not any(equation.dynamics.q for equation in equations):
        system = seemingly_unrelated(equations)
        # A regression can make a smooth index explode, and the exact likelihood cannot.
        if all(one.is_stationary for one in system.series):
            return system
    series = [maximum_likelihood(equation)[0] for equation in equations]
    return System(series, _correlation(series), "maximum likelihood")


def seemingly_unrelated(equations: Sequence[Equation]) -> System:
    """Zellner's regressions, repeated until they are the maximum-likelihood estimate.

    A period that only some indices have counts for those, by the EM algorithm.
    """
    length = max(len(equation.values) for equation in equations)
    widths = [equation.regressors.shape[1] for equation in equations]
    ends = np.cumsum([0, *widths])
    responses = np.full((length, len(equations)), np.nan)
    design = np.zeros((*responses.shape, ends[-1]))
    for i, equation in enumerate(equations):
        responses[: len(equation.values), i] = equation.response
        design[: len(equation.values), i, ends[i] : ends[i + 1]] = equation.regressors
    seen = np.isfinite(responses + design.sum(-1))
    responses, design = np.where(seen, responses, 0), np.where(seen[..., None], design, 0)

    def regress(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = _precisions(covariance, seen)
        weighted = (weights @ design).reshape(seen.size, -1)
        normal = weighted.T @ design.reshape(seen.size, -1)
        estimates = np.linalg.lstsq(normal, weighted.T @ responses.ravel(), rcond=1e-14)[0]
        return estimates, responses - design @ estimates

    estimates, residuals = regress(np.eye(len(equations)))
    covariance = np.diag((residuals**2).sum(0) / seen.sum(0))
    together = 1 < len(equations) <= seen.all(1).sum() / _PERIODS_FOR_EACH
    together = together and covariance.diagonal().min() > 0
    for _ in range(_MOST_ROUNDS if together else 0):
        previous, covariance = covariance, _updated(covariance, residuals, seen)
        estimates, residuals = regress(covariance)
        if np.abs(covariance - previous).max() < _TOLERANCE * covariance.diagonal().min():
            break
    variances = covariance.diagonal() * seen.sum(0) / (seen.sum(0) - widths)
    residuals[~seen] = np.nan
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


def _precisions(covariance: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """For each period, the inverse covariance of the indices that it has, and zeros elsewhere."""
    both, identity = seen[:, :, None] & seen[:, None], np.eye(len(covariance))
    return both * np.linalg.inv(np.where(both, covariance * (1 + _JITTER * identity), identity))


def _updated(covariance: np.ndarray, residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The mean of the residuals' outer products, with missing ones at their expectation."""
    gains = covariance @ _precisions(covariance, seen)
    filled = gains @ residuals[..., None]
    return (filled @ filled.mT + covariance - gains @ covariance)[seen.any(1)].mean(0)


def _standardised(series: Sequence[TimeSeries]) -> np.ndarray:
    """The residuals in their own standard deviations, (period, index)."""
    table = np.full((max(len(one.values) for one in series), len(series)), np.nan)
    for column, one in zip(table.T, series, strict=True):
        column[: len(one.values)] = one.residuals / (np.sqrt(one.variance) or 1)
    return table


def _correlation(series: Sequence[TimeSeries]) -> np.ndarray:
    residuals = np.nan_to_num(_standardised(series))
    units = residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)
    correlation = units.T @ units
    np.fill_diagonal(correlation, 1)
    return correlation


def _like(
    past: np.ndarray, family: str, rng: np.random.Generator, shape: tuple[int, int]
) -> np.ndarray:
    """Innovations with a mean of zero, from that family as it best fits the past ones."""
    if family == "student_t":
        return scipy.stats.t(*scipy.stats.t.fit(past, floc=0)).rvs(shape, rng)
    if family == "nig":
        fitted = scipy.stats.norminvgauss(*scipy.stats.norminvgauss.fit(past))
        return fitted.rvs(shape, rng) - fitted.mean()
    # Paths come in opposite pairs, so that their median is the central projection.
    half = rng.standard_normal((-(-shape[0] // 2), 1, shape[1]))
    return np.hstack([half, -half]).reshape(2 * len(half), shape[1])[: shape[0]]
