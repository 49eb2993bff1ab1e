"""The likelihood of the countries' alignment, with curve, shifts and deviations integrated out.

A country's index is pinned so tightly that moving it along the curve has to bend the curve too,
and NUTS cannot follow that. All three are Gaussian given the alignment, so this is exact. The same
formulas serve the PyTensor graph and, in NumPy, the draws. Arrays end in (country, year).
"""

from functools import partial
from typing import Any

import numpy as np

from bayesmort.deferred import pt
from bayesmort.papers.kalman import KalmanFilter
from bayesmort.papers.shape_invariant.alignment import Indices, aligned, copied
from bayesmort.papers.shape_invariant.common_curve import CurvePrior, Hyperparameters, basis
from bayesmort.priors.builder import Tensor

_DRAWS_AT_ONCE = 20


class Deviations:
    """The distribution of each index's gap from its country's copy of the curve.

    The gap is an AR(1) deviation, plus independent yearly noise, plus the index's estimation error.

    Attributes:
        log_normaliser: The part of the gaps' log density that depends on the parameters alone.
    """

    def __init__(self, indices: Indices, given: Hyperparameters, xp: Any = np) -> None:
        ar = given["deviation_ar"][..., None, None]
        self._noise_sd = given["deviation_passing"][..., None, None]
        # The yearly noise multiplies the variance of each estimated index by this factor.
        self._inflation = 1 + indices.precision * self._noise_sd**2
        self._weight = indices.precision / self._inflation
        step_precision = given["volatility"][..., None] ** -2
        self._kalman = KalmanFilter(ar, step_precision, self._weight, len(indices.years))
        kept = 1 - self._kalman.gain
        self._whitening = np.sqrt(indices.precision) / xp.sqrt(self._inflation * kept)
        self.log_normaliser = xp.log(kept / self._inflation).sum((-2, -1)) / 2

    def whiten(self, gaps: Any) -> Any:
        """Return the gaps' one-step prediction errors, in units of their standard deviations."""
        return (gaps - self._kalman.filtered(gaps)) * self._whitening

    def draw(self, gaps: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return posterior draws of the AR(1) deviations and of the yearly noise."""
        noise = rng.standard_normal((2, *gaps.shape))
        deviation = self._kalman.backward_steps(self._weight * gaps).path(noise[0])
        spread = self._noise_sd / np.sqrt(self._inflation)
        return deviation, (1 - 1 / self._inflation) * (gaps - deviation) + spread * noise[1]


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
