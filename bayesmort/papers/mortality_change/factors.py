"""A Gaussian factor model of changes in log rates, estimated by the EM algorithm."""

import numpy as np

from bayesmort.terms.bilinear.loadings import Free

_ROUNDS = 40
_SIGMAS = np.geomspace(0.005, 1, 60)
_ALPHA_SIZE = 0.02
# A factor that the data lack would otherwise shrink until it underflows.
_LEAST_VARIANCE = 1e-6


class ChangeFactors:
    """The model changes[x, t] = alpha[x] + loadings[:, x] @ indices[:, t] + sigma[x] e + noise.

    A small starting `sigma` favours factors that swing slowly.
    """

    def __init__(self, changes: np.ndarray, ages: np.ndarray, count: int, sigma: float) -> None:
        steps = np.diff(np.eye(len(ages)), axis=0) / Free().step_sizes(ages)[:, None]
        self._changes = changes
        self._roughness = steps.T @ steps + 1e-6 * np.eye(len(ages))
        self.alpha = np.zeros(len(ages))
        self.sigma = np.full(len(ages), sigma)
        self._powers = np.linspace(-1, 1, len(ages)) ** np.arange(count)[:, None]
        self.loadings = self._powers.copy()
        self.indices = np.zeros((count, changes.shape[1]))
        self._variances = np.ones(count)
        self._index_costs = np.zeros(count)

    def improve(self, noise: np.ndarray, axes: np.ndarray) -> float:
        """Run the EM algorithm, and return the deviance plus the penalty on the curves' roughness.

        The deviance has the indices integrated out. Each age's noise has the variances `noise[x]`
        along the columns of `axes[x]`. The work is done in those axes, where errors are
        independent.
        """
        changes = (self._changes[:, None] @ axes)[:, 0]
        ones = axes.sum(1)
        for _ in range(_ROUNDS):
            weight = 1 / (noise + self.sigma[:, None] ** 2)
            residuals = changes - ((self.loadings.T @ self.indices)[:, None] @ axes)[:, 0]
            self.alpha = self._smooth_curve(
                weight * ones**2, weight * ones * residuals, _ALPHA_SIZE
            )
            residuals -= self.alpha[:, None] * ones
            effect_variance = sum(
                self._update_factor(i, residuals, weight, axes) for i in range(len(self.indices))
            )
            total = noise + _SIGMAS[:, None, None] ** 2
            deviances = (np.log(total) + (residuals**2 + effect_variance) / total).sum(-1)
            self.sigma = _SIGMAS[deviances.argmin(0)]
        if np.linalg.matrix_rank(self.loadings, 1e-9) < len(self.loadings):
            # On a small grid all the loadings can end as one flat line, which cannot be rotated.
            self.loadings += 1e-6 * self._powers
        curves = np.vstack([self.alpha / _ALPHA_SIZE, self.loadings])
        roughness = (curves @ self._roughness * curves).sum()
        return float(deviances.min(0).sum() + self._index_costs.sum() + roughness)

    def _update_factor(
        self, i: int, residuals: np.ndarray, weight: np.ndarray, axes: np.ndarray
    ) -> np.ndarray:
        """Update factor `i` and the `residuals` in place, and return the variance of its effect."""
        loading = self.loadings[i, :, None]
        size = residuals.shape[1]
        residuals += loading * (self.indices[i] @ axes)
        information = (axes * (loading**2 * weight)[:, None] @ axes.mT).sum(0)
        covariance = np.linalg.inv(information + np.eye(size) / self._variances[i])
        index = covariance @ (axes @ (loading * weight * residuals)[..., None]).sum(0)[:, 0]
        index -= index.mean()
        rotated = index @ axes
        index_variance = (axes * (covariance @ axes)).sum(1)
        # Without an index to go by, all the loadings would be smoothed into the same flat line.
        if np.abs(index).max() > 1e-9:
            score = weight * residuals * rotated + 1e-9 * loading
            loading = self._smooth_curve(weight * (rotated**2 + index_variance), score, 1)[:, None]
        residuals -= loading * rotated
        scale = np.sqrt((loading**2).mean())
        self.loadings[i] = loading[:, 0] / scale
        self.indices[i] = index * scale
        variance = scale**2 * (index @ index + covariance.trace()) / size
        self._variances[i] = max(variance, _LEAST_VARIANCE)
        self._index_costs[i] = -np.linalg.slogdet(scale**2 * covariance / self._variances[i])[1]
        return loading**2 * index_variance

    def _smooth_curve(self, information: np.ndarray, score: np.ndarray, size: float) -> np.ndarray:
        """Return the smooth curve over age that best fits the cells' information and scores."""
        return np.linalg.solve(
            np.diag(information.sum(1)) + self._roughness / size**2, score.sum(1)
        )


def best_factors(
    changes: np.ndarray, noise_variance: np.ndarray, ages: np.ndarray, count: int
) -> ChangeFactors:
    """Return the better of two fits, which start from a large and from a small `sigma`.

    `noise_variance` (age, year) is the sampling variance of each log rate. One year's noise enters
    two changes with opposite signs, so a slow swing stands out far more than it would from
    independent noise. If the fit missed such a swing, the chains would start in a minor mode.
    """
    size = changes.shape[1]
    quick, slow = (ChangeFactors(changes, ages, count, sigma) for sigma in (0.03, 0.002))
    quick.improve(
        noise_variance[:, 1:] + noise_variance[:, :-1], np.tile(np.eye(size), (len(ages), 1, 1))
    )
    if not noise_variance.any():
        return quick
    differencing = np.diff(np.eye(size + 1), axis=0)
    exact = np.linalg.eigh(differencing * noise_variance[:, None] @ differencing.T)
    return min(quick, slow, key=lambda start: start.improve(*exact))
