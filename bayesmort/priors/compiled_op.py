"""A PyTensor operation for a scalar function that compiled code computes with its gradient.

The gradient tape stores every intermediate array and its adjoint. Where there are many on the whole
grid, they outgrow the processor's cache, and one fused loop is faster.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from bayesmort.priors.builder import Tensor


class CompiledScalar(Op):
    """Only the default sampler's gradient tape can differentiate this operation.

    Args:
        kernel: A compiled callback `void(int64, int64)`. The first address is that of the inputs,
            laid end to end. At the second it writes the value, and then its derivative in each.
    """

    __props__ = ("kernel",)

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, [*map(pt.as_tensor, inputs)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list) -> None:
        arguments = np.concatenate([np.ravel(values) for values in inputs], dtype=float)
        results = np.zeros(1 + len(arguments))
        self.kernel.ctypes(arguments.ctypes.data, results.ctypes.data)
        outputs[0][0] = np.array(results[0])
