"""A first-order recursion over time, for arrays and for graphs."""

from itertools import pairwise
from typing import Any

import numpy as np


def recur(gain: Any, offset: Any, backwards: bool = False, inverse: bool = False) -> Any:
    """x[t] = offset[t] + gain[t] * x[t - 1] along the last axis.

    If `inverse`, the gain is divided by x[t - 1].
    """
    if not isinstance(offset, np.ndarray):
        from bayesmort.priors.dynamics.recurrence_op import Recurrence

        return Recurrence(backwards, inverse)(gain, offset)
    gain, values = np.broadcast_to(gain, offset.shape), np.array(offset)
    for previous, t in pairwise(range(offset.shape[-1])[:: -1 if backwards else 1]):
        values[..., t] += gain[..., t] * values[..., previous] ** (-1 if inverse else 1)
    return values
