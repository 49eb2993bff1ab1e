"""Translate a PyTensor graph into a tape, which compilers call lowering.

Whatever depends on the data alone is computed here, once (constant folding). An operation that only
rearranges values is run on their addresses, and costs nothing later. An operation with no rule is
left to PyTensor.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType, subtensor
from pytensor.tensor.basic import ScalarFromTensor

from bayesmort.inference.nuts.tape.elementwise import Elementwise
from bayesmort.inference.nuts.tape.fallback import DEFERRED, fall_back, is_real_array
from bayesmort.inference.nuts.tape.machine import Tape
from bayesmort.inference.nuts.tape.recorder import ONE, LazySum, Recorder, TapeArray, Value
from bayesmort.priors.builder import Tensor
from bayesmort.priors.compiled_op import CompiledScalar
from bayesmort.priors.dynamics.recurrence_loop import time_steps
from bayesmort.priors.dynamics.recurrence_op import Recurrence

# These set or add to a part of an array. The same names without "Inc" read that part.
_WRITING = ("AdvancedIncSubtensor", "AdvancedIncSubtensor1", "IncSubtensor")
# For each operation that only moves values: the inputs that are values, not shapes or indices.
_REARRANGING = {
    **dict.fromkeys(
        [
            "AdvancedSubtensor",
            "AdvancedSubtensor1",
            "Alloc",
            "DimShuffle",
            "Reshape",
            "SpecifyShape",
            "Subtensor",
            "ViewOp",
        ],
        slice(1),
    ),
    **dict.fromkeys(_WRITING, slice(2)),
    "Join": slice(None),
    "MakeVector": slice(None),
}


def lower(
    inputs: Sequence[Tensor],
    shapes: Sequence[tuple[int, ...]],
    outputs: Sequence[Tensor],
    gradient: bool = False,
) -> Tape:
    """Return a tape that computes the outputs from the inputs, both laid end to end.

    With `gradient`, the results end with the gradient of the first output.
    """
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    MergeOptimizer().rewrite(graph)
    recorder = Recorder()
    translated = {
        variable: recorder.new(shape) for variable, shape in zip(inputs, shapes, strict=True)
    }
    size = sum(array.addresses.size for array in translated.values())
    translator = _Translator(recorder, translated, graph.clients)
    results = [translator.value(out) for out in graph.outputs]
    if any(result is DEFERRED for result in results):
        raise ValueError("The outputs of a tape must be real arrays of a fixed shape.")
    tape = recorder.finish(results, size if gradient else 0)
    return tape._replace(unsupported_ops=tuple(translator.unsupported_ops))


def evaluate(outputs: Sequence[Tensor]) -> list[np.ndarray]:
    """Return the values of graphs that have no inputs, without compiling them."""
    translator = _Translator(Recorder(), {}, {})
    return [translator.value(output) for output in outputs]


class _Translator:
    """Walks a graph, and records each operation that depends on the inputs.

    Attributes:
        translated: The value of each variable that has been reached.
        clients: The nodes that use each variable. A lazy sum with several is written out once.
        unsupported_ops: The names of the operations that have no rule.
    """

    def __init__(self, recorder: Recorder, translated: dict, clients: dict) -> None:
        self.recorder = recorder
        self.translated = translated
        self.clients = clients
        self.unsupported_ops: list[str] = []
        self.elementwise = Elementwise(recorder)

    def value(self, wanted: Tensor) -> Any:
        """Return a variable's value, after translating all that it depends on."""
        # An explicit stack is needed, since a graph over many years exceeds the recursion limit.
        stack = [wanted]
        while stack:
            variable = stack.pop()
            if variable in self.translated:
                continue
            node = variable.owner
            if node is None:
                data = (
                    variable.get_value() if isinstance(variable, SharedVariable) else variable.data
                )
                self.translated[variable] = _as_value(variable, data)
            elif waiting := [needed for needed in _needed(node) if needed not in self.translated]:
                stack += [variable, *waiting]
            elif (results := self._node(node)) is None:
                self.translated[variable] = self._without_rule(variable)
            else:
                for output, result in zip(node.outputs, results, strict=True):
                    used_once = len(self.clients.get(output, ())) == 1
                    self.translated[output] = (
                        result if used_once else self.recorder.materialise(result)
                    )
        return self.translated[wanted]

    def _without_rule(self, variable: Tensor) -> Any:
        return fall_back(variable, self.translated, self.recorder)

    def _node(self, node: Any) -> list[Any] | None:
        """Return the values of a node's outputs, or None if PyTensor must compute them."""
        values = [self.translated[variable] for variable in _needed(node)]
        if any(value is DEFERRED for value in values):
            return None
        if isinstance(node.op, CheckAndRaise):
            return [self._checked(*values)]
        if isinstance(node.op, OpFromGraph):
            return self._inlined(node.op, values)
        if not any(isinstance(value, TapeArray | LazySum) for value in values):
            return _perform(node, values)
        result = self._rule(node, values) if all(map(is_real_array, node.outputs)) else None
        if result is None:
            self.unsupported_ops.append(_name(node))
            return None
        return [result]

    def _rule(self, node: Any, values: list[Any]) -> Value | None:
        """Record a node's operation and return its value, or None if there is no rule for it."""
        op = _core(node)
        r = self.recorder
        kind = type(op).__name__
        if kind in ("Shape", "Shape_i"):
            return _perform(node, [np.empty(values[0].shape)])[0]
        if kind in _WRITING and not op.set_instead_of_inc:
            return self._incremented(node, *values)
        if kind in _REARRANGING:
            return self._rearranged(node, values, _REARRANGING[kind])
        if not all(map(is_real_array, node.inputs)):
            return None
        if kind == "Elemwise":
            return self.elementwise.translate(node, values)
        if kind == "Sum" and np.can_cast(node.inputs[0].dtype, op.dtype or float, "same_kind"):
            return r.total(values[0], _axes(node))
        if kind == "All":
            return self.elementwise.is_zero(
                r.total(self.elementwise.is_zero(values[0]), _axes(node))
            )
        if kind == "Dot":
            return self._matrix_product(*values)
        if kind == "CumOp" and op.mode == "add" and op is node.op:
            adding = Recurrence(backwards=False, inverse=False, axis=op.axis)
            return self._recur(adding, r.address(ONE), r.address(values[0]))
        if kind == "SolveTriangular" and op.lower and op.b_ndim == 1 and not op.unit_diagonal:
            return self._forward_substitute(*map(r.address, values))
        if isinstance(op, Recurrence):
            return self._recur(op, *map(r.address, values))
        if isinstance(op, CompiledScalar):
            return r.kernel(op.kernel.address, values)
        return None

    def _checked(self, value: Value, *conditions: Value) -> Value:
        """Return the log density, or minus infinity where a parameter is invalid, as PyMC does."""
        for condition in conditions:
            if not (isinstance(condition, np.ndarray) and condition):
                value = self.elementwise.switch(condition, value, np.array(-np.inf))
        return value

    def _inlined(self, op: Any, values: list[Any]) -> list[Any] | None:
        """Translate an operation's inner graph, or return None if any of it has no rule."""
        inner = _InnerTranslator(self.recorder, dict(zip(op.inner_inputs, values, strict=True)), {})
        results = [inner.value(output) for output in op.inner_outputs]
        self.unsupported_ops += inner.unsupported_ops
        return None if any(result is DEFERRED for result in results) else results

    def _rearranged(self, node: Any, values: list[Any], data: slice) -> TapeArray | None:
        """Run an operation that only moves values on their addresses, disguised as float64."""

        def widened(variable: Tensor) -> Tensor:
            return variable.type.clone(dtype="float64")()

        inputs = list(node.inputs)
        arguments = list(values)
        for i in range(len(values))[data]:
            if type(_core(node)).__name__ != "Join" or inputs[i].ndim:
                inputs[i] = widened(inputs[i])
                arguments[i] = self.recorder.address(values[i]).astype(float)
        if any(isinstance(index, TapeArray | LazySum) for index in arguments):
            return None
        (moved,) = _perform(Apply(node.op, inputs, [widened(node.outputs[0])]), arguments)
        return TapeArray(moved.astype(np.int64))

    def _incremented(
        self, node: Any, whole: Value, addend: Value, *indices: Any
    ) -> TapeArray | None:
        """Return a copy of `whole` with `addend` added at constant indices, or else None."""
        op = node.op
        r = self.recorder
        varying = any(isinstance(index, TapeArray | LazySum) for index in indices)
        if varying or op is not _core(node) or getattr(op, "ignore_duplicates", False):
            return None
        reader = getattr(subtensor, type(op).__name__.replace("Inc", ""))
        read = reader(op.idx_list) if "idx_list" in (op.__props__ or ()) else reader()
        out = r.total(whole, ())
        (selected,) = _perform(
            read.make_node(node.inputs[0], *node.inputs[2:]), [out.addresses, *indices]
        )
        r.add_to(TapeArray(selected), TapeArray(np.broadcast_to(r.address(addend), selected.shape)))
        return out

    def _matrix_product(self, x: Value, y: Value) -> TapeArray:
        r = self.recorder
        products = r.multiply(r.materialise(x)[..., None], r.materialise(y)[..., None, :, :])
        return r.total(products, (len(products.shape) - 2,))

    def _recur(self, op: Recurrence, gain: np.ndarray, offset: np.ndarray) -> TapeArray:
        r = self.recorder
        gain, offset = np.broadcast_arrays(gain, offset)
        out = r.total(TapeArray(offset), ())
        gains, values = (TapeArray(np.moveaxis(a, op.axis, -1)) for a in (gain, out.addresses))
        combine = self.elementwise.divide if op.inverse else r.multiply
        for previous, t in time_steps(values.shape[-1], op.backwards):
            r.add_to(values[..., t], combine(gains[..., t], values[..., previous]))
        return out

    def _forward_substitute(self, matrix: np.ndarray, right: np.ndarray) -> TapeArray:
        """Solve a lower triangular system, given the addresses of its two sides."""
        right = np.broadcast_to(right, np.broadcast_shapes(right.shape, matrix.shape[:-1]))
        r = self.recorder
        solved = right[..., :0]
        for i in range(right.shape[-1]):
            earlier = r.total(
                r.multiply(TapeArray(matrix[..., i, :i]), TapeArray(solved)), (right.ndim - 1,)
            )
            left = r.add(TapeArray(right[..., i]), self.elementwise.minus(earlier))
            newest = r.total(self.elementwise.divide(left, TapeArray(matrix[..., i, i])), ())
            solved = np.concatenate([solved, newest.addresses[..., None]], axis=-1)
        return TapeArray(solved)


class _InnerTranslator(_Translator):
    """Translates an inner graph with no fallback, since PyTensor cannot compile a piece of one."""

    def _without_rule(self, variable: Tensor) -> Any:
        return DEFERRED


def _core(node: Any) -> Any:
    """Return a node's operation, without any `Blockwise` batching around it."""
    return getattr(node.op, "core_op", node.op)


def _name(node: Any) -> str:
    kind = type(_core(node)).__name__
    return type(node.op.scalar_op).__name__ if kind == "Elemwise" else kind


def _axes(node: Any) -> tuple[int, ...]:
    return tuple(range(node.inputs[0].ndim) if node.op.axis is None else node.op.axis)


def _needed(node: Any) -> list[Tensor]:
    """Return the inputs of a node that affect the density.

    Assertions are dropped, except for the checks of a distribution's parameters.
    """
    if not isinstance(node.op, CheckAndRaise):
        return node.inputs
    value, *conditions = node.inputs
    if not (isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf):
        return [value]
    return [value, *map(_as_tensor, conditions)]


def _as_tensor(scalar: Tensor) -> Tensor:
    wrapped = scalar.owner and isinstance(scalar.owner.op, ScalarFromTensor)
    return scalar.owner.inputs[0] if wrapped else scalar


def _as_value(variable: Tensor, data: Any) -> Any:
    is_dense = type(variable.type) is TensorType or isinstance(data, np.generic)
    return np.asarray(data) if is_dense else data


def _perform(node: Any, values: list[Any]) -> list[Any]:
    """Evaluate a node on constant inputs, by its Python implementation."""
    if hasattr(node.op, "scalar_op") and node.outputs[0].dtype.startswith("float"):
        # NumPy would take the log of a small integer in half precision.
        values = [value.astype(np.result_type(value, float)) for value in values]
    results: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, values, results)
    return [_as_value(out, result) for out, (result,) in zip(node.outputs, results, strict=True)]
