"""A Gaussian vector autoregression, in which each period depends on a few periods before it."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import lapack


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse of a matrix's lower Cholesky factor."""
    if not matrix.size:
        return matrix
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


@dataclass(frozen=True)
class Autoregression:
    """A vector autoregression: x[t] = transition @ (the previous x, stacked) + innovation.

    Paths are arrays (period, element, path). A static prior is a process of one period. A band is
    an array (period, lag, element, element) that holds the blocks (t + lag, t) of a symmetric
    matrix over whole paths.

    Attributes:
        transitions: Matrix q gives the mean of period q from the q periods before it, oldest first.
            The last matrix serves all later periods too.
        whiteners: For each transition, the inverse Cholesky factor of the innovations' covariance.
        weights: Factors (period, element) on the precision of the whitened innovations.
    """

    transitions: Sequence[np.ndarray]
    whiteners: Sequence[np.ndarray]
    weights: np.ndarray | None = None

    @classmethod
    def independent(cls, covariance: np.ndarray) -> "Autoregression":
        """Return the process whose periods are independent, each with this covariance."""
        return cls([covariance[:, :0]], [inverse_cholesky(covariance)])

    @classmethod
    def from_covariances(cls, covariances: np.ndarray) -> "Autoregression":
        """Return the process that has these covariances (lag, element, element) at lags 0, 1, ...

        This is Vecchia's approximation to a stationary process, with whole periods as the
        conditioning sets. Whittle's recursion adds one lag at a time. The covariances must be
        symmetric, so that the process predicts backwards in time as it does forwards.
        """
        variance = covariances[0]
        process = cls.independent(variance)
        n = len(variance)
        for q in range(1, len(covariances)):
            transition, whitener = process.transitions[-1], process.whiteners[-1]
            # This is the covariance of the errors in predicting both ends from the periods between.
            cross = (covariances[q] - transition @ covariances[1:q].reshape(-1, n)) @ whitener.T
            gain = cross @ whitener
            backwards = transition.reshape(n, q - 1, n)[:, ::-1].reshape(n, -1)
            variance = variance - cross @ cross.T
            process = process.then(np.hstack([gain, transition - gain @ backwards]), variance)
        return process

    def then(self, transition: np.ndarray, innovation: np.ndarray) -> "Autoregression":
        """Return the process of one order more, with this transition and innovation covariance."""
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
        """Return the process with each element's start and innovations multiplied by its scale."""
        return replace(self, whiteners=[whitener / scales for whitener in self.whiteners])

    def log_determinant(self, periods: int) -> float:
        """Return the log determinant of the precision matrix of a path of `periods` periods."""
        log_diagonals = [np.log(whitener.diagonal()).sum() for whitener in self.whiteners]
        weighted = 0 if self.weights is None else np.log(self.weights).sum()
        return 2 * sum(log_diagonals[min(t, self.order)] for t in range(periods)) + weighted

    def precision(self, periods: int) -> np.ndarray:
        """Return the band of the precision matrix of a path of `periods` periods."""
        n = self.size
        shortest = 2 * self.order + 1
        if self.weights is None and periods > shortest:
            # All periods away from both ends have the same blocks.
            repeats = np.where(np.arange(shortest) == self.order, periods - shortest + 1, 1)
            return self.precision(shortest).repeat(repeats, axis=0)
        band = np.zeros((periods, self.order + 1, n, n))
        for q, rows, times in self._whitening_rows(periods):
            weighted = rows.T if self.weights is None else rows.T * self.weights[times, None]
            square = weighted @ rows
            for i in range(q + 1):
                column = square[..., i * n :, i * n : (i + 1) * n].reshape(-1, q + 1 - i, n, n)
                band[times.start - q + i : times.stop - q + i, : q + 1 - i] += column
        return band

    def innovation_squares(self, moments: np.ndarray) -> np.ndarray:
        """Return each whitened innovation's mean square, from the band of second moments."""
        squares = np.zeros((len(moments), self.size))
        for q, rows, times in self._whitening_rows(len(moments)):
            blocks = np.split(rows, q + 1, axis=1)
            for i, j in combinations_with_replacement(range(q + 1), 2):
                between = moments[times.start - q + i : times.stop - q + i, j - i]
                squares[times] += (1 + (j > i)) * (blocks[j] @ between * blocks[i]).sum(-1)
        return squares

    def run(self, past: np.ndarray, noise: np.ndarray, scales: np.ndarray | int = 1) -> np.ndarray:
        """Return the periods that follow `past`, given their whitened innovations `noise`.

        `scales` (element, path) multiplies the innovations of each path.
        """
        return np.reshape([*self.steps(past, noise, scales)], noise.shape)

    def steps(
        self, past: np.ndarray, noise: Iterable[np.ndarray], scales: np.ndarray | int = 1
    ) -> Iterator[np.ndarray]:
        """Yield the periods that `run` returns, one at a time."""
        recent = deque(past, self.order)
        choleskys = self.choleskys
        for white in noise:
            q = len(recent)
            before = np.reshape(recent, (q * self.size, white.shape[-1]))
            state = self.transitions[q] @ before + scales * (choleskys[q] @ white)
            recent.append(state)
            yield state

    def _whitening_rows(self, periods: int) -> Iterator[tuple[int, np.ndarray, slice]]:
        """Yield each order q, its whitening matrix, and the periods that have that order.

        The matrix maps a period and the q before it to the period's whitened innovation.
        """
        for q, whitener in enumerate(self.whiteners[:periods]):
            rows = np.hstack([-whitener @ self.transitions[q], whitener])
            yield q, rows, slice(q, periods if q == self.order else q + 1)


def _inverse(triangle: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(triangle, lower=True)[0]
