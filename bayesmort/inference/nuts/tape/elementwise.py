"""The tape's rules for operations that act on each element alone."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from bayesmort.inference.nuts.tape.machine import Code
from bayesmort.inference.nuts.tape.recorder import ONE, ZERO, Recorder, TapeArray, Value

_FUNCTIONS = {
    "Exp": Code.EXP,
    "Log": Code.LOG,
    "Log1p": Code.LOG1P,
    "Sqrt": Code.SQRT,
    "Softplus": Code.SOFTPLUS,
    "Sigmoid": Code.SIGMOID,
    "Tanh": Code.TANH,
    "Erf": Code.ERF,
    "GammaLn": Code.GAMMALN,
    "GT": Code.GREATER,
    "GE": Code.AT_LEAST,
    "EQ": Code.EQUAL,
}


class Elementwise:
    """Translates PyTensor's `Elemwise` operations into calls of a recorder."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        r = recorder
        self._rules: dict[str, Callable[..., Value]] = {
            **{kind: partial(r.apply, code) for kind, code in _FUNCTIONS.items()},
            "Add": r.add,
            "Sub": lambda x, y: r.add(x, self.minus(y)),
            "Neg": self.minus,
            "Mul": self._product,
            "TrueDiv": self.divide,
            "Reciprocal": partial(self.divide, ONE),
            "Pow": self._power,
            "Sqr": lambda x: self._power(x, 2 * ONE),
            "Abs": self._absolute,
            "Maximum": self._maximum,
            "Minimum": lambda *values: self.minus(self._maximum(*map(self.minus, values))),
            "Clip": self._clip,
            "Identity": lambda x: x,
            "Switch": self.switch,
            "LT": lambda x, y: r.apply(Code.GREATER, y, x),
            "LE": lambda x, y: r.apply(Code.AT_LEAST, y, x),
            "NEQ": lambda x, y: self.is_zero(r.apply(Code.EQUAL, x, y)),
        }
        # These hold for booleans only. On integers, OR, AND and Invert work bit by bit.
        self._logic: dict[str, Callable[..., Value]] = {
            "Add": self._maximum,
            "OR": self._maximum,
            "AND": self._product,
            "Invert": self.is_zero,
        }

    def translate(self, node: Any, values: list[Value]) -> Value | None:
        """Record a node's operation and return its value, or None if there is no rule for it."""
        kind = type(node.op.scalar_op).__name__.removeprefix("Scalar")
        dtype = node.outputs[0].dtype
        if kind == "Second":
            return self._fill(*values)
        # PyTensor's constants have the narrowest type that fits, in which products would overflow.
        values = [np.asarray(v, float) if isinstance(v, np.ndarray) else v for v in values]
        if kind == "Cast":
            return self._cast(values[0], node.inputs[0].dtype, dtype)
        if kind == "Kve" and isinstance(values[0], np.ndarray) and values[0].size == 1:
            return self._recorder.apply(Code.BESSEL, values[1]) if values[0] == 1 else None
        rules = self._rules | self._logic if dtype == "bool" else self._rules
        return rules[kind](*values) if kind in rules else None

    def minus(self, x: Value) -> Value:
        return self._recorder.multiply(x, -ONE)

    def is_zero(self, x: Value) -> Value:
        return self._recorder.apply(Code.EQUAL, x, ZERO)

    def divide(self, x: Value, y: Value) -> Value:
        if isinstance(y, np.ndarray):
            return self._recorder.multiply(x, np.asarray(1 / y))
        inverse = self._recorder.apply(Code.RECIPROCAL, y)
        is_one = (
            isinstance(x, np.ndarray) and x.size == 1 and x.item() == 1 and x.ndim <= len(y.shape)
        )
        return inverse if is_one else self._recorder.multiply(x, inverse)

    def switch(self, condition: Value, yes: Value, no: Value) -> Value:
        r = self._recorder
        if isinstance(condition, np.ndarray):
            return TapeArray(np.where(condition, r.address(yes), r.address(no)))
        condition = r.materialise(condition)
        otherwise = self.is_zero(condition)
        return r.add(r.apply(Code.WHEN, condition, yes), r.apply(Code.WHEN, otherwise, no))

    def _cast(self, x: Value, source: str, target: str) -> Value | None:
        if target.startswith("float") or np.can_cast(source, target):
            return x
        if target == "bool":
            return self.is_zero(self.is_zero(x))
        # A cast to a narrower integer wraps around, which the tape cannot imitate.
        return self._recorder.apply(Code.TRUNCATE, x) if target in ("int32", "int64") else None

    def _product(self, *factors: Value) -> Value:
        return reduce(self._recorder.multiply, factors)

    def _maximum(self, *values: Value) -> Value:
        return reduce(partial(self._recorder.apply, Code.MAXIMUM), values)

    def _absolute(self, x: Value) -> Value:
        r = self._recorder
        x = r.materialise(x)
        sign = r.add(r.apply(Code.GREATER, x, ZERO), self.minus(r.apply(Code.GREATER, ZERO, x)))
        return r.multiply(x, sign)

    def _clip(self, x: Value, low: Value, high: Value) -> Value:
        r = self._recorder
        x, low, high = map(r.materialise, (x, low, high))
        capped = self.switch(r.apply(Code.GREATER, x, high), high, x)
        return self.switch(r.apply(Code.GREATER, low, x), low, capped)

    def _power(self, x: Value, y: Value) -> Value:
        if isinstance(y, np.ndarray) and y.size == 1 and y.item() == 2:
            x = self._recorder.materialise(x)
            return self._recorder.multiply(x, x)
        return self._recorder.apply(Code.POWER, x, y)

    def _fill(self, template: Value, value: Value) -> Value:
        """Broadcast `value` against `template`, as PyTensor's `Second` does."""
        shape = np.broadcast_shapes(template.shape, value.shape)
        if isinstance(value, np.ndarray):
            return np.broadcast_to(value, shape)
        return TapeArray(np.broadcast_to(self._recorder.address(value), shape))
