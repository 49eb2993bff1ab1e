"""The block-banded Cholesky factorisation of an autoregression's posterior precision.

With a prior precision Q, and normal data that add a matrix H[t] to each period's diagonal block,
the posterior precision is Q + H = L Lᵀ. If the log-likelihood's gradient at zero is b, the
posterior mean is L⁻ᵀ L⁻¹ b. L is as narrow as Q, so the cost is linear in the number of periods.

Paths are (period, element, column). A band is (period, lag, element, element), and holds the
blocks (t + lag, t) of a symmetric matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmort.priors.dynamics.autoregression import Autoregression, inverse_cholesky


@dataclass(frozen=True)
class IndependentProcesses:
    """Independent autoregressions, with their states concatenated into one state."""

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
        band = np.zeros((periods, self.order + 1, self.size, self.size))
        start = 0
        for process in self.processes:
            elements = slice(start, start + process.size)
            band[:, : process.order + 1, elements, elements] = process.precision(periods)
            start += process.size
        return band


class States:
    """The Cholesky factor L of the posterior precision of an autoregression's states.

    Args:
        information: H, as (period, element, element), or its diagonals as (period, element).

    Attributes:
        inverses: For each period, the inverse of L's diagonal block.
        bands: For each period, the blocks of L below the diagonal one, stacked by rows.
        log_shrinkage: (log |Q| - log |Q + H|) / 2, which is a term of the log evidence.
    """

    def __init__(
        self, prior: Autoregression | IndependentProcesses, information: np.ndarray
    ) -> None:
        n = prior.size
        periods = len(information)
        band = prior.precision(periods)
        if information.ndim == 3:
            band[:, 0] += information
        else:
            band[:, 0, range(n), range(n)] += information
        self.order = prior.order
        self.inverses: list[np.ndarray] = []
        self.bands: list[np.ndarray] = []
        for t in range(periods):
            blocks = min(periods - t, prior.order + 1)
            column = band[t, :blocks].reshape(blocks * n, n)
            for lag in range(1, min(t, prior.order) + 1):
                earlier = self.bands[t - lag][(lag - 1) * n :]
                column[: len(earlier)] -= earlier @ earlier[:n].T
            self.inverses.append(inverse_cholesky(column[:n]))
            self.bands.append(column[n:] @ self.inverses[t].T)
        diagonals = np.array([inverse.diagonal() for inverse in self.inverses])
        self.log_shrinkage = prior.log_determinant(periods) / 2 + np.log(diagonals).sum()

    def forward(self, paths: np.ndarray, entered: np.ndarray | None = None) -> np.ndarray:
        """Return L⁻¹ times the paths, by forward substitution.

        `entered` may say, for each period, how many of the first columns have been other than zero.
        """
        solved = np.array(paths, dtype=float, order="C")
        for t, (inverse, band) in enumerate(zip(self.inverses, self.bands, strict=True)):
            columns = slice(None if entered is None else entered[t])
            solved[t, :, columns] = inverse @ solved[t, :, columns]
            self._after(solved, t)[:, columns] -= band @ solved[t, :, columns]
        return solved

    def backward(self, paths: np.ndarray) -> np.ndarray:
        """Return L⁻ᵀ times the paths. This turns standard normal noise into centred draws."""
        solved = np.array(paths, dtype=float, order="C")
        for t in reversed(range(len(solved))):
            solved[t] = self.inverses[t].T @ (solved[t] - self.bands[t].T @ self._after(solved, t))
        return solved

    def covariances(self) -> np.ndarray:
        """Return the band of the posterior covariance, by Takahashi's recursion."""
        periods = len(self.inverses)
        n = len(self.inverses[0])
        columns = np.zeros((periods, (self.order + 1) * n, n))
        later = np.empty((0, 0))  # The covariance of the next few periods' states.
        for t in reversed(range(periods)):
            inverse, band = self.inverses[t], self.bands[t]
            later = later[: len(band), : len(band)]
            gain = band @ inverse
            cross = -later @ gain
            later = np.block([[inverse.T @ inverse - gain.T @ cross, cross.T], [cross, later]])
            columns[t, : len(later)] = later[:, :n]
        return columns.reshape(periods, self.order + 1, n, n)

    def variances(self) -> np.ndarray:
        """Return the posterior variances, (period, element)."""
        return self.covariances()[:, 0].diagonal(axis1=1, axis2=2)

    def _after(self, paths: np.ndarray, t: int) -> np.ndarray:
        """Return a view of the rows of the paths that match the rows of `bands[t]`."""
        return flattened(paths[t + 1 :])[: len(self.bands[t])]


def flattened(paths: np.ndarray) -> np.ndarray:
    """Merge the first two axes of the paths, either of which may be empty."""
    return paths.reshape(paths.shape[0] * paths.shape[1], paths.shape[2])


def band_times(band: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Multiply the paths by the symmetric matrix that has this band."""
    product = band[:, 0] @ paths
    for lag in range(1, min(band.shape[1], len(paths))):
        product[lag:] += band[:-lag, lag] @ paths[:-lag]
        product[:-lag] += band[:-lag, lag].mT @ paths[lag:]
    return product
