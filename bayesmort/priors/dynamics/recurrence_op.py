"""`recur` as a step in a graph. Only the tuned path's tape differentiates it."""

import numpy as np
from pytensor.graph import Apply, Op

from bayesmort.priors.builder import Tensor
from bayesmort.priors.dynamics.recurrence import recur


class Recurrence(Op):
    __props__ = ("backwards", "inverse")

    def __init__(self, backwards: bool, inverse: bool) -> None:
        self.backwards, self.inverse = backwards, inverse

    def make_node(self, gain: Tensor, offset: Tensor) -> Apply:
        return Apply(self, [gain, offset], [offset.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list) -> None:
        gain, offset = map(np.asarray, inputs)
        outputs[0][0] = recur(gain, offset, self.backwards, self.inverse)

    def order(self, size: int) -> range:
        return range(size)[:: -1 if self.backwards else 1]
