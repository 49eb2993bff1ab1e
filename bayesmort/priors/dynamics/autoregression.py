"""A Gaussian vector process in which each period depends on a few before it."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import lapack


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor."""
    if not matrix.size:
        return matrix
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


@dataclass(frozen=True)
class Autoregression:
    """Paths are arrays (period, element, path). A static prior is a process of one period.

    A band is an array (period, lag, element, element) that holds the blocks (t + lag, t) of a
    symmetric matrix over whole paths.

    Attributes:
        transitions: The q-th gives a period's mean from the q before it, oldest first. The last
            one serves all later periods.
        whiteners: For each transition, the inverse Cholesky factor of the innovations' covariance.
        weights: Factors (period, element) on the precision of the whitened innovations.
    """

    transitions: Sequence[np.ndarray]
    whiteners: Sequence[np.ndarray]
    weights: np.ndarray | None = None

    @classmethod
    def starting(cls, covariance: np.ndarray) -> "Autoregression":
        """Periods that are independent."""
        return cls([covariance[:, :0]], [inverse_cholesky(covariance)])

    @classmethod
    def matching(cls, covariances: np.ndarray) -> "Autoregression":
        """The stationary process with these covariances (lag, element, element) at its own lags.

        This is Vecchia's approximation, with whole periods as the conditioning sets.
        """
        count, n, _ = covariances.shape
        lags = np.abs(np.subtract.outer(range(count), range(count)))
        whole = inverse_cholesky(covariances[lags].transpose(0, 2, 1, 3).reshape(count * n, -1))
        rows = [whole[q * n : (q + 1) * n, : (q + 1) * n] for q in range(count)]
        return cls([-_inverse(r[:, -n:]) @ r[:, :-n] for r in rows], [r[:, -n:] for r in rows])

    def then(self, transition: np.ndarray, innovation: np.ndarray) -> "Autoregression":
        """With a rule for the next period, and for those after it."""
        whitener = inverse_cholesky(innovation)
        return Autoregression([*self.transitions, transition], [*self.whiteners, whitener])

    @property
    def order(self) -> int:
        return len(self.whiteners) - 1

    @property
    def size(self) -> int:
        return len(self.whiteners[0])

    @property
    def choleskys(self) -> list[np.ndarray]:
        return [_inverse(whitener) for whitener in self.whiteners]

    def scaled(self, scales: np.ndarray) -> "Autoregression":
        """With each element's start and innovations multiplied."""
        return replace(self, whiteners=[whitener / scales for whitener in self.whiteners])

    def log_determinant(self, periods: int) -> float:
        """Of the precision matrix of so many periods."""
        each = [np.log(whitener.diagonal()).sum() for whitener in self.whiteners]
        weighted = 0 if self.weights is None else np.log(self.weights).sum()
        return 2 * sum(each[min(t, self.order)] for t in range(periods)) + weighted

    def precision(self, periods: int) -> np.ndarray:
        """The band of the precision matrix."""
        n = self.size
        band = np.zeros((periods, self.order + 1, n, n))
        for q, rows, times in self._rules(periods):
            weighted = rows.T if self.weights is None else rows.T * self.weights[times, None]
            square = weighted @ rows
            for i in range(q + 1):
                column = square[..., i * n :, i * n : (i + 1) * n].reshape(-1, q + 1 - i, n, n)
                band[times.start - q + i : times.stop - q + i, : q + 1 - i] += column
        return band

    def innovation_squares(self, moments: np.ndarray) -> np.ndarray:
        """The mean square of each whitened innovation, from the band of second moments."""
        squares = np.zeros((len(moments), self.size))
        for q, rows, times in self._rules(len(moments)):
            blocks = np.split(rows, q + 1, axis=1)
            for i, j in combinations_with_replacement(range(q + 1), 2):
                between = moments[times.start - q + i : times.stop - q + i, j - i]
                squares[times] += (1 + (j > i)) * (blocks[j] @ between * blocks[i]).sum(-1)
        return squares

    def run(self, past: np.ndarray, noise: np.ndarray, scales: np.ndarray | int = 1) -> np.ndarray:
        """The periods that follow `past`, given their whitened innovations.

        `scales` (element, path) does for each path what `scaled` does for all.
        """
        return np.reshape([*self.steps(past, noise, scales)], noise.shape)

    def steps(
        self, past: np.ndarray, noise: Iterable[np.ndarray], scales: np.ndarray | int = 1
    ) -> Iterator[np.ndarray]:
        """The same, period by period."""
        recent, choleskys = deque(past, self.order), self.choleskys
        for white in noise:
            q = len(recent)
            before = np.reshape(recent, (q * self.size, white.shape[-1]))
            state = self.transitions[q] @ before + scales * (choleskys[q] @ white)
            recent.append(state)
            yield state

    def _rules(self, periods: int) -> Iterator[tuple[int, np.ndarray, slice]]:
        """For each q: what whitens a period and the q before it, and the periods that it serves."""
        for q, whitener in enumerate(self.whiteners[:periods]):
            rows = np.hstack([-whitener @ self.transitions[q], whitener])
            yield q, rows, slice(q, periods if q == self.order else q + 1)


def _inverse(triangle: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(triangle, lower=True)[0]
