"""The choice of the rotation that identifies two heavy-tailed factors.

In a record with wars, each principal factor mixes the wars with ordinary bad winters. The second
index can then be regressed on the first along the wars or along the winters, which makes two modes
that both fit poorly. Independent components keep the wars in one factor.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from bayesmort.inference.classical.scoring import Product

_ANGLES = np.linspace(0, np.pi, 180, endpoint=False)
_PRINCIPAL = (0, len(_ANGLES) // 2)
_DEGREES_OF_FREEDOM = np.array([1, 2, 4, 8, 30])[:, None, None]
_ROUNDS = 40
# Fewer changes say nothing about tails, and some rotation would make half of them equal.
_FEWEST_CHANGES = 10
# Both are in log-likelihood. Chance seldom gives a gain as large as the first, and a chain seldom
# crosses a valley as deep as the second.
_DECISIVE_GAIN = 5
_DEEP_VALLEY = 3


class Rotation(NamedTuple):
    """Two factors, and whether the second's regression on the first has another likely mode."""

    products: list[Product]
    second_mode: bool = False


def independent(principal: list[Product], observed: np.ndarray) -> Rotation:
    """Rotate the factors to independent components, if the `observed` changes clearly prefer it.

    The factors' sum is unchanged. Every pair of directions is tried, so no mode is missed.
    """
    indices = np.array([product.index for product in principal])
    if observed.sum() < _FEWEST_CHANGES or np.linalg.matrix_rank(indices[:, observed], 1e-6) < 2:
        return Rotation(principal)
    axes = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) / indices[:, observed].std(1)
    marginal = _student_loglik(axes @ indices[:, observed])
    with np.errstate(divide="ignore"):
        jacobian = np.log(np.abs(np.sin(_ANGLES[:, None] - _ANGLES)))
    pairs = marginal[:, None] + marginal + observed.sum() * jacobian
    if pairs.max() < pairs[_PRINCIPAL] + _DECISIVE_GAIN:
        return Rotation(principal, _has_second_peak(pairs[0]))
    # With the heavier tails first the data fix `K2_on_K` well, and the chains mix faster.
    best = sorted(divmod(int(pairs.argmax()), len(_ANGLES)), key=lambda i: -marginal[i])
    loadings = np.linalg.solve(axes[best].T, [product.loading for product in principal])
    rotated = zip(principal, loadings, axes[best] @ indices, strict=True)
    products = [replace(old, loading=loading, index=index) for old, loading, index in rotated]
    return Rotation(products, _has_second_peak(np.roll(pairs[best[0]], -best[0])))


def _has_second_peak(loglik: np.ndarray) -> bool:
    """Whether a second peak is nearly as high as the first, with a deep valley between them."""
    peaks, _ = scipy.signal.find_peaks(
        loglik, height=loglik.max() - _DECISIVE_GAIN, prominence=_DEEP_VALLEY
    )
    return len(peaks) > 1


def _student_loglik(samples: np.ndarray) -> np.ndarray:
    """Return each row's highest Student-t log-likelihood, a quick stand-in for the NIG's."""
    weight = np.ones_like(samples)
    for _ in range(_ROUNDS):
        total = weight.sum(-1, keepdims=True)
        centre = (weight * samples).sum(-1, keepdims=True) / total
        squares = (samples - centre) ** 2
        variance = (weight * squares).sum(-1, keepdims=True) / total
        weight = (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + squares / variance)
    return scipy.stats.t.logpdf(samples, _DEGREES_OF_FREEDOM, centre, variance**0.5).sum(-1).max(0)
