"""Translating a PyTensor graph into a tape.

Whatever depends on the data alone is computed here, once. Operations that only rearrange values
are run on the values' addresses.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.raise_op import CheckAndRaise

from bayesmort.components.builder import Tensor
from bayesmort.components.dynamics.recurrence import Recurrence
from bayesmort.inference.nuts.recorder import ONE, Cells, Pending, Recorder, Value
from bayesmort.inference.nuts.tape import Code, Tape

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
    "IncSubtensor": slice(2),
    "Join": slice(None),
    "MakeVector": slice(None),
}
_FUNCTIONS = {
    "Exp": Code.EXP,
    "Log": Code.LOG,
    "Log1p": Code.LOG1P,
    "Sqrt": Code.SQRT,
    "Softplus": Code.SOFTPLUS,
    "Sigmoid": Code.SIGMOID,
    "GammaLn": Code.GAMMALN,
    "Maximum": Code.MAXIMUM,
    "ScalarMaximum": Code.MAXIMUM,
    "OR": Code.MAXIMUM,
    "GT": Code.GREATER,
    "EQ": Code.EQUAL,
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
    return recorder.finish([translator.value(out) for out in graph.outputs], size * gradient)


def evaluate(outputs: Sequence[Tensor]) -> list[np.ndarray]:
    """The values of graphs that have no inputs."""
    translator = _Translator(Recorder(), {}, {})
    return [translator.value(output) for output in outputs]


class _Translator:
    def __init__(self, recorder: Recorder, known: dict, clients: dict) -> None:
        self.recorder, self.known, self.clients = recorder, known, clients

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
                self.known[variable] = np.asarray(data) if hasattr(variable.type, "ndim") else data
            elif lacking := [needed for needed in _needed(node) if needed not in self.known]:
                stack += [variable, *lacking]
            else:
                for output, result in zip(node.outputs, self._node(node), strict=True):
                    used_once = len(self.clients.get(output, ())) == 1
                    self.known[output] = result if used_once else self.recorder.settle(result)
        return self.known[wanted]

    def _node(self, node: Any) -> list[Any]:
        op, recorder = getattr(node.op, "core_op", node.op), self.recorder
        if isinstance(op, CheckAndRaise):
            return [self.known[node.inputs[0]]]
        kind, values = type(op).__name__, [self.known[variable] for variable in node.inputs]
        if hasattr(node.op, "inner_outputs"):
            inner = _Translator(recorder, dict(zip(op.inner_inputs, values, strict=True)), {})
            return [inner.value(output) for output in op.inner_outputs]
        if not any(isinstance(value, Cells | Pending) for value in values):
            return _perform(node, values)
        if kind in ("Shape", "Shape_i"):
            return _perform(node, [np.empty(values[0].shape)])
        if kind == "Elemwise":
            return [self._elementwise(type(op.scalar_op).__name__, values)]
        if kind == "Sum":
            axes = range(len(values[0].shape)) if op.axis is None else op.axis
            return [recorder.total(values[0], tuple(axes))]
        if kind in _REARRANGING and getattr(op, "set_instead_of_inc", True):
            for i in range(len(values))[_REARRANGING[kind]]:
                if kind != "Join" or node.inputs[i].ndim:
                    values[i] = recorder.address(values[i]).astype(float)
            return [Cells(_perform(node, values)[0].astype(np.int64))]
        if kind == "SolveTriangular" and op.lower and op.b_ndim == 1:
            return [self._forward_substitute(*map(recorder.address, values))]
        if isinstance(op, Recurrence):
            return [self._recur(op, *np.broadcast_arrays(*map(recorder.address, values)))]
        raise _unsupported(kind)

    def _elementwise(self, kind: str, values: list[Any]) -> Value:
        r = self.recorder

        def minus(x: Value) -> Value:
            return r.multiply(x, -ONE)

        def invert(x: Value) -> Value:
            return r.add(ONE, minus(x))

        rules: dict[str, Callable[..., Value]] = {
            "Add": r.add,
            "Sub": lambda x, y: r.add(x, minus(y)),
            "Neg": minus,
            "Mul": lambda *factors: reduce(r.multiply, factors),
            "AND": r.multiply,
            "TrueDiv": self._divide,
            "Reciprocal": lambda x: self._divide(ONE, x),
            "Pow": self._power,
            "Sqr": lambda x: self._power(x, 2 * ONE),
            "Abs": lambda x: r.apply(Code.MAXIMUM, x, minus(x)),
            "Clip": lambda x, low, high: minus(
                r.apply(Code.MAXIMUM, minus(r.apply(Code.MAXIMUM, x, low)), minus(high))
            ),
            "Cast": lambda x: x,
            "Identity": lambda x: x,
            "Second": self._fill,
            "Switch": self._switch,
            "LT": lambda x, y: r.apply(Code.GREATER, y, x),
            "LE": lambda x, y: invert(r.apply(Code.GREATER, x, y)),
            "GE": lambda x, y: invert(r.apply(Code.GREATER, y, x)),
            "NEQ": lambda x, y: invert(r.apply(Code.EQUAL, x, y)),
            "Invert": invert,
        }
        if kind == "Kve" and np.array_equal(np.ravel(values[0]), [1]):
            return r.apply(Code.BESSEL, values[1])
        if kind in _FUNCTIONS:
            return r.apply(_FUNCTIONS[kind], *values)
        if kind in rules:
            return rules[kind](*values)
        raise _unsupported(kind)

    def _divide(self, x: Value, y: Value) -> Value:
        if isinstance(y, np.ndarray):
            return self.recorder.multiply(x, np.asarray(1 / y.astype(float)))
        inverse = self.recorder.apply(Code.RECIPROCAL, y)
        is_one = (
            isinstance(x, np.ndarray) and x.size == 1 and x.item() == 1 and x.ndim <= len(y.shape)
        )
        return inverse if is_one else self.recorder.multiply(x, inverse)

    def _power(self, x: Value, y: Value) -> Value:
        if isinstance(y, np.ndarray) and y.size == 1 and y.item() == 2:
            x = self.recorder.settle(x)
            return self.recorder.multiply(x, x)
        return self.recorder.apply(Code.POWER, x, y)

    def _fill(self, template: Value, value: Value) -> Value:
        shape = np.broadcast_shapes(template.shape, value.shape)
        if isinstance(value, np.ndarray):
            return np.broadcast_to(value, shape)
        return Cells(np.broadcast_to(self.recorder.address(value), shape))

    def _switch(self, condition: Value, yes: Value, no: Value) -> Value:
        r = self.recorder
        if isinstance(condition, np.ndarray):
            return Cells(np.where(condition, r.address(yes), r.address(no)))
        condition = r.settle(condition)
        otherwise = r.apply(Code.EQUAL, condition, np.zeros(()))
        return r.add(r.apply(Code.WHEN, condition, yes), r.apply(Code.WHEN, otherwise, no))

    def _recur(self, op: Recurrence, gain: np.ndarray, offset: np.ndarray) -> Cells:
        r = self.recorder
        out, combine = r.total(Cells(offset), ()), self._divide if op.inverse else r.multiply
        for previous, t in pairwise(op.order(offset.shape[-1])):
            step = combine(Cells(gain[..., t]), Cells(out.at[..., previous]))
            r.add_to(Cells(out.at[..., t]), step)
        return out

    def _forward_substitute(self, matrix: np.ndarray, right: np.ndarray) -> Cells:
        r, solved = self.recorder, right[..., :0]
        for i in range(right.shape[-1]):
            known = r.total(r.multiply(Cells(matrix[..., i, :i]), Cells(solved)), (right.ndim - 1,))
            left = r.add(Cells(right[..., i]), r.multiply(known, -ONE))
            newest = r.total(self._divide(left, Cells(matrix[..., i, i])), ())
            solved = np.concatenate([solved, newest.at[..., None]], axis=-1)
        return Cells(solved)


def _needed(node: Any) -> list[Tensor]:
    """The transforms keep every parameter valid, so the graph's own checks are not needed."""
    return node.inputs[:1] if isinstance(node.op, CheckAndRaise) else node.inputs


def _perform(node: Any, values: list[Any]) -> list[Any]:
    if hasattr(node.op, "scalar_op") and node.outputs[0].dtype.startswith("float"):
        # NumPy would take the log of a small integer in half precision.
        values = [value.astype(float) for value in values]
    results: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, values, results)
    return [
        np.asarray(result) if hasattr(output.type, "ndim") else result
        for output, (result,) in zip(node.outputs, results, strict=True)
    ]


def _unsupported(kind: str) -> NotImplementedError:
    return NotImplementedError(
        f"The tuned sampler has no rule for PyTensor's {kind}. Write the component with other "
        "operations, or sample model.build(data) with pm.sample."
    )
