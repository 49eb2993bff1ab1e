"""The likelihood of the countries' alignment, with the curve and the deviations integrated out.

A country's index is pinned so tightly that moving it along the curve has to bend the curve too,
and NUTS cannot follow that. Both are Gaussian given the alignment, so this is exact. The same
formulas serve the PyTensor graph and, in NumPy, the draws. Arrays end in (country, year).
"""

from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesmort.components.alignment import Indices, aligned, copied
from bayesmort.components.builder import Tensor
from bayesmort.components.common_curve import CurvePrior, Given, basis
from bayesmort.components.walks import recur

_DRAWS_AT_ONCE = 20


class Deviations:
    """A Kalman filter for each country's AR(1) deviation, seen through yearly noise."""

    def __init__(self, indices: Indices, given: Given, xp: Any = np) -> None:
        self._ar, self._passing = (
            given[f"deviation_{k}"][..., None, None] for k in ("ar", "passing")
        )
        self._step = given["volatility"][..., None] ** -2
        self._inflation = 1 + indices.precision * self._passing**2
        weight, self._onward = indices.precision / self._inflation, self._ar**2 * self._step
        later = 1.0 * (indices.years > indices.years[0])
        pivots = recur(
            -self._onward * self._step, weight + self._step + later * self._onward, inverse=True
        )
        self._precision = pivots - self._onward
        self._gain = weight / self._precision
        self._whitening = np.sqrt(indices.precision) / xp.sqrt(self._inflation * (1 - self._gain))
        self.log_normaliser = xp.log((1 - self._gain) / self._inflation).sum((-2, -1)) / 2

    def whiten(self, gaps: Any) -> Any:
        return (gaps - self._filtered(gaps)) * self._whitening

    def draw(self, gaps: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The deviations, and the departures from them that pass within the year."""
        noise, earlier = rng.standard_normal((2, *gaps.shape)), np.arange(gaps.shape[-1])[::-1] > 0
        pivots = self._precision + earlier * self._onward
        own = self._precision * self._filtered(gaps) / pivots + noise[0] / np.sqrt(pivots)
        deviation = recur(self._ar * self._step / pivots, own, backwards=True)
        spread = self._passing / np.sqrt(self._inflation)
        return deviation, (1 - 1 / self._inflation) * (gaps - deviation) + spread * noise[1]

    def _filtered(self, gaps: Any) -> Any:
        return recur(self._ar * (1 - self._gain), self._gain * gaps)


def log_evidence(indices: Indices, prior: CurvePrior, given: Given) -> Tensor:
    deviations, (rows, total) = Deviations(indices, given, pt), prior.rows(given, pt)
    columns = deviations.whiten(_columns(indices, prior, given, pt))
    flat = columns.reshape((len(prior.knots) + 1, indices.values.size))
    matrix = (flat[:, None] * flat).sum(-1) + (rows[:, None] * rows[..., None]).sum(0)
    # Gaussian elimination: the pivots give the determinant, and the last the sum of squares.
    for _ in prior.knots:
        total -= pt.log(matrix[0, 0]) / 2
        matrix = matrix[1:, 1:] - matrix[1:, :1] / matrix[0, 0] * matrix[:1, 1:]
    return total + deviations.log_normaliser - matrix[0, 0] / 2


def draw(
    indices: Indices, prior: CurvePrior, draws: Given, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The `curve`, each index `k` and its last `deviation`, given draws (chain, draw, ...)."""
    curves, count = [], draws["delay"].shape[1]
    for start in range(0, count, _DRAWS_AT_ONCE):
        given = {name: values[:, start : start + _DRAWS_AT_ONCE] for name, values in draws.items()}
        columns = Deviations(indices, given).whiten(_columns(indices, prior, given))
        flat, rows = (
            np.moveaxis(columns.reshape(*columns.shape[:3], -1), 0, 2),
            prior.rows(given)[0],
        )
        matrix = flat @ flat.mT + rows.mT @ rows
        root = np.linalg.inv(np.linalg.cholesky(matrix[..., :-1, :-1]))
        centre = root @ matrix[..., :-1, -1:]
        curves.append(
            prior.start + (root.mT @ (centre + rng.standard_normal(centre.shape)))[..., 0]
        )
    curve = np.concatenate(curves, 1)
    copies = aligned({**draws, "curve": curve}, prior.knots, indices.years)
    deviation, passing = Deviations(indices, draws).draw(indices.values - copies, rng)
    return {"curve": curve, "k": copies + deviation + passing, "deviation": deviation[..., -1]}


def _columns(indices: Indices, prior: CurvePrior, given: Given, xp: Any = np) -> Any:
    """Each knot's part in the indices, and then what the curve's starting heights leave of them."""
    parts = copied(partial(basis, prior.knots, xp=xp), given, indices.years)
    start = (parts * prior.start.reshape(-1, *[1] * (parts.ndim - 1))).sum(0)
    return xp.concatenate([parts, (indices.values - given["shift"][..., None] - start)[None]])
