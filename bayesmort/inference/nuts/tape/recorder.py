"""Write array arithmetic onto a tape, and derive the instructions for its gradient.

A value is a NumPy array if it is constant, a `TapeArray` if the tape computes it, or a `LazySum` if
its instructions have not been written yet. An adjoint is the derivative of the tape's first output
with respect to an intermediate value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayesmort.inference.nuts.tape.machine import Callback, Code, Tape, find_runs

# Constants get provisional addresses from here on, until the work space's length is known.
_CONSTANTS_START = 1 << 40
# A matrix with less than this share of its entries filled is applied without its zeros.
_MAX_SPARSE_DENSITY = 0.6


@dataclass(frozen=True, eq=False)
class TapeArray:
    """An array that the tape computes, held as the address of each of its elements.

    Indexing, reshaping and broadcasting only rearrange addresses, so they need no instructions.
    """

    addresses: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.addresses.shape

    def __getitem__(self, index: Any) -> "TapeArray":
        return TapeArray(self.addresses[index])


Operand = TapeArray | np.ndarray


@dataclass(frozen=True, eq=False)
class LazySum:
    """A sum of products that is not yet written, so that a later sum can take it in one pass."""

    terms: list[tuple[Operand, Operand]]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(factor.shape for term in self.terms for factor in term))


Value = Operand | LazySum
ONE, ZERO = np.ones(()), np.zeros(())


class Differentiable(Protocol):
    """A function that Python computes. Each method is called only if the tape needs it."""

    def forward(self) -> Callable[..., np.ndarray]:
        """Return a function from the arguments to the result."""

    def backward(self) -> Callable[..., list[np.ndarray]]:
        """Return a function from the result's adjoint and the arguments to their adjoints."""


class _Call(NamedTuple):
    """A call of a Python function, with the addresses of its arguments and its result."""

    function: Differentiable
    arguments: list[np.ndarray]
    out: np.ndarray

    def forward(self) -> Callback:
        compute = self.function.forward()

        def step(work: np.ndarray) -> None:
            work[self.out] = compute(*(work[addresses] for addresses in self.arguments))

        return Callback(step)

    def backward(self, shift: int) -> Callback:
        compute = self.function.backward()

        def step(work: np.ndarray) -> None:
            adjoints = compute(
                work[self.out + shift], *(work[addresses] for addresses in self.arguments)
            )
            for addresses, adjoint in zip(self.arguments, adjoints, strict=True):
                work[addresses + shift] += adjoint

        return Callback(step)


class _Kernel(NamedTuple):
    """A call of compiled code, with the addresses of its first argument and of its value.

    `varying` holds the positions of the arguments that depend on the point.
    """

    address: int
    arguments: int
    out: int
    varying: np.ndarray


class _Step(NamedTuple):
    """One operation on many elements, with the addresses of its results and operands."""

    code: Code
    out: np.ndarray
    x: np.ndarray
    y: np.ndarray


class Recorder:
    """Collects operations in order, and turns them into a `Tape`."""

    def __init__(self) -> None:
        self._used = 0
        self._constants_size = 0
        self._constants: list[np.ndarray] = []
        self._steps: list[_Step | _Kernel | Callback] = []
        self._calls: dict[Callback, _Call] = {}

    def new(self, shape: tuple[int, ...]) -> TapeArray:
        """Allocate an array of zeros in the work space. The first arrays hold the point."""
        addresses = self._used + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._used += addresses.size
        return TapeArray(addresses)

    def address(self, value: Value) -> np.ndarray:
        """Return the addresses of a value's elements, storing the value first if need be."""
        if isinstance(value, LazySum):
            return self.total(value, ()).addresses
        if isinstance(value, TapeArray):
            return value.addresses
        if value.size > 1 and (value == value.flat[0]).all():
            return np.broadcast_to(self.address(np.asarray(value.flat[0])), value.shape)
        self._constants.append(value.astype(float).ravel())
        self._constants_size += value.size
        return (
            _CONSTANTS_START
            + self._constants_size
            - value.size
            + np.arange(value.size).reshape(value.shape)
        )

    def materialise(self, value: Value) -> Operand:
        """Write out a lazy sum, and return any other value unchanged."""
        if not isinstance(value, LazySum):
            return value
        (x, y), *others = value.terms
        return x if y is ONE and not others else self.total(value, ())

    def add(self, *values: Value) -> LazySum:
        sums = [v.terms if isinstance(v, LazySum) else [(v, ONE)] for v in values]
        return LazySum([term for terms in sums for term in terms])

    def multiply(self, x: Value, y: Value) -> LazySum:
        """Return a lazy product. A constant factor is folded into existing constants if it can."""
        for scaled, factor in ((x, y), (y, x)):
            if isinstance(scaled, LazySum) and isinstance(factor, np.ndarray):
                terms = [(b, a) if isinstance(a, np.ndarray) else (a, b) for a, b in scaled.terms]
                if all(isinstance(b, np.ndarray) for _, b in terms):
                    return LazySum([(a, np.asarray(b * factor)) for a, b in terms])
        return LazySum([(self.materialise(x), self.materialise(y))])

    def total(self, value: Value, axes: tuple[int, ...]) -> TapeArray:
        """Return a new array of the value's sums over `axes`. With no axes, it is a copy."""
        out = self.new(tuple(1 if i in axes else n for i, n in enumerate(value.shape)))
        self.add_to(out, value, axes)
        return TapeArray(np.squeeze(out.addresses, axes))

    def add_to(self, out: TapeArray, value: Value, axes: tuple[int, ...] = ()) -> None:
        """Add the value, summed over `axes`, to `out`, which nothing may have read yet."""
        shape = value.shape
        for x, y in self.add(value).terms:
            if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
                constant = np.asarray(np.broadcast_to(x * y, shape).sum(axes, keepdims=True))
                if constant.any():
                    self._write(
                        Code.ACCUMULATE, out.addresses, self.address(constant), self.address(ONE)
                    )
            else:
                self._write(Code.ACCUMULATE, *self._products(out, x, y, shape, bool(axes)))

    def _products(
        self, out: TapeArray, x: Operand, y: Operand, shape: tuple[int, ...], summed: bool
    ) -> tuple[np.ndarray, ...]:
        """Return the addresses of sums and factors, skipping a sparse constant's zeros."""
        target = np.broadcast_to(out.addresses, shape)
        for matrix, other in ((x, y), (y, x)):
            if not (summed and isinstance(matrix, np.ndarray) and matrix.shape == shape):
                continue
            if matrix.ndim == 2 and (kept := matrix != 0).sum() < _MAX_SPARSE_DENSITY * matrix.size:
                others = np.broadcast_to(self.address(other), shape)
                return target[kept], self.address(matrix[kept]), others[kept]
        return target, self.address(x), self.address(y)

    def apply(self, code: Code, x: Value, y: Value = ONE) -> TapeArray:
        """Apply one of the interpreter's functions to each element."""
        # One row holds the values, and one more the derivatives in each argument.
        arguments = 2 if code >= Code.POWER else 1
        rows = 1 if code == Code.EXP else 1 + arguments
        out = np.asarray(self.new((rows, *np.broadcast_shapes(x.shape, y.shape))).addresses[0])
        self._write(code, out, self.address(x), self.address(y))
        return TapeArray(out)

    def call(
        self, function: Differentiable, values: list[Value], shape: tuple[int, ...]
    ) -> TapeArray:
        """Record a call of a Python function whose result has the given shape."""
        # The arguments are copied, because a callback sees the work space and not the constants.
        arguments = [self.total(value, ()).addresses for value in values]
        call = _Call(function, arguments, self.new(shape).addresses)
        forward = call.forward()
        self._steps.append(forward)
        self._calls[forward] = call
        return TapeArray(call.out)

    def kernel(self, address: int, values: list[Value]) -> TapeArray:
        """Record a call of the compiled code of a `CompiledScalar`."""
        first = self._used
        copies = [self.new(value.shape) for value in values]
        out = self.new((1 + self._used - first,))[0]
        varying = []
        for copy, value in zip(copies, values, strict=True):
            self.add_to(copy, value)
            if not isinstance(value, np.ndarray):
                varying.append(copy.addresses.ravel() - first)
        self._steps.append(_Kernel(address, first, int(out.addresses), np.concatenate(varying)))
        return TapeArray(np.asarray(out.addresses))

    def finish(self, outputs: list[Value], gradient_size: int = 0) -> Tape:
        """Return the tape whose results are the outputs, laid end to end.

        They are followed by the first output's gradient in the first `gradient_size` elements of
        the work space.
        """
        results = [self.address(output).ravel() for output in outputs]
        if gradient_size:
            results.append(self._used + np.arange(gradient_size))
            self._write_backward(results[0])

        def relocated(addresses: np.ndarray) -> np.ndarray:
            return np.where(
                addresses >= _CONSTANTS_START, addresses - _CONSTANTS_START + self._used, addresses
            )

        instructions = [np.empty((0, 8), np.int64)]
        for step in self._steps:
            if isinstance(step, Callback):
                instructions.append(np.array([[Code.CALL, step.address, *[0] * 6]], np.int64))
                continue
            if isinstance(step, _Kernel):
                row = [Code.KERNEL, step.address, step.out, 0, step.arguments, 0, 0, 0]
                instructions.append(np.array([row], np.int64))
                continue
            code, *addresses = step
            runs = find_runs(relocated(np.stack(addresses)), self._used)
            runs[:, 0] = code
            if code == Code.ACCUMULATE:
                # The interpreter expects the factor with the larger stride first.
                swap = runs[:, 5] < runs[:, 7]
                runs[swap, 4:] = runs[swap][:, [6, 7, 4, 5]]
            else:
                runs[:, 3] = len(addresses[0])
            instructions.append(runs)
        constants = np.concatenate([*self._constants, np.zeros(1)])
        callbacks = tuple(step for step in self._steps if isinstance(step, Callback))
        read = relocated(np.concatenate(results))
        return Tape(np.vstack(instructions), constants, read, self._used, callbacks)

    def _write(self, code: Code, *addresses: np.ndarray) -> None:
        out, x, y = (a.ravel() for a in np.broadcast_arrays(*addresses))
        self._steps.append(_Step(code, out, x, y))

    def _write_backward(self, output: np.ndarray) -> None:
        """Append the backward pass of reverse-mode differentiation.

        The work space is doubled, and each element's adjoint lies at its place in the second half.
        """
        forward = list(self._steps)
        shift = self._used
        one = self.address(ONE)
        self._used *= 2
        self._write(Code.ACCUMULATE, output[output < _CONSTANTS_START] + shift, one, one)
        for step in reversed(forward):
            if isinstance(step, Callback):
                self._steps.append(self._calls[step].backward(shift))
                continue
            if isinstance(step, _Kernel):
                adjoints = step.arguments + step.varying + shift
                by_argument = step.out + 1 + step.varying
                self._write(Code.ACCUMULATE, adjoints, by_argument, np.array(step.out + shift))
                continue
            code, out, x, y = step
            if code == Code.ACCUMULATE:
                derivatives = [(x, y), (y, x)]
            elif code == Code.EXP:
                derivatives = [(x, out)]
            else:
                derivatives = [(x, out + len(out)), (y, out + 2 * len(out))]
            for argument, derivative in derivatives:
                if (kept := argument < _CONSTANTS_START).any():
                    self._write(
                        Code.ACCUMULATE, argument[kept] + shift, out[kept] + shift, derivative[kept]
                    )
