"""The likelihood of the countries' alignment, with curve, shifts and deviations integrated out.

A country's index is pinned so tightly that moving it along the curve has to bend the curve too,
and NUTS cannot follow that. All three are Gaussian given the alignment, so this is exact. The same
formulas serve the PyTensor graph and, in NumPy, the draws. Arrays end in (country, year).
"""

from functools import partial
from typing import Any

import numpy as np

from bayesmort.deferred import pt
from bayesmort.papers.shape_invariant.alignment import Indices, aligned, copied
from bayesmort.papers.shape_invariant.common_curve import CurvePrior, Hyperparameters, basis
from bayesmort.priors.builder import Tensor
from bayesmort.priors.dynamics.recurrence import recur

_DRAWS_AT_ONCE = 20


class Deviations:
    """A Kalman filter for each country's AR(1) deviation, seen through yearly noise."""

    def __init__(self, indices: Indices, given: Hyperparameters, xp: Any = np) -> None:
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


def log_evidence(indices: Indices, prior: CurvePrior, given: Hyperparameters) -> Tensor:
    deviations, (rows, total) = Deviations(indices, given, pt), _rows(prior, given, pt)
    columns = deviations.whiten(_columns(indices, prior, given, pt))
    count = len(prior.knots) + len(prior.shifts)
    flat = columns.reshape((count + 1, indices.values.size))
    matrix = _gram(flat, count + 1) + (rows[:, None] * rows[..., None]).sum(0)
    # Gaussian elimination: the pivots give the determinant, and the last the sum of squares.
    for _ in range(count):
        total -= pt.log(matrix[0, 0]) / 2
        matrix = matrix[1:, 1:] - matrix[1:, :1] / matrix[0, 0] * matrix[:1, 1:]
    return total + deviations.log_normaliser - matrix[0, 0] / 2


def draw(
    indices: Indices, prior: CurvePrior, draws: Hyperparameters, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The `curve`, and each `shift`, `trend`, `k` and last `deviation`, given the rest."""
    found, count = [], draws["delay"].shape[1]
    for start in range(0, count, _DRAWS_AT_ONCE):
        given = {name: values[:, start : start + _DRAWS_AT_ONCE] for name, values in draws.items()}
        columns = Deviations(indices, given).whiten(_columns(indices, prior, given))
        flat, rows = (
            np.moveaxis(columns.reshape(*columns.shape[:3], -1), 0, 2),
            _rows(prior, given)[0],
        )
        matrix = flat @ flat.mT + rows.mT @ rows
        root = np.linalg.inv(np.linalg.cholesky(matrix[..., :-1, :-1]))
        centre = root @ matrix[..., :-1, -1:]
        found.append((root.mT @ (centre + rng.standard_normal(centre.shape)))[..., 0])
    heights, contrasts = np.split(np.concatenate(found, 1), [len(prior.knots)], -1)
    spread = np.asarray(draws.get("shift_spread", 0))[..., None]
    linear = {"curve": prior.start + heights, "shift": spread * contrasts @ prior.shifts}
    copies = aligned({**draws, **linear}, prior.knots, indices.years)
    deviation, passing = Deviations(indices, draws).draw(indices.values - copies, rng)
    index = copies + deviation + passing
    return linear | {"trend": copies, "k": index, "deviation": deviation[..., -1]}


def _gram(rows: Tensor, count: int) -> Tensor:
    """From one triangle, since this is most of the work."""
    lower = pt.concatenate([(rows[: i + 1] * rows[i]).sum(-1) for i in range(count)])
    low, high = np.sort(np.indices((count, count)), 0)
    return lower[high * (high + 1) // 2 + low]


def _columns(indices: Indices, prior: CurvePrior, given: Hyperparameters, xp: Any = np) -> Any:
    """Each knot's and each shift's part in the indices, and what the starting curve leaves."""
    parts = copied(partial(basis, prior.knots, xp=xp), given, indices.years)
    start = (parts * prior.start.reshape(-1, *[1] * (parts.ndim - 1))).sum(0)
    shifts = [
        (xp.zeros_like(start) + given["shift_spread"][..., None, None] * row[:, None])[None]
        for row in prior.shifts
    ]
    return xp.concatenate([parts, *shifts, (indices.values - start)[None]])


def _rows(prior: CurvePrior, given: Hyperparameters, xp: Any = np) -> tuple[Any, Any]:
    """The curve's whitening rows and the shifts', over the same columns; and the normaliser."""
    rows, normaliser = prior.rows(given, xp)
    knots, count = len(prior.knots), len(prior.shifts)
    if not count:
        return rows, normaliser
    padded = rows[..., np.r_[:knots, [0] * count, knots]] * np.r_[[1] * knots, [0] * count, 1]
    shifts = 0 * padded[..., :1, :] + np.eye(count, knots + count + 1, knots)
    return xp.concatenate([padded, shifts], -2), normaliser
