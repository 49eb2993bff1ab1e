"""The first-order recursion of `recurrence.recur`, computed on NumPy arrays."""

from itertools import pairwise

import numpy as np


def time_steps(size: int, backwards: bool) -> list[tuple[int, int]]:
    """Return the pairs (previous time, time) in the order in which the recursion takes them."""
    times = range(size)
    return list(pairwise(reversed(times) if backwards else times))


def recur_arrays(
    gain: np.ndarray, offset: np.ndarray, backwards: bool, inverse: bool, axis: int
) -> np.ndarray:
    """Return the recursion's values, in the shape of `offset`."""
    result = np.array(offset)
    gains, values = (np.moveaxis(a, axis, 0) for a in (np.broadcast_to(gain, result.shape), result))
    combine = np.divide if inverse else np.multiply
    for previous, t in time_steps(len(values), backwards):
        values[t] += combine(gains[t], values[previous])
    return result
