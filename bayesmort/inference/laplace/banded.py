"""Gaussian states that move through time, given normal data.

Their precision matrix is banded in blocks, so time and memory are linear in the number of periods.
Arrays here lead with the period.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmort.priors.dynamics.autoregression import Autoregression, inverse_cholesky


@dataclass(frozen=True)
class Independent:
    """Several processes side by side, as one."""

    processes: Sequence[Autoregression]

    @cached_property
    def order(self) -> int:
        return max((process.order for process in self.processes), default=0)

    @property
    def size(self) -> int:
        return sum(process.size for process in self.processes)

    def log_determinant(self, periods: int) -> float:
        return sum(process.log_determinant(periods) for process in self.processes)

    def precision(self, periods: int) -> np.ndarray:
        band, start = np.zeros((periods, self.order + 1, self.size, self.size)), 0
        for process in self.processes:
            own = slice(start, start := start + process.size)
            band[:, : process.order + 1, own, own] = process.precision(periods)
        return band


class States:
    """A process given data that add `information` to each period's precision matrix.

    `information` is (period, element, element), or the diagonals alone.

    Attributes:
        inverses, bands: The Cholesky factor: the inverse of each diagonal block, and what lies
            below that block.
        log_shrinkage: Half the log of the ratio of the posterior's volume to the prior's.
    """

    def __init__(self, prior: Autoregression | Independent, information: np.ndarray) -> None:
        n, periods, self.order = prior.size, len(information), prior.order
        band = prior.precision(periods)
        band[:, 0] += information if information.ndim == 3 else information[:, None] * np.eye(n)
        self.inverses: list[np.ndarray] = []
        self.bands: list[np.ndarray] = []
        for t in range(periods):
            blocks = min(periods - t, prior.order + 1)
            column = band[t, :blocks].reshape(blocks * n, n)
            for lag in range(1, min(t, prior.order) + 1):
                rest = self.bands[t - lag][(lag - 1) * n :]
                column[: len(rest)] -= rest @ rest[:n].T
            self.inverses.append(inverse_cholesky(column[:n]))
            self.bands.append(column[n:] @ self.inverses[t].T)
        diagonals = np.array([inverse.diagonal() for inverse in self.inverses])
        self.log_shrinkage = prior.log_determinant(periods) / 2 + np.log(diagonals).sum()

    def forward(self, right: np.ndarray) -> np.ndarray:
        """Divide (period, element, column) by the factor."""
        out = np.array(right, dtype=float, order="C")
        for t, (inverse, band) in enumerate(zip(self.inverses, self.bands, strict=True)):
            out[t] = inverse @ out[t]
            self._ahead(out, t)[:] -= band @ out[t]
        return out

    def backward(self, right: np.ndarray) -> np.ndarray:
        """Divide by the factor's transpose. Standard normal columns become centred draws."""
        out = np.array(right, dtype=float, order="C")
        for t in reversed(range(len(out))):
            out[t] = self.inverses[t].T @ (out[t] - self.bands[t].T @ self._ahead(out, t))
        return out

    def covariances(self) -> np.ndarray:
        """The band of the covariance matrix, by Takahashi's recursion."""
        n, later = len(self.inverses[0]), np.empty((0, 0))
        found = np.zeros((len(self.inverses), (self.order + 1) * n, n))
        for t in reversed(range(len(found))):
            inverse, band = self.inverses[t], self.bands[t]
            later, gain = later[: len(band), : len(band)], band @ inverse
            cross = -later @ gain
            later = np.block([[inverse.T @ inverse - gain.T @ cross, cross.T], [cross, later]])
            found[t, : len(later)] = later[:, :n]
        return found.reshape(len(found), self.order + 1, n, n)

    def variances(self) -> np.ndarray:
        return self.covariances()[:, 0].diagonal(axis1=1, axis2=2)

    def _ahead(self, values: np.ndarray, t: int) -> np.ndarray:
        return flattened(values[t + 1 :])[: len(self.bands[t])]


def flattened(paths: np.ndarray) -> np.ndarray:
    """From (period, element, column) to two axes, even if there are no elements."""
    return paths.reshape(paths.shape[0] * paths.shape[1], paths.shape[2])


def band_times(band: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """A symmetric banded matrix times (period, element, column)."""
    product = band[:, 0] @ paths
    for lag in range(1, min(band.shape[1], len(paths))):
        product[lag:] += band[:-lag, lag] @ paths[:-lag]
        product[:-lag] += band[:-lag, lag].mT @ paths[lag:]
    return product
