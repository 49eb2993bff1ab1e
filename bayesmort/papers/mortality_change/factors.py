"""A Gaussian factor model of changes in log rates, by expectation and maximisation."""

import numpy as np

from bayesmort.terms.bilinear.loadings import Free

_ROUNDS = 40
_SIGMAS = np.geomspace(0.005, 1, 60)
_ALPHA_SIZE = 0.02
# A factor that the data lack would otherwise shrink until it underflows.
_LEAST_VARIANCE = 1e-6


class ChangeFactors:
    """changes[x, t] = alpha[x] + loadings[:, x] @ indices[:, t] + sigma[x] e[x, t] + noise.

    A small starting `sigma` favours factors that swing slowly.
    """

    def __init__(self, changes: np.ndarray, ages: np.ndarray, count: int, sigma: float) -> None:
        steps = np.diff(np.eye(len(ages)), axis=0) / Free().step_sizes(ages)[:, None]
        self._changes, self._roughness = changes, steps.T @ steps + 1e-6 * np.eye(len(ages))
        self.alpha, self.sigma = np.zeros(len(ages)), np.full(len(ages), sigma)
        self.loadings = np.linspace(-1, 1, len(ages)) ** np.arange(count)[:, None]
        self.indices, self._variances = np.zeros((count, changes.shape[1])), np.ones(count)
        self._index_costs = np.zeros(count)

    def improve(self, noise: np.ndarray, axes: np.ndarray) -> float:
        """Return the deviance, with the indices integrated out and the curves' roughness added.

        Each age's noise has the variances `noise[x]` along the columns of `axes[x]`. The work is
        done in those axes, in which the errors are independent.
        """
        changes, ones = (self._changes[:, None] @ axes)[:, 0], axes.sum(1)
        for _ in range(_ROUNDS):
            weight = 1 / (noise + self.sigma[:, None] ** 2)
            left = changes - ((self.loadings.T @ self.indices)[:, None] @ axes)[:, 0]
            self.alpha = self._curve(weight * ones**2, weight * ones * left, _ALPHA_SIZE)
            left -= self.alpha[:, None] * ones
            doubt = sum(self._factor(i, left, weight, axes) for i in range(len(self.indices)))
            total = noise + _SIGMAS[:, None, None] ** 2
            deviances = (np.log(total) + (left**2 + doubt) / total).sum(-1)
            self.sigma = _SIGMAS[deviances.argmin(0)]
        curves = np.vstack([self.alpha / _ALPHA_SIZE, self.loadings])
        roughness = (curves @ self._roughness * curves).sum()
        return float(deviances.min(0).sum() + self._index_costs.sum() + roughness)

    def _factor(self, i: int, left: np.ndarray, weight: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Update a factor and the residuals `left`, and return the variance of its effect."""
        loading, size = self.loadings[i, :, None], left.shape[1]
        left += loading * (self.indices[i] @ axes)
        information = (axes * (loading**2 * weight)[:, None] @ axes.mT).sum(0)
        covariance = np.linalg.inv(information + np.eye(size) / self._variances[i])
        index = covariance @ (axes @ (loading * weight * left)[..., None]).sum(0)[:, 0]
        index -= index.mean()
        turned, doubt = index @ axes, (axes * (covariance @ axes)).sum(1)
        # Without an index to go by, all the loadings would be smoothed into the same flat line.
        if np.abs(index).max() > 1e-9:
            pull = weight * left * turned + 1e-9 * loading
            loading = self._curve(weight * (turned**2 + doubt), pull, 1)[:, None]
        left -= loading * turned
        scale = np.sqrt((loading**2).mean())
        self.loadings[i], self.indices[i] = loading[:, 0] / scale, index * scale
        variance = scale**2 * (index @ index + covariance.trace()) / size
        self._variances[i] = max(variance, _LEAST_VARIANCE)
        self._index_costs[i] = -np.linalg.slogdet(scale**2 * covariance / self._variances[i])[1]
        return loading**2 * doubt

    def _curve(self, information: np.ndarray, pull: np.ndarray, size: float) -> np.ndarray:
        """The smooth curve over ages that the cells' information and pull lead to."""
        return np.linalg.solve(np.diag(information.sum(1)) + self._roughness / size**2, pull.sum(1))


def best_factors(
    changes: np.ndarray, of_levels: np.ndarray, ages: np.ndarray, count: int
) -> ChangeFactors:
    """The better of two starts. `of_levels` is the variance of each log rate's own noise.

    One year's noise enters two changes with opposite signs, so a slow swing stands out far more
    than it would from independent noise. Missing one would start the chains in a minor mode.
    """
    size = changes.shape[1]
    quick, slow = (ChangeFactors(changes, ages, count, sigma) for sigma in (0.03, 0.002))
    quick.improve(of_levels[:, 1:] + of_levels[:, :-1], np.tile(np.eye(size), (len(ages), 1, 1)))
    if not of_levels.any():
        return quick
    differencing = np.diff(np.eye(size + 1), axis=0)
    exact = np.linalg.eigh(differencing * of_levels[:, None] @ differencing.T)
    return min(quick, slow, key=lambda start: start.improve(*exact))
