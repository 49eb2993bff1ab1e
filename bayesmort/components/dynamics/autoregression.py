"""A Gaussian vector process in which each period depends on a few before it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor."""
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lapack.dtrtri(root, lower=True, overwrite_c=True)[0]


@dataclass(frozen=True)
class Autoregression:
    """Paths are arrays (period, element, path).

    Attributes:
        whiteners: The q-th turns a period and the q before it, oldest first, into standard normal
            innovations. Its last square is lower triangular. The last one serves all later periods.
        weights: Factors (period, element) on the precision, for elements that depend on no others.
    """

    whiteners: list[np.ndarray]
    weights: np.ndarray | None = None

    @classmethod
    def matching(cls, covariances: np.ndarray) -> "Autoregression":
        """The stationary process with these covariances (lag, element, element) at its own lags.

        This is Vecchia's approximation, with whole periods as the conditioning sets.
        """
        count, size, _ = covariances.shape
        lags = np.abs(np.subtract.outer(range(count), range(count)))
        root = inverse_root(covariances[lags].transpose(0, 2, 1, 3).reshape(count * size, -1))
        return cls([root[q * size : (q + 1) * size, : (q + 1) * size] for q in range(count)])

    @property
    def order(self) -> int:
        return len(self.whiteners) - 1

    @property
    def size(self) -> int:
        return len(self.whiteners[0])

    def log_determinant(self, periods: int) -> float:
        """Of the precision matrix of so many periods."""
        each = [np.log(np.diag(rows[:, -self.size :])).sum() for rows in self.whiteners]
        weighted = 0 if self.weights is None else np.log(self.weights).sum()
        return 2 * sum(each[min(t, self.order)] for t in range(periods)) + weighted

    def precision(self, periods: int) -> list[np.ndarray]:
        """Each period's column of the precision matrix, from the diagonal to the band's end."""
        n, p = self.size, self.order
        squares = [rows.T @ rows for rows in self.whiteners]
        places = [(min(t, p), min(periods - 1 - t, p)) for t in range(periods)]
        columns = {}
        for before, after in set(places):
            column = columns[before, after] = np.zeros(((after + 1) * n, n))
            for ahead in range(after + 1):
                q = min(before + ahead, p)
                start = (q - ahead) * n
                column[: (ahead + 1) * n] += squares[q][start:, start : start + n]
        found = [columns[place].copy() for place in places]
        for column, factors in zip(
            found, () if self.weights is None else self.weights, strict=False
        ):
            np.einsum("ii->i", column[:n])[:] *= factors
        return found

    def run(self, past: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The periods that follow `past`, given their standard normal innovations."""
        n, past = self.size, past[max(len(past) - self.order, 0) :]
        path, steps = np.concatenate([past, noise]), {}
        for t in range(len(past), len(path)):
            q = min(t, self.order)
            if q not in steps:
                root = lapack.dtrtri(self.whiteners[q][:, -n:], lower=True)[0]
                steps[q] = np.hstack([-root @ self.whiteners[q][:, :-n], root])
            path[t] = steps[q] @ path[t - q : t + 1].reshape(-1, path.shape[-1])
        return path[len(past) :]
