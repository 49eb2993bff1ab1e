"""The first-order recursion of `recurrence.recur`, computed on NumPy arrays."""

from itertools import pairwise

import numpy as np


def time_steps(size: int, backwards: bool) -> list[tuple[int, int]]:
    """Return the pairs (previous time, time) in the order in which the recursion takes them."""
    times = range(size)
    return list(pairwise(reversed(times) if backwards else times))


def recur_arrays(
    gain: np.ndarray, offset: np.ndarray, backwards: bool, inverse: bool
) -> np.ndarray:
    """Return the recursion's values, in the shape of `offset`."""
    gain = np.broadcast_to(gain, offset.shape)
    values = np.array(offset)
    power = -1 if inverse else 1
    for previous, t in time_steps(offset.shape[-1], backwards):
        values[..., t] += gain[..., t] * values[..., previous] ** power
    return values
