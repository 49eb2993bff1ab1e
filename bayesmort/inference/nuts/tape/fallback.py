"""Hand the operations that the tape has no rule for back to PyTensor.

The tape calls them as Python functions, so a user's term may use any operation, at a cost in speed.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Constant, ancestors, clone_replace
from pytensor.tensor.basic import infer_static_shape

from bayesmort.inference.nuts.tape.recorder import LazySum, Recorder, TapeArray, Value
from bayesmort.priors.builder import Tensor

# The value of a variable that stays inside PyTensor, because the tape cannot hold it.
DEFERRED = object()
_STEP = 1e-6


def fall_back(variable: Tensor, translated: Mapping[Tensor, Any], recorder: Recorder) -> Any:
    """Record a call of PyTensor that computes a variable from its nearest translated ancestors.

    The tape holds only real arrays of a fixed shape. For anything else, such as `x[x > 0]`, the
    result is `DEFERRED`, and the variable becomes part of the call for whatever is computed from
    it.
    """
    if not is_real_array(variable):
        return DEFERRED
    available = {other for other, value in translated.items() if value is not DEFERRED}
    operands: dict[Tensor, Value] = {}
    constants = {}
    for other in ancestors([variable], blockers=available):
        if other in available and isinstance(translated[other], TapeArray | LazySum):
            operands[other] = translated[other]
        elif other in available and not isinstance(other, Constant):
            constants[other] = _constant(other, translated[other])

    shaped = {x: pt.tensor(dtype=x.dtype, shape=value.shape) for x, value in operands.items()}
    shape = infer_static_shape(tuple(clone_replace(variable, constants | shaped).shape))[1]
    if None in shape:
        return DEFERRED
    inputs = {x: x.type() for x in operands}
    function = _Function(list(inputs.values()), clone_replace(variable, constants | inputs))
    return recorder.call(function, list(operands.values()), shape)


def is_real_array(variable: Tensor) -> bool:
    return type(variable.type) is pt.TensorType and "complex" not in variable.dtype


def _constant(variable: Tensor, value: Any) -> Tensor:
    if isinstance(value, np.ndarray):
        value = value.astype(variable.dtype)
    return variable.type.make_constant(value)


class _Function:
    """A PyTensor graph that follows the recorder's `Differentiable` protocol."""

    def __init__(self, inputs: list[Tensor], output: Tensor) -> None:
        self._inputs = inputs
        self._output = output

    def forward(self) -> Callable[..., np.ndarray]:
        return _compile(self._inputs, self._output)

    def backward(self) -> Callable[..., list[np.ndarray]]:
        output = self._output
        adjoint = output.type()
        if not output.dtype.startswith("float"):
            return lambda adjoint, *values: [np.zeros(())] * len(values)
        try:
            gradients = pytensor.grad(
                None, self._inputs, known_grads={output: adjoint}, disconnected_inputs="ignore"
            )
        except (NotImplementedError, NullTypeGradError):
            return partial(_by_differences, self.forward())
        return _compile([adjoint, *self._inputs], gradients)


def _compile(inputs: list[Tensor], outputs: Any) -> Callable:
    """Compile a graph to NumPy calls, which need no compiler and suit so small a graph."""
    function = pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    function.trust_input = True
    dtypes = [variable.dtype for variable in inputs]
    return lambda *values: function(*map(np.asarray, values, dtypes))


def _by_differences(function: Callable, adjoint: np.ndarray, *values: np.ndarray) -> list:
    """Return the arguments' adjoints by central differences, where PyTensor has no gradient."""
    moved = [np.array(value) for value in values]
    gradients = [np.zeros_like(value) for value in moved]
    for value, gradient in zip(moved, gradients, strict=True):
        for i in np.ndindex(value.shape):
            centre = float(value[i])
            step = _STEP * max(abs(centre), 1e-3)
            for sign in (1, -1):
                value[i] = centre + sign * step
                gradient[i] += sign * np.vdot(adjoint, function(*moved)) / (2 * step)
            value[i] = centre
    return gradients
