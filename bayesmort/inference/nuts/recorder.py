"""Writing array arithmetic, and its gradient, onto a tape."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayesmort.inference.nuts.tape import Callback, Code, Tape, find_runs

# Constants get addresses from here until the size of the work space is known.
_FAR = 1 << 40
# A matrix with less than this share of its entries filled is applied without its zeros.
_SPARSE = 0.6


@dataclass(frozen=True, eq=False)
class Cells:
    """An array of values on the tape, held as their addresses. Rearranging it costs nothing."""

    at: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at.shape

    def __getitem__(self, index: Any) -> "Cells":
        return Cells(self.at[index])


Operand = Cells | np.ndarray


@dataclass(frozen=True, eq=False)
class Pending:
    """A sum of products that is not yet written, so that a later sum can take it in one pass."""

    terms: list[tuple[Operand, Operand]]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(factor.shape for term in self.terms for factor in term))


Value = Operand | Pending
ONE, ZERO = np.ones(()), np.zeros(())


class Differentiable(Protocol):
    """A function that Python computes. Each half is made only if the tape needs it."""

    def forward(self) -> Callable[..., np.ndarray]:
        """From the arguments to the result."""

    def backward(self) -> Callable[..., list[np.ndarray]]:
        """From the result's adjoint and the arguments to the arguments' adjoints."""


class _Call(NamedTuple):
    """A function, and the addresses of its arguments and its result."""

    function: Differentiable
    arguments: list[np.ndarray]
    out: np.ndarray

    def forward(self) -> Callback:
        compute = self.function.forward()

        def step(work: np.ndarray) -> None:
            work[self.out] = compute(*(work[at] for at in self.arguments))

        return Callback(step)

    def backward(self, shift: int) -> Callback:
        compute = self.function.backward()

        def step(work: np.ndarray) -> None:
            adjoints = compute(work[self.out + shift], *(work[at] for at in self.arguments))
            for at, adjoint in zip(self.arguments, adjoints, strict=True):
                work[at + shift] += adjoint

        return Callback(step)


class _Step(NamedTuple):
    """One operation on many cells, by their addresses."""

    code: Code
    out: np.ndarray
    x: np.ndarray
    y: np.ndarray


class Recorder:
    def __init__(self) -> None:
        self._used = self._stored = 0
        self._constants: list[np.ndarray] = []
        self._steps: list[_Step | Callback] = []
        self._calls: dict[Callback, _Call] = {}

    def new(self, shape: tuple[int, ...]) -> Cells:
        """Cells that start at zero. The first ones asked for hold the point."""
        at = self._used + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._used += at.size
        return Cells(at)

    def address(self, value: Value) -> np.ndarray:
        if isinstance(value, Pending):
            return self.total(value, ()).at
        if isinstance(value, Cells):
            return value.at
        if value.size > 1 and (value == value.flat[0]).all():
            return np.broadcast_to(self.address(np.asarray(value.flat[0])), value.shape)
        self._constants.append(value.astype(float).ravel())
        self._stored += value.size
        return _FAR + self._stored - value.size + np.arange(value.size).reshape(value.shape)

    def settle(self, value: Value) -> Operand:
        if not isinstance(value, Pending):
            return value
        (x, y), *others = value.terms
        return x if y is ONE and not others else self.total(value, ())

    def add(self, *values: Value) -> Pending:
        parts = [v.terms if isinstance(v, Pending) else [(v, ONE)] for v in values]
        return Pending([term for part in parts for term in part])

    def multiply(self, x: Value, y: Value) -> Pending:
        for scaled, factor in ((x, y), (y, x)):
            if isinstance(scaled, Pending) and isinstance(factor, np.ndarray):
                terms = [(b, a) if isinstance(a, np.ndarray) else (a, b) for a, b in scaled.terms]
                if all(isinstance(b, np.ndarray) for _, b in terms):
                    return Pending([(a, np.asarray(b * factor)) for a, b in terms])
        return Pending([(self.settle(x), self.settle(y))])

    def total(self, value: Value, axes: tuple[int, ...]) -> Cells:
        out = self.new(tuple(1 if i in axes else n for i, n in enumerate(value.shape)))
        self.add_to(out, value, axes)
        return Cells(np.squeeze(out.at, axes))

    def add_to(self, out: Cells, value: Value, axes: tuple[int, ...] = ()) -> None:
        """Only for cells that nothing has read yet."""
        shape = value.shape
        for x, y in self.add(value).terms:
            if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
                known = np.asarray(np.broadcast_to(x * y, shape).sum(axes, keepdims=True))
                if known.any():
                    self._write(Code.ACCUMULATE, out.at, self.address(known), self.address(ONE))
            else:
                self._write(Code.ACCUMULATE, *self._products(out, x, y, shape, bool(axes)))

    def _products(
        self, out: Cells, x: Operand, y: Operand, shape: tuple[int, ...], summed: bool
    ) -> tuple[np.ndarray, ...]:
        """The addresses of target and factors, without the zeros of a sparse constant matrix."""
        target = np.broadcast_to(out.at, shape)
        for matrix, other in ((x, y), (y, x)):
            if not (summed and isinstance(matrix, np.ndarray) and matrix.shape == shape):
                continue
            if matrix.ndim == 2 and (live := matrix != 0).sum() < _SPARSE * matrix.size:
                others = np.broadcast_to(self.address(other), shape)
                return target[live], self.address(matrix[live]), others[live]
        return target, self.address(x), self.address(y)

    def apply(self, code: Code, x: Value, y: Value = ONE) -> Cells:
        blocks = 1 if code == Code.EXP else 2 + (code >= Code.POWER)
        out = np.asarray(self.new((blocks, *np.broadcast_shapes(x.shape, y.shape))).at[0])
        self._write(code, out, self.address(x), self.address(y))
        return Cells(out)

    def call(self, function: Differentiable, values: list[Value], shape: tuple[int, ...]) -> Cells:
        # Copies, because a callback sees the work space and not the constants.
        arguments = [self.total(value, ()).at for value in values]
        call = _Call(function, arguments, self.new(shape).at)
        self._steps.append(forward := call.forward())
        self._calls[forward] = call
        return Cells(call.out)

    def finish(self, outputs: list[Value], gradient_of: int = 0) -> Tape:
        """With `gradient_of`, the results go on with the first output's slope in so many cells."""
        results = [self.address(output).ravel() for output in outputs]
        if gradient_of:
            results.append(self._used + np.arange(gradient_of))
            self._write_backward(results[0])

        def placed(addresses: np.ndarray) -> np.ndarray:
            return np.where(addresses >= _FAR, addresses - _FAR + self._used, addresses)

        instructions = [np.empty((0, 8), np.int64)]
        for step in self._steps:
            if isinstance(step, Callback):
                instructions.append(np.array([[Code.CALL, step.address, *[0] * 6]], np.int64))
                continue
            code, *addresses = step
            runs = find_runs(placed(np.stack(addresses)), self._used)
            runs[:, 0] = code
            if code == Code.ACCUMULATE:
                swap = runs[:, 5] < runs[:, 7]
                runs[swap, 4:] = runs[swap][:, [6, 7, 4, 5]]
            else:
                runs[:, 3] = len(addresses[0])
            instructions.append(runs)
        constants = np.concatenate([*self._constants, np.zeros(1)])
        callbacks = tuple(step for step in self._steps if isinstance(step, Callback))
        read = placed(np.concatenate(results))
        return Tape(np.vstack(instructions), constants, read, self._used, callbacks)

    def _write(self, code: Code, *addresses: np.ndarray) -> None:
        out, x, y = (a.ravel() for a in np.broadcast_arrays(*addresses))
        self._steps.append(_Step(code, out, x, y))

    def _write_backward(self, output: np.ndarray) -> None:
        """Reverse-mode differentiation: each cell's adjoint lies one work space further on."""
        forward, shift, one = list(self._steps), self._used, self.address(ONE)
        self._used *= 2
        self._write(Code.ACCUMULATE, output[output < _FAR] + shift, one, one)
        for step in reversed(forward):
            if isinstance(step, Callback):
                self._steps.append(self._calls[step].backward(shift))
                continue
            code, out, x, y = step
            if code == Code.ACCUMULATE:
                slopes = [(x, y), (y, x)]
            elif code == Code.EXP:
                slopes = [(x, out)]
            else:
                slopes = [(x, out + len(out)), (y, out + 2 * len(out))]
            for argument, slope in slopes:
                if (live := argument < _FAR).any():
                    self._write(
                        Code.ACCUMULATE, argument[live] + shift, out[live] + shift, slope[live]
                    )
