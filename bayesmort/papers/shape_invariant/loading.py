"""What puts all countries' indices on one scale: the ages' weights w, and the loading b.

log m = a[x] + b[x] trend[t] + crude[x] (k[t] - trend[t]) + profile[x, t]

The weighted means of b and crude are 1, and those of a and the profile 0. So k is the weighted mean
log rate, and nothing of a country's own can absorb its level.

b multiplies only the trend, which is the country's copy of the curve. On all of k it would become
the age pattern of bad winters, which far outnumber the trends, and forecasts need the latter's.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.observations import Observations
from bayesmort.priors.splines import AgeCovariance, spline_basis

# The young may respond two or three times as strongly as the old.
_COVARIANCE = AgeCovariance({3.5: 0.15, 30: 0.5}, profile={0: 3, 25: 2, 60: 1})
# No cell is trusted beyond this, so that large countries do not set the crude loading alone.
_MISFIT = 0.05


@dataclass(frozen=True)
class Loading:
    """A priori b is `mean + factor @ z`, where z is standard normal.

    Attributes:
        crude: The loading by least squares. A profile loses its weighted mean along this and not
            along b, which keeps the log rates linear in b.
    """

    weights: np.ndarray
    crude: np.ndarray
    mean: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(cls, observations: Observations) -> "Loading":
        """w is the usual share of deaths, and b a spline about 1."""
        shares = observations.deaths / np.maximum(observations.deaths.sum(-2, keepdims=True), 1)
        weights, basis = shares.sum((0, 2)) / shares.sum(), spline_basis(observations.ages)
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
        """b (draw, age), given each country's score and information for z at zero."""
        score, information = map(sum, zip(*likelihoods, strict=True))
        size = self.factor.shape[1]
        root = np.linalg.inv(np.linalg.cholesky(information + np.eye(size)))
        return (
            self.mean + (root @ score + rng.standard_normal((count, size))) @ root @ self.factor.T
        )


def completed(draws: xr.Dataset) -> xr.Dataset:
    """In files from before b was sampled it is the crude loading, so any trend will do."""
    return draws if "trend" in draws else draws.assign(b_crude=draws["b"], trend=draws["k"])


def _alternating_least_squares(
    observations: Observations, weights: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """The loading without any profile, shrunk by its prior."""
    trust = 1 / (1 / np.maximum(observations.deaths, 1e-9) + _MISFIT**2)
    logs = np.log(
        (observations.deaths + 0.5) / np.where(observations.observed, observations.exposure, 1)
    )
    loading, pattern = np.ones(len(observations.ages)), _mean(logs, trust, -1)
    for _ in range(20):
        b = loading[:, None]
        index = _mean((logs - pattern) * b, trust, -2) / _mean(b**2, trust, -2)
        centred = index - _mean(index, trust, -1)
        by_age, pull = ((trust * centred * v).sum((0, 2)) for v in (centred, logs))
        precision = factor.T * by_age @ factor + np.eye(factor.shape[1])
        loading = 1 + factor @ np.linalg.solve(precision, factor.T @ (pull - by_age))
        loading /= weights @ loading
        pattern = _mean(logs - loading[:, None] * index, trust, -1)
    return loading


def _mean(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    total = weights.sum(axis, keepdims=True)
    return (values * weights).sum(axis, keepdims=True) / total
