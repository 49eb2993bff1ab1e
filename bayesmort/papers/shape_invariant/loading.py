"""The ages' weights w and the loading b, which put all countries' indices on one scale.

log m = a[x] + b[x] trend[t] + crude[x] (k[t] - trend[t]) + profile[x, t]

The weighted means of b and crude are 1, and those of a and the profile are 0. So k is the weighted
mean log rate, and no country-specific term can absorb its level.

b multiplies only the trend, which is the country's copy of the curve. If it multiplied all of k, it
would become the age pattern of bad winters, whereas a forecast needs that of the trend.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayesmort.data.observations import Observations
from bayesmort.priors.splines import AgeCovariance, spline_basis

# The young may respond two or three times as strongly as the old.
_COVARIANCE = AgeCovariance({3.5: 0.15, 30: 0.5}, profile={0: 3, 25: 2, 60: 1})
# Every cell has at least this error, so that large countries do not dominate the crude loading.
_MISFIT = 0.05


@dataclass(frozen=True)
class Loading:
    """The ages' weights, and the prior of b: `mean + factor @ z`, where z is standard normal.

    Attributes:
        crude: The least-squares loading. A profile's weighted mean is projected out along this and
            not along b, which keeps the log rates linear in b.
    """

    weights: np.ndarray
    crude: np.ndarray
    mean: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(cls, observations: Observations) -> "Loading":
        """Weight each age by its average share of deaths, and give b a spline prior about 1."""
        shares = observations.deaths / np.maximum(observations.deaths.sum(-2, keepdims=True), 1)
        weights = shares.sum((0, 2)) / shares.sum()
        basis = spline_basis(observations.ages)
        factor = basis @ np.linalg.cholesky(_COVARIANCE.among(observations.ages, basis))
        crude = _alternating_least_squares(observations, weights, factor)
        return cls(weights, crude, np.ones(len(weights)), factor - weights @ factor)

    @property
    def projection(self) -> np.ndarray:
        """The matrix over the ages that leaves a profile with a weighted mean of zero."""
        return np.eye(len(self.weights)) - np.outer(self.crude, self.weights)

    def draw(
        self,
        likelihoods: Iterable[tuple[np.ndarray, np.ndarray]],
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Return draws of b (draw, age), given each country's score and information at z = 0."""
        score, information = map(sum, zip(*likelihoods, strict=True))
        size = self.factor.shape[1]
        root = np.linalg.inv(np.linalg.cholesky(information + np.eye(size)))
        return (
            self.mean + (root @ score + rng.standard_normal((count, size))) @ root @ self.factor.T
        )


def _alternating_least_squares(
    observations: Observations, weights: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """Estimate the loading of a model without profiles, shrunk towards 1 by its prior."""
    cell_weights = 1 / (1 / np.maximum(observations.deaths, 1e-9) + _MISFIT**2)
    logs = np.log(
        (observations.deaths + 0.5) / np.where(observations.observed, observations.exposure, 1)
    )
    loading = np.ones(len(observations.ages))
    pattern = _mean(logs, cell_weights, -1)
    for _ in range(20):
        b = loading[:, None]
        index = _mean((logs - pattern) * b, cell_weights, -2) / _mean(b**2, cell_weights, -2)
        centred = index - _mean(index, cell_weights, -1)
        by_age, score = ((cell_weights * centred * v).sum((0, 2)) for v in (centred, logs))
        precision = factor.T * by_age @ factor + np.eye(factor.shape[1])
        loading = 1 + factor @ np.linalg.solve(precision, factor.T @ (score - by_age))
        loading /= weights @ loading
        pattern = _mean(logs - loading[:, None] * index, cell_weights, -1)
    return loading


def _mean(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    total = weights.sum(axis, keepdims=True)
    return (values * weights).sum(axis, keepdims=True) / total
