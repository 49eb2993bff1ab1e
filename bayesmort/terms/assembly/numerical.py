"""A NumPy function of a few hyperparameters, as a step in a PyMC model.

Terms are written in NumPy alone. The values here are exact; the gradient is by central differences,
which can only change how fast NUTS moves, and not what it samples.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesmort.priors.builder import Tensor

_STEP = 1e-5


class TermMatrices(Op):
    """Applies `function`, whose result has the given shape, along the last axis of its input."""

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]
    ) -> None:
        self.function = function
        self.shape = shape

    def make_node(self, values: Tensor) -> Apply:
        shape = (*values.type.shape[:-1], *self.shape)
        return Apply(self, [values], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        outputs[0][0] = np.apply_along_axis(self._or_nan, -1, inputs[0])

    def grad(self, inputs: list[Tensor], output_gradients: list[Tensor]) -> list[Tensor]:
        (values,) = inputs
        # Each row moves one hyperparameter.
        steps = _STEP * (pt.abs(values) + 1e-6)
        moves = steps[..., None] * pt.eye(values.shape[-1])
        change = self(values[..., None, :] + moves) - self(values[..., None, :] - moves)
        weighted = change * pt.expand_dims(output_gradients[0], values.ndim - 1)
        return [weighted.sum(tuple(range(-len(self.shape), 0))) / (2 * steps)]

    def _or_nan(self, values: np.ndarray) -> np.ndarray:
        """Return NaN where the prior is not defined, so that the sampler rejects the point."""
        try:
            return np.asarray(self.function(values), dtype=float)
        except (np.linalg.LinAlgError, ValueError):
            return np.full(self.shape, np.nan)
