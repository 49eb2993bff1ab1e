"""Which rotation of two heavy-tailed factors identifies them.

In a record with wars, each principal factor is part war and part ordinary winter. The second index
can then follow the first along the wars or along the winters, which makes two modes, and both fit
poorly. Independent components keep the wars in one factor.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from bayesmort.inference.classical.scoring import Product

_ANGLES = np.linspace(0, np.pi, 180, endpoint=False)
_PRINCIPAL = (0, len(_ANGLES) // 2)
_FREEDOMS = np.array([1, 2, 4, 8, 30])[:, None, None]
_ROUNDS = 40
# Fewer changes say nothing about tails, and some rotation would make half of them equal.
_FEWEST_CHANGES = 10
# In log-likelihood: a gain that chance seldom gives, and a valley that a chain seldom crosses.
_DECISIVE, _DEEP = 5, 3


class Rotation(NamedTuple):
    """`second_mode` is whether the second index can follow the first in another, likely way."""

    products: list[Product]
    second_mode: bool = False


def independent(principal: list[Product], seen: np.ndarray) -> Rotation:
    """The same sum as independent components, if the changes that are `seen` clearly prefer them.

    Every pair of directions is tried, so no mode is missed for want of a start.
    """
    indices = np.array([product.index for product in principal])
    if seen.sum() < _FEWEST_CHANGES or np.linalg.matrix_rank(indices[:, seen], 1e-6) < 2:
        return Rotation(principal)
    axes = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) / indices[:, seen].std(1)
    alone = _student_loglik(axes @ indices[:, seen])
    with np.errstate(divide="ignore"):
        jacobian = np.log(np.abs(np.sin(_ANGLES[:, None] - _ANGLES)))
    pairs = alone[:, None] + alone + seen.sum() * jacobian
    if pairs.max() < pairs[_PRINCIPAL] + _DECISIVE:
        return Rotation(principal, _has_rival(pairs[0]))
    # With the heavier tails first the data fix `K2_on_K` well, and the chains mix faster.
    best = sorted(divmod(int(pairs.argmax()), len(_ANGLES)), key=lambda i: -alone[i])
    loadings = np.linalg.solve(axes[best].T, [product.loading for product in principal])
    turned = zip(principal, loadings, axes[best] @ indices, strict=True)
    products = [replace(old, loading=loading, index=index) for old, loading, index in turned]
    return Rotation(products, _has_rival(np.roll(pairs[best[0]], -best[0])))


def _has_rival(loglik: np.ndarray) -> bool:
    """Whether a second peak is nearly as high as the first, with a deep valley between them."""
    peaks, _ = scipy.signal.find_peaks(loglik, height=loglik.max() - _DECISIVE, prominence=_DEEP)
    return len(peaks) > 1


def _student_loglik(samples: np.ndarray) -> np.ndarray:
    """Each row's highest under a Student-t, which stands in for the NIG: its EM is quick."""
    weight = np.ones_like(samples)
    for _ in range(_ROUNDS):
        total = weight.sum(-1, keepdims=True)
        centre = (weight * samples).sum(-1, keepdims=True) / total
        squares = (samples - centre) ** 2
        variance = (weight * squares).sum(-1, keepdims=True) / total
        weight = (_FREEDOMS + 1) / (_FREEDOMS + squares / variance)
    return scipy.stats.t.logpdf(samples, _FREEDOMS, centre, variance**0.5).sum(-1).max(0)
