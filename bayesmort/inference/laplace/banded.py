"""Linear algebra for Gaussian states that move through time, seen through normal pseudo-data.

The predictor of period t is `offset + read @ state[t] + regressors[t] @ coefficients`. The states'
precision matrix is banded in blocks, so time and memory are linear in the number of periods.
Arrays here lead with the period.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesmort.components.dynamics.autoregression import Autoregression, inverse_root


class States:
    """A process given data that add `information` to each period's precision matrix.

    `information` is (period, element, element), or the diagonals alone. It may cover only the
    first elements.
    """

    def __init__(self, prior: Autoregression, information: np.ndarray) -> None:
        n, (periods, seen) = prior.size, information.shape[:2]
        # The Cholesky factor: the inverse of each diagonal block, and the band below that block.
        self.inverses: list[np.ndarray] = []
        self.bands: list[np.ndarray] = []
        for t, column in enumerate(prior.precision(periods)):
            if information.ndim == 3:
                column[:seen, :seen] += information[t]
            else:
                np.einsum("ii->i", column[:n])[:] += information[t]
            for lag in range(1, min(t, prior.order) + 1):
                rest = self.bands[t - lag][(lag - 1) * n :]
                column[: len(rest)] -= rest @ rest[:n].T
            self.inverses.append(inverse_root(column[:n]))
            self.bands.append(column[n:] @ self.inverses[t].T)
        diagonals = np.array([inverse.diagonal() for inverse in self.inverses])
        self.log_shrinkage = prior.log_determinant(periods) / 2 + np.log(diagonals).sum()

    def forward(self, right: np.ndarray) -> np.ndarray:
        """Divide (period, element, column) by the factor. Elements that are left out are zero."""
        out = np.zeros((len(right), len(self.inverses[0]), right.shape[-1]))
        out[:, : right.shape[1]] = right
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

    def variances(self) -> np.ndarray:
        """Of each element in each period, by Takahashi's recursion."""
        later, found = np.empty((0, 0)), []
        for inverse, band in zip(self.inverses[::-1], self.bands[::-1], strict=True):
            later, gain = later[: len(band), : len(band)], band @ inverse
            cross = -later @ gain
            own = inverse.T @ inverse - gain.T @ cross
            later = np.block([[own, cross.T], [cross, later]])
            found.append(own.diagonal())
        return np.array(found[::-1])

    def _ahead(self, values: np.ndarray, t: int) -> np.ndarray:
        return values[t + 1 :].reshape(-1, values.shape[-1])[: len(self.bands[t])]


@dataclass(frozen=True)
class Design:
    """One population's predictor.

    Attributes:
        offset: (period, age).
        regressors: Cells, period by period, by coefficients: sparse if there is a `read`.
        read: Ages by the state's first elements; None if the state is the predictor's own part.
    """

    offset: np.ndarray
    regressors: Any
    read: np.ndarray | None = None

    @cached_property
    def _pattern(self) -> tuple[Any, np.ndarray]:
        """Sparse regressors as (period and coefficient) by age, and each entry's cell."""
        entries, (periods, ages) = sparse.coo_array(self.regressors), self.offset.shape
        period, age = np.divmod(entries.row, ages)
        count = entries.shape[1]
        rows, shape = period * count + entries.col, (periods * count, ages)
        matrix = sparse.csr_array((entries.data, (rows, age)), shape)
        return matrix, matrix.tocoo().row // count * ages + matrix.indices

    def predictor(self, states: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        own = states if self.read is None else states[:, : self.read.shape[1]] @ self.read.T
        return self.offset + own + (self.regressors @ coefficients).reshape(self.offset.shape)

    def observed(self, at: np.ndarray, score: np.ndarray, weight: np.ndarray) -> "Observed":
        """The terms of a log-likelihood that is zero at the predictor `at`, and quadratic."""
        gap, periods = at - self.offset, len(at)
        pull, weighted = score + weight * gap, self.regressors * weight.reshape(-1, 1)
        if self.read is None:
            information, own = weight, pull
            cross = weighted.reshape(*weight.shape, -1)
        else:
            information, own = self.read.T * weight[:, None] @ self.read, pull @ self.read
            matrix, cells = self._pattern[0].copy(), self._pattern[1]
            matrix.data *= weight.ravel()[cells]
            cross = (matrix @ self.read).reshape(periods, -1, own.shape[1]).mT
        return Observed(
            information,
            np.concatenate([cross, own[..., None]], -1),
            _dense(self.regressors.T @ weighted),
            self.regressors.T @ pull.ravel(),
            -float((gap * (score + weight * gap / 2)).sum()),
        )


@dataclass(frozen=True)
class Observed:
    """A quadratic log-likelihood of the states and the coefficients.

    `cross` is the states' curvature against each coefficient, and then their own slope.
    """

    information: np.ndarray
    cross: np.ndarray
    curvature: np.ndarray
    slope: np.ndarray
    constant: float


class Posterior:
    """Of several populations' independent states, and the coefficients that they have in common.

    Args:
        precision, slope: The coefficients' log prior is slope @ c - c @ precision @ c / 2.

    Attributes:
        log_evidence: With states and coefficients integrated out, less that prior's normaliser.
        precision, slope: The coefficients' posterior, with the states integrated out.
    """

    def __init__(
        self,
        prior: Autoregression,
        observed: Sequence[Observed],
        precision: np.ndarray,
        slope: np.ndarray | float = 0.0,
    ) -> None:
        self._parts, self.log_evidence = [], 0.0
        for one in observed:
            states = States(prior, one.information)
            passed = states.forward(one.cross)
            flat = passed.reshape(-1, passed.shape[-1])
            gram = flat.T @ flat
            precision = precision + one.curvature - gram[:-1, :-1]
            slope = slope + one.slope - gram[:-1, -1]
            self.log_evidence += one.constant + states.log_shrinkage + gram[-1, -1] / 2
            self._parts.append((states, passed))
        self.precision, self.slope = precision, np.asarray(slope)
        self.root = inverse_root(precision)
        self._centre = self.root @ slope
        self.log_evidence += np.log(self.root.diagonal()).sum() + self._centre @ self._centre / 2

    def mean(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Each population's states (period, element), and the coefficients."""
        coefficients = self.root.T @ self._centre
        states = self.states(coefficients[:, None])
        return [one[..., 0] for one in states], coefficients

    def coefficients(
        self, rng: np.random.Generator, count: int, last: np.ndarray | None = None
    ) -> np.ndarray:
        """Draws (coefficient, draw), given the `last` few rows if those are known."""
        white = self._centre[:, None] + rng.standard_normal((len(self.root), count))
        if last is not None:
            white[-len(last) :] = np.linalg.solve(self.root[-len(last) :, -len(last) :].T, last)
        return self.root.T @ white

    def states(
        self, coefficients: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[np.ndarray]:
        """Given each column of coefficients, the states' mean; or with `rng`, a draw of them."""
        found = []
        for states, passed in self._parts:
            centre = passed[..., -1:] - passed[..., :-1] @ coefficients
            found.append(states.backward(centre + (rng.normal(size=centre.shape) if rng else 0)))
        return found


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
