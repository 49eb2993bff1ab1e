"""A first-order recursion over time, for arrays and for graphs."""

from itertools import pairwise
from typing import Any

import numpy as np
from pytensor.graph import Apply, Op

from bayesmort.components.builder import Tensor


class Recurrence(Op):
    """x[t] = offset[t] + gain[t] * x[t - 1] along the last axis; if `inverse`, gain[t] / x[t - 1].

    Only the tuned path's tape differentiates it.
    """

    __props__ = ("backwards", "inverse")

    def __init__(self, backwards: bool, inverse: bool) -> None:
        self.backwards, self.inverse = backwards, inverse

    def make_node(self, gain: Tensor, offset: Tensor) -> Apply:
        return Apply(self, [gain, offset], [offset.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list) -> None:
        outputs[0][0] = self.run(*inputs)

    def run(self, gain: np.ndarray, offset: np.ndarray) -> np.ndarray:
        gain, values = np.broadcast_to(gain, offset.shape), np.array(offset)
        for previous, t in pairwise(self.order(offset.shape[-1])):
            values[..., t] += gain[..., t] * values[..., previous] ** (-1 if self.inverse else 1)
        return values

    def order(self, size: int) -> range:
        return range(size)[:: -1 if self.backwards else 1]


def recur(gain: Any, offset: Any, backwards: bool = False, inverse: bool = False) -> Any:
    recurrence = Recurrence(backwards, inverse)
    return (recurrence.run if isinstance(offset, np.ndarray) else recurrence)(gain, offset)
