"""A first-order recursion over time, for NumPy arrays and for PyTensor graphs."""

from typing import Any

import numpy as np

from bayesmort.priors.dynamics.recurrence_loop import recur_arrays


def recur(
    gain: Any, offset: Any, backwards: bool = False, inverse: bool = False, axis: int = -1
) -> Any:
    """Return x, where x[t] = offset[t] + gain[t] * x[t - 1] along an axis of the offset.

    The first x is the first offset. With `backwards`, the recursion starts from the last time
    instead. With `inverse`, the gain is divided by the previous x.
    """
    if isinstance(offset, np.ndarray):
        return recur_arrays(gain, offset, backwards, inverse, axis)
    # This module is imported only for graphs, because it loads PyTensor.
    from bayesmort.priors.dynamics.recurrence_op import Recurrence

    return Recurrence(backwards, inverse, axis)(gain, offset)
