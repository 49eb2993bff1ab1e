"""The parts of a graph that the tape has no rule for, left to PyTensor."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Constant, ancestors, clone_replace
from pytensor.tensor.basic import infer_static_shape

from bayesmort.inference.nuts.recorder import Cells, Pending, Recorder, Value
from bayesmort.priors.builder import Tensor

# The value of a variable that stays inside PyTensor, because the tape cannot hold it.
DEFERRED = object()
_STEP = 1e-6


def fall_back(variable: Tensor, known: Mapping[Tensor, Any], recorder: Recorder) -> Any:
    """The variable's cells, which PyTensor fills from its nearest ancestors that have values.

    Cells hold real numbers in a fixed shape. Anything else, such as `x[x > 0]`, is `DEFERRED`
    and becomes part of what is computed from it.
    """
    if not is_real_array(variable):
        return DEFERRED
    valued = {other for other, value in known.items() if value is not DEFERRED}
    operands: dict[Tensor, Value] = {}
    constants = {}
    for other in ancestors([variable], blockers=valued):
        if other in valued and isinstance(known[other], Cells | Pending):
            operands[other] = known[other]
        elif other in valued and not isinstance(other, Constant):
            constants[other] = _constant(other, known[other])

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
    """A graph, as the recorder's `Differentiable`."""

    def __init__(self, inputs: list[Tensor], output: Tensor) -> None:
        self._inputs, self._output = inputs, output

    def forward(self) -> Callable[..., np.ndarray]:
        return _compile(self._inputs, self._output)

    def backward(self) -> Callable[..., list[np.ndarray]]:
        output, adjoint = self._output, self._output.type()
        if not output.dtype.startswith("float"):
            return lambda adjoint, *values: [np.zeros(())] * len(values)
        try:
            slopes = pytensor.grad(
                None, self._inputs, known_grads={output: adjoint}, disconnected_inputs="ignore"
            )
        except (NotImplementedError, NullTypeGradError):
            return partial(_by_differences, self.forward())
        return _compile([adjoint, *self._inputs], slopes)


def _compile(inputs: list[Tensor], outputs: Any) -> Callable:
    """To NumPy calls, which need no compiler and on so small a graph are about as fast."""
    function = pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    function.trust_input = True
    dtypes = [variable.dtype for variable in inputs]
    return lambda *values: function(*map(np.asarray, values, dtypes))


def _by_differences(function: Callable, adjoint: np.ndarray, *values: np.ndarray) -> list:
    """Central differences, for an operation whose gradient PyTensor lacks as well."""
    moved = [np.array(value) for value in values]
    slopes = [np.zeros_like(value) for value in moved]
    for value, slope in zip(moved, slopes, strict=True):
        for i in np.ndindex(value.shape):
            centre = float(value[i])
            step = _STEP * max(abs(centre), 1e-3)
            for sign in (1, -1):
                value[i] = centre + sign * step
                slope[i] += sign * np.vdot(adjoint, function(*moved)) / (2 * step)
            value[i] = centre
    return slopes
