"""Translating a PyTensor graph into a tape.

Whatever depends on the data alone is computed here, once. Operations that only rearrange values
are run on the values' addresses. An operation with no rule is left to PyTensor.
"""

from collections.abc import Sequence
from itertools import pairwise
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

from bayesmort.inference.nuts.elementwise import Elementwise
from bayesmort.inference.nuts.fallback import DEFERRED, fall_back, is_real_array
from bayesmort.inference.nuts.recorder import ONE, Cells, Pending, Recorder, Value
from bayesmort.inference.nuts.tape import Tape
from bayesmort.priors.builder import Tensor
from bayesmort.priors.dynamics.recurrence_op import Recurrence

# They set a part of an array, or add to it. Without "Inc", each name is of reading that part.
_WRITING = ("AdvancedIncSubtensor", "AdvancedIncSubtensor1", "IncSubtensor")
# By operation, which inputs hold values; the others hold shapes, axes and indices.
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
    """A tape from the inputs, laid end to end, to the outputs and the first one's gradient."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    MergeOptimizer().rewrite(graph)
    recorder = Recorder()
    known = {variable: recorder.new(shape) for variable, shape in zip(inputs, shapes, strict=True)}
    size = sum(cells.at.size for cells in known.values())
    translator = _Translator(recorder, known, graph.clients)
    results = [translator.value(out) for out in graph.outputs]
    if any(result is DEFERRED for result in results):
        raise ValueError("The outputs of a tape must be real arrays of a fixed shape.")
    tape = recorder.finish(results, size * gradient)
    return tape._replace(lacking=tuple(translator.lacking))


def evaluate(outputs: Sequence[Tensor]) -> list[np.ndarray]:
    """The values of graphs that have no inputs."""
    translator = _Translator(Recorder(), {}, {})
    return [translator.value(output) for output in outputs]


class _Translator:
    """`lacking` collects the names of the operations that have no rule."""

    def __init__(self, recorder: Recorder, known: dict, clients: dict) -> None:
        self.recorder, self.known, self.clients = recorder, known, clients
        self.lacking: list[str] = []
        self.each = Elementwise(recorder)

    def value(self, wanted: Tensor) -> Any:
        # A stack of our own, because a recursion over years is deeper than Python's.
        stack = [wanted]
        while stack:
            variable = stack.pop()
            if variable in self.known:
                continue
            node = variable.owner
            if node is None:
                data = (
                    variable.get_value() if isinstance(variable, SharedVariable) else variable.data
                )
                self.known[variable] = _as_value(variable, data)
            elif unknown := [needed for needed in _needed(node) if needed not in self.known]:
                stack += [variable, *unknown]
            elif (results := self._node(node)) is None:
                self.known[variable] = self._without_rule(variable)
            else:
                for output, result in zip(node.outputs, results, strict=True):
                    used_once = len(self.clients.get(output, ())) == 1
                    self.known[output] = result if used_once else self.recorder.settle(result)
        return self.known[wanted]

    def _without_rule(self, variable: Tensor) -> Any:
        return fall_back(variable, self.known, self.recorder)

    def _node(self, node: Any) -> list[Any] | None:
        """The values of the node's outputs, or None if they are PyTensor's to compute."""
        values = [self.known[variable] for variable in _needed(node)]
        if any(value is DEFERRED for value in values):
            return None
        if isinstance(node.op, CheckAndRaise):
            return [self._checked(*values)]
        if isinstance(node.op, OpFromGraph):
            return self._inlined(node.op, values)
        if not any(isinstance(value, Cells | Pending) for value in values):
            return _perform(node, values)
        result = self._rule(node, values) if all(map(is_real_array, node.outputs)) else None
        if result is None:
            self.lacking.append(_name(node))
            return None
        return [result]

    def _rule(self, node: Any, values: list[Any]) -> Value | None:
        op, r = _core(node), self.recorder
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
            return self.each.translate(node, values)
        if kind == "Sum" and np.can_cast(node.inputs[0].dtype, op.dtype or float, "same_kind"):
            return r.total(values[0], _axes(node))
        if kind == "All":
            return self.each.is_zero(r.total(self.each.is_zero(values[0]), _axes(node)))
        if kind == "Dot":
            return self._matrix_product(*values)
        if kind == "CumOp" and op.mode == "add" and op is node.op:
            return self._cumulative_sum(r.address(values[0]), op.axis)
        if kind == "SolveTriangular" and op.lower and op.b_ndim == 1 and not op.unit_diagonal:
            return self._forward_substitute(*map(r.address, values))
        if isinstance(op, Recurrence):
            return self._recur(op, *map(r.address, values))
        return None

    def _checked(self, value: Value, *conditions: Value) -> Value:
        """As in PyMC, a density with an invalid parameter is zero."""
        for condition in conditions:
            if not (isinstance(condition, np.ndarray) and condition):
                value = self.each.switch(condition, value, np.array(-np.inf))
        return value

    def _inlined(self, op: Any, values: list[Any]) -> list[Any] | None:
        inner = _InnerTranslator(self.recorder, dict(zip(op.inner_inputs, values, strict=True)), {})
        results = [inner.value(output) for output in op.inner_outputs]
        self.lacking += inner.lacking
        return None if any(result is DEFERRED for result in results) else results

    def _rearranged(self, node: Any, values: list[Any], data: slice) -> Cells | None:
        """Addresses pass through as float64, whatever the values' own type."""

        def widened(variable: Tensor) -> Tensor:
            return variable.type.clone(dtype="float64")()

        inputs, arguments = list(node.inputs), list(values)
        for i in range(len(values))[data]:
            if type(_core(node)).__name__ != "Join" or inputs[i].ndim:
                inputs[i] = widened(inputs[i])
                arguments[i] = self.recorder.address(values[i]).astype(float)
        if any(isinstance(index, Cells | Pending) for index in arguments):
            return None
        (moved,) = _perform(Apply(node.op, inputs, [widened(node.outputs[0])]), arguments)
        return Cells(moved.astype(np.int64))

    def _incremented(self, node: Any, whole: Value, addend: Value, *indices: Any) -> Cells | None:
        op, r = node.op, self.recorder
        varying = any(isinstance(index, Cells | Pending) for index in indices)
        if varying or op is not _core(node) or getattr(op, "ignore_duplicates", False):
            return None
        reader = getattr(subtensor, type(op).__name__.replace("Inc", ""))
        read = reader(op.idx_list) if "idx_list" in (op.__props__ or ()) else reader()
        out = r.total(whole, ())
        (part,) = _perform(read.make_node(node.inputs[0], *node.inputs[2:]), [out.at, *indices])
        r.add_to(Cells(part), Cells(np.broadcast_to(r.address(addend), part.shape)))
        return out

    def _matrix_product(self, x: Value, y: Value) -> Cells:
        r = self.recorder
        products = r.multiply(r.settle(x)[..., None], r.settle(y)[..., None, :, :])
        return r.total(products, (len(products.shape) - 2,))

    def _cumulative_sum(self, terms: np.ndarray, axis: int) -> Cells:
        adding = Recurrence(backwards=False, inverse=False)
        sums = self._recur(adding, self.recorder.address(ONE), np.moveaxis(terms, axis, -1))
        return Cells(np.moveaxis(sums.at, -1, axis))

    def _recur(self, op: Recurrence, gain: np.ndarray, offset: np.ndarray) -> Cells:
        r = self.recorder
        gain, offset = np.broadcast_arrays(gain, offset)
        out, combine = r.total(Cells(offset), ()), self.each.divide if op.inverse else r.multiply
        for previous, t in pairwise(op.order(offset.shape[-1])):
            r.add_to(out[..., t], combine(Cells(gain[..., t]), out[..., previous]))
        return out

    def _forward_substitute(self, matrix: np.ndarray, right: np.ndarray) -> Cells:
        right = np.broadcast_to(right, np.broadcast_shapes(right.shape, matrix.shape[:-1]))
        r, solved = self.recorder, right[..., :0]
        for i in range(right.shape[-1]):
            known = r.total(r.multiply(Cells(matrix[..., i, :i]), Cells(solved)), (right.ndim - 1,))
            left = r.add(Cells(right[..., i]), self.each.minus(known))
            newest = r.total(self.each.divide(left, Cells(matrix[..., i, i])), ())
            solved = np.concatenate([solved, newest.at[..., None]], axis=-1)
        return Cells(solved)


class _InnerTranslator(_Translator):
    """PyTensor cannot compile a piece of an operation's inner graph, so it gets all or none."""

    def _without_rule(self, variable: Tensor) -> Any:
        return DEFERRED


def _core(node: Any) -> Any:
    """The operation, without any batching around it."""
    return getattr(node.op, "core_op", node.op)


def _name(node: Any) -> str:
    kind = type(_core(node)).__name__
    return type(node.op.scalar_op).__name__ if kind == "Elemwise" else kind


def _axes(node: Any) -> tuple[int, ...]:
    return tuple(range(node.inputs[0].ndim) if node.op.axis is None else node.op.axis)


def _needed(node: Any) -> list[Tensor]:
    """Of the graph's own checks, only those of a distribution's parameters affect the density."""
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
    if hasattr(node.op, "scalar_op") and node.outputs[0].dtype.startswith("float"):
        # NumPy would take the log of a small integer in half precision.
        values = [value.astype(np.result_type(value, float)) for value in values]
    results: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, values, results)
    return [_as_value(out, result) for out, (result,) in zip(node.outputs, results, strict=True)]
