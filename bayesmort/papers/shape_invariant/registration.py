"""The likelihood of the countries' alignment, with curve, shifts and deviations integrated out.

The data determine a country's index so tightly that moving it along the curve has to bend the curve
too, and NUTS cannot follow that. Curve, shifts and deviations are Gaussian given the alignment, so
integrating them out is exact. The same formulas build the PyTensor graph and, in NumPy, make the
draws. The last two axes of an array are (country, year).
"""

from functools import partial
from typing import Any

import numpy as np

from bayesmort.deferred import pt
from bayesmort.papers.kalman import KalmanFilter
from bayesmort.papers.shape_invariant.alignment import Indices, copied
from bayesmort.papers.shape_invariant.common_curve import CurvePrior, Hyperparameters, basis
from bayesmort.priors.builder import Tensor

_DRAWS_AT_ONCE = 20


class Deviations:
    """The distribution of each index's gap from its country's copy of the curve.

    The gap is an AR(1) deviation, plus independent yearly noise, plus the index's estimation error.

    Attributes:
        log_normaliser: The part of the gaps' log density that depends on the parameters alone.
    """

    def __init__(self, indices: Indices, parameters: Hyperparameters, xp: Any = np) -> None:
        ar = parameters["deviation_ar"][..., None, None]
        self._noise_sd = parameters["deviation_passing"][..., None, None]
        # The yearly noise multiplies the variance of each estimated index by this factor.
        self._inflation = 1 + indices.precision * self._noise_sd**2
        self._weight = indices.precision / self._inflation
        step_precision = parameters["volatility"][..., None] ** -2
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


def log_evidence(indices: Indices, prior: CurvePrior, parameters: Hyperparameters) -> Tensor:
    """Return the log-likelihood of the alignment's parameters, up to a constant."""
    deviations = Deviations(indices, parameters, pt)
    rows, total = _prior_rows(prior, parameters, pt)
    columns = deviations.whiten(_design_and_response(indices, prior, parameters, pt))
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
    """Draw the `curve` and each `shift`, `trend`, `k` and last `deviation`, given the alignment."""
    starts = range(0, draws["delay"].shape[1], _DRAWS_AT_ONCE)
    some = ({k: v[:, at : at + _DRAWS_AT_ONCE] for k, v in draws.items()} for at in starts)
    batches = [_draw_batch(indices, prior, parameters, rng) for parameters in some]
    return {name: np.concatenate([batch[name] for batch in batches], 1) for name in batches[0]}


def _draw_batch(
    indices: Indices, prior: CurvePrior, draws: Hyperparameters, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    deviations = Deviations(indices, draws)
    design = _design_and_response(indices, prior, draws)
    columns = deviations.whiten(design)
    flat = np.moveaxis(columns.reshape(*columns.shape[:3], -1), 0, 2)
    rows = _prior_rows(prior, draws)[0]
    matrix = flat @ flat.mT + rows.mT @ rows
    root = np.linalg.inv(np.linalg.cholesky(matrix[..., :-1, :-1]))
    centre = root @ matrix[..., :-1, -1:]
    coefficients = (root.mT @ (centre + rng.standard_normal(centre.shape)))[..., 0]
    gaps = design[-1] - np.einsum("k...cy,...k->...cy", design[:-1], coefficients)
    deviation, yearly_noise = deviations.draw(gaps, rng)
    heights, contrasts = np.split(coefficients, [len(prior.knots)], -1)
    trend = indices.values - gaps
    return {
        "curve": prior.start + heights,
        "shift": np.asarray(draws.get("shift_spread", 0))[..., None] * contrasts @ prior.shifts,
        "trend": trend,
        "k": trend + deviation + yearly_noise,
        "deviation": deviation[..., -1],
    }


def _gram(rows: Tensor, count: int) -> Tensor:
    """Return rows @ rows.T. Only one triangle is computed, since this is most of the work."""
    lower = pt.concatenate([(rows[: i + 1] * rows[i]).sum(-1) for i in range(count)])
    low, high = np.sort(np.indices((count, count)), 0)
    return lower[high * (high + 1) // 2 + low]


def _design_and_response(
    indices: Indices, prior: CurvePrior, parameters: Hyperparameters, xp: Any = np
) -> Any:
    """Stack each knot's and shift's effect on the indices, then their gaps from the start."""
    knot_effects = copied(partial(basis, prior.knots, xp=xp), parameters, indices.years)
    start = (knot_effects * prior.start.reshape(-1, *[1] * (knot_effects.ndim - 1))).sum(0)
    shifts = [
        (xp.zeros_like(start) + parameters["shift_spread"][..., None, None] * row[:, None])[None]
        for row in prior.shifts
    ]
    return xp.concatenate([knot_effects, *shifts, (indices.values - start)[None]])


def _prior_rows(prior: CurvePrior, parameters: Hyperparameters, xp: Any = np) -> tuple[Any, Any]:
    """Return rows that whiten the curve's and the shifts' priors, and the log normaliser."""
    rows, normaliser = prior.rows(parameters, xp)
    knots = len(prior.knots)
    count = len(prior.shifts)
    if not count:
        return rows, normaliser
    padded = rows[..., np.r_[:knots, [0] * count, knots]] * np.r_[[1] * knots, [0] * count, 1]
    shifts = 0 * padded[..., :1, :] + np.eye(count, knots + count + 1, knots)
    return xp.concatenate([padded, shifts], -2), normaliser
