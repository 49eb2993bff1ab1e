"""The first-order recursion of `recurrence.recur`, as a PyTensor operation.

PyTensor cannot differentiate it. The default sampler's gradient tape has a rule for it.
"""

import numpy as np
from pytensor.graph import Apply, Op

from bayesmort.priors.builder import Tensor
from bayesmort.priors.dynamics.recurrence_loop import recur_arrays


class Recurrence(Op):
    __props__ = ("backwards", "inverse", "axis")

    def __init__(self, backwards: bool, inverse: bool, axis: int) -> None:
        self.backwards = backwards
        self.inverse = inverse
        self.axis = axis

    def make_node(self, gain: Tensor, offset: Tensor) -> Apply:
        return Apply(self, [gain, offset], [offset.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list) -> None:
        gain, offset = map(np.asarray, inputs)
        outputs[0][0] = recur_arrays(gain, offset, self.backwards, self.inverse, self.axis)
