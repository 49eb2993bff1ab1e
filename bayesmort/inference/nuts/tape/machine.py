"""The interpreter that runs a tape.

Numba compiles it once for each installation. A model of any structure or size is then only a list
of instructions, and needs no compiling.

An instruction is `(code, count, out, out stride, x, x stride, y, y stride)`, and acts on `count`
elements. An address is an index into the work space or, beyond its end, into the constants. There
are four kinds of instruction:

- `ACCUMULATE` adds `x * y` to `out`. This covers sums, products and the whole backward pass.
- A function's code writes its values to `out` without gaps. Its derivatives in `x` and `y` follow
  them, at offsets of one and two times the out stride.
- `CALL` passes the whole work space to a callback, whose address takes the place of the count.
- `KERNEL` calls compiled code in the same way, with the addresses of `x` and `out`.
"""

import ctypes
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir

from bayesmort.priors.compiled import compiled

_MIN_WORK_FOR_THREADS = 2_000_000
_BITS_OF_ROOT_HALF = np.sqrt(0.5).view(np.int64)


class Code(IntEnum):
    """The operation that an instruction performs."""

    KERNEL = -2
    CALL = -1
    ACCUMULATE = 0
    EXP = 1  # Its derivative is its value, so it writes no derivative.
    LOG = 2
    LOG1P = 3
    SQRT = 4
    SOFTPLUS = 5
    SIGMOID = 6
    GAMMALN = 7
    BESSEL = 8  # K1(x) exp(x)
    RECIPROCAL = 9
    TANH = 10
    ERF = 11
    TRUNCATE = 12
    POWER = 13  # From here on the functions take two arguments.
    MAXIMUM = 14
    GREATER = 15
    AT_LEAST = 16
    EQUAL = 17
    WHEN = 18  # y where x is true, and zero elsewhere.


class Callback:
    """A Python function of the work space, which the interpreter can call from any thread.

    An exception cannot pass through compiled code, so it fills the work space with NaN instead. If
    the function has worked before, the point is taken to lie outside its domain, and NaN is the
    right answer. Any other exception, and any interrupt, is kept in `error`, and `run` raises it.
    """

    def __init__(self, function: Callable[[np.ndarray], None]) -> None:
        self._function = function
        self._lock = threading.Lock()
        self._has_worked = False
        self._entry = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(self._call)
        self.address = ctypes.cast(self._entry, ctypes.c_void_p).value
        self.error: BaseException | None = None

    def _call(self, start: int, size: int) -> None:
        work = np.asarray((ctypes.c_double * size).from_address(start))
        try:
            with self._lock, np.errstate(all="ignore"):
                self._function(work)
            self._has_worked = True
        except BaseException as error:
            work.fill(np.nan)
            if not (self._has_worked and isinstance(error, Exception)):
                self.error = error


class Tape(NamedTuple):
    """A program for the interpreter. The input point is copied to the start of the work space.

    Attributes:
        instructions: The instructions, of shape (instruction, 8).
        constants: The values that do not depend on the point.
        results: The addresses from which the results are read.
        space: The length of the work space.
        callbacks: The callbacks that the `CALL` instructions refer to.
        unsupported_ops: The names of the operations that have no rule, and so need the callbacks.
    """

    instructions: np.ndarray
    constants: np.ndarray
    results: np.ndarray
    space: int
    callbacks: tuple[Callback, ...] = ()
    unsupported_ops: tuple[str, ...] = ()


@numba.extending.intrinsic
def pointer(typing_context: Any, address: Any) -> Any:
    """Cast an integer address to a void pointer, in compiled code."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(address), generate


@numba.extending.intrinsic
def _call_back(typing_context: Any, address: Any, first: Any, second: Any) -> Any:
    """Call the C function at `address` with two integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2)
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return numba.void(address, first, second), generate


@numba.njit(inline="always")
def fast_exp(x: float) -> float:
    """Return exp(x) to about 14 digits, by code that vectorises, unlike the C library's."""
    # Write x = power * log(2) + r, sum the Taylor series of exp(r), and build 2^power from bits.
    clipped = 709.0 if x > 709 else x if x > -708 else -708.0
    power = np.floor(clipped * 1.4426950408889634 + 0.5)
    r = clipped - power * 0.6931471805599453
    high = 1 / 720 + r * (
        1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800))))
    )
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * high)))))
    scale = np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)
    return x if np.isnan(x) else series * scale


@numba.njit(inline="always")
def fast_log(x: float) -> float:
    """Return log(x) to about 15 digits, by code that vectorises, unlike the C library's."""
    # Write x = 2^power * m with m near 1, and sum the series of log(m) = 2 atanh(r). A subnormal
    # number has no exponent to read, so tiny numbers are scaled up first.
    shift = 64 if x < 1e-300 else 0
    bits = np.float64(x * 2.0**64 if shift else x).view(np.int64)
    power = (bits - _BITS_OF_ROOT_HALF) >> 52
    m = np.int64(bits - (power << 52)).view(np.float64)
    r = (m - 1) / (m + 1)
    s = r * r
    high = 1 / 11 + s * (1 / 13 + s * (1 / 15 + s * (1 / 17 + s / 19)))
    series = 1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * high))))
    value = np.int32(power - shift) * 0.6931471805599453 + 2 * r * series
    return value if 0 < x < np.inf else x if x > 0 else -np.inf if x == 0 else np.nan


@compiled
def _digamma(x: float) -> float:
    """Return the digamma function, by reflection, recurrence and its asymptotic series."""
    total = 0.0
    if x < 0:
        total = -np.pi / np.tan(np.pi * x)
        x = 1 - x
    while 0 < x < 10:
        total -= 1 / x
        x += 1
    r = 1 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return total + math.log(x) - 0.5 / x - series


@compiled
def _bessel(x: float) -> tuple[float, float]:
    """Return the scaled Bessel function K1(x) exp(x), and its derivative.

    The trapezoid rule integrates exp(x - x cosh t) cosh t over positive t.
    """
    step = np.arcsinh(np.sqrt(20 / x)) / 32
    value = 0.5
    derivative = 0.0
    for i in range(1, 33):
        half = fast_exp(i * step)  # exp(t / 2)
        excess = (half - 1 / half) ** 2 / 2  # cosh(t) - 1
        term = fast_exp(-x * excess) * (1 + excess)
        value += term
        derivative -= excess * term
    return 2 * step * value, 2 * step * derivative


@compiled
def _function(code: int, x: float, y: float) -> tuple[float, float, float]:
    """Return a function's value, and its derivatives in x and in y."""
    if code == Code.LOG1P:
        return np.log1p(x), 1 / (1 + x), 0.0
    if code == Code.SOFTPLUS or code == Code.SIGMOID:
        small = np.exp(-abs(x))
        sigmoid = (1 if x > 0 else small) / (1 + small)
        if code == Code.SIGMOID:
            return sigmoid, small / (1 + small) ** 2, 0.0
        return max(x, 0.0) + np.log1p(small), sigmoid, 0.0
    if code == Code.TANH:
        return np.tanh(x), 1 / np.cosh(x) ** 2, 0.0
    if code == Code.ERF:
        return math.erf(x), 2 / np.sqrt(np.pi) * np.exp(-x * x), 0.0
    if code == Code.TRUNCATE:
        return np.trunc(x), 0.0, 0.0
    if code == Code.GAMMALN:
        return math.lgamma(x), _digamma(x), 0.0
    if code == Code.BESSEL:
        value, derivative = _bessel(x)
        return value, derivative, 0.0
    if code == Code.POWER:
        return x**y, y * x ** (y - 1), x**y * np.log(x)
    if code == Code.MAXIMUM:
        return (x, 1.0, 0.0) if x >= y or np.isnan(x) else (y, 0.0, 1.0)
    if code == Code.GREATER:
        return 1.0 * (x > y), 0.0, 0.0
    if code == Code.AT_LEAST:
        return 1.0 * (x >= y), 0.0, 0.0
    if code == Code.EQUAL:
        return 1.0 * (x == y), 0.0, 0.0
    return (y, 0.0, 1.0) if x else (0.0, 0.0, 0.0)


@numba.njit(inline="always")
def _accumulate(
    count: int, out: Any, out_stride: int, x: Any, x_stride: int, y: Any, y_stride: int
) -> None:
    """Add `x * y` to `out`. The stride of x must be at least that of y.

    The common strides have loops of their own, which the compiler can vectorise.
    """
    if out_stride == 1 and x_stride == 1 and y_stride == 1:
        for i in range(count):
            out[i] += x[i] * y[i]
    elif out_stride == 1 and x_stride == 1 and y_stride == 0:
        factor = y[0]
        for i in range(count):
            out[i] += x[i] * factor
    elif out_stride == 1 and x_stride == 0:
        factor = x[0] * y[0]
        for i in range(count):
            out[i] += factor
    elif out_stride == 0 and x_stride == 1 and y_stride <= 1:
        total = 0.0
        if y_stride:
            for i in range(count):
                total += x[i] * y[i]
        else:
            for i in range(count):
                total += x[i]
            total *= y[0]
        out[0] += total
    else:
        for i in range(count):
            out[i * out_stride] += x[i * x_stride] * y[i * y_stride]


@numba.njit(inline="always")
def _in_place(code: int, count: int, values: Any, derivatives: Any) -> None:
    """Apply exp, log, the reciprocal or the square root, which act on grids, in vector loops."""
    if code == Code.EXP:
        for i in range(count):
            values[i] = fast_exp(values[i])
    elif code == Code.LOG:
        for i in range(count):
            derivatives[i] = 1 / values[i] if abs(values[i]) > 1e-308 else 0
            values[i] = fast_log(values[i])
    elif code == Code.RECIPROCAL:
        for i in range(count):
            values[i] = 1 / values[i]
            derivatives[i] = max(-values[i] * values[i], -1e300)
    else:
        for i in range(count):
            values[i] = np.sqrt(values[i])
            derivatives[i] = min(0.5 / values[i], 1e300)


@compiled
def _run(tape: Tape, point: np.ndarray, out: np.ndarray) -> None:
    """Run the tape at one point, and write its results to `out`."""
    work = np.zeros(tape.space)
    for i in range(len(point)):
        work[i] = point[i]
    # Raw pointers are used because each slice of an array would update a reference count.
    start = np.int64(work.ctypes.data)
    constants_base = np.int64(tape.constants.ctypes.data) - 8 * tape.space

    def at(address: int) -> np.ndarray:
        base = start if address < tape.space else constants_base
        return numba.carray(pointer(base + 8 * address), 1, np.float64)

    rows = tape.instructions
    for row in range(len(rows)):
        code, count = rows[row, 0], rows[row, 1]
        out_stride, x_stride, y_stride = rows[row, 3], rows[row, 5], rows[row, 7]
        target, x, y = at(rows[row, 2]), at(rows[row, 4]), at(rows[row, 6])
        if code == Code.ACCUMULATE:
            _accumulate(count, target, out_stride, x, x_stride, y, y_stride)
        elif code in (Code.EXP, Code.LOG, Code.RECIPROCAL, Code.SQRT):
            for i in range(count):
                target[i] = x[i * x_stride]
            _in_place(code, count, target, at(rows[row, 2] + out_stride))
        elif code == Code.CALL:
            _call_back(count, start, tape.space)
        elif code == Code.KERNEL:
            _call_back(count, start + 8 * rows[row, 4], start + 8 * rows[row, 2])
        else:
            for i in range(count):
                target[i], by_x, by_y = _function(code, x[i * x_stride], y[i * y_stride])
                # A branch that is not taken may have an infinite derivative, which would give NaN.
                target[i + out_stride] = by_x if np.isfinite(by_x) else 0
                if code >= Code.POWER:
                    target[i + 2 * out_stride] = by_y if np.isfinite(by_y) else 0
    for i in range(len(out)):
        address = tape.results[i]
        out[i] = work[address] if address < tape.space else tape.constants[address - tape.space]


@compiled
def _run_rows(tape: Tape, points: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(points)):
        _run(tape, points[row], out[row])


def run(tape: Tape, points: np.ndarray) -> np.ndarray:
    """Return the tape's results at a point, or at each row of points."""
    rows = np.ascontiguousarray(points).reshape(-1, points.shape[-1])
    out = np.empty((len(rows), len(tape.results)))
    # Compiled code cannot be handed Python's objects.
    machine = partial(_run_rows, tape._replace(callbacks=(), unsupported_ops=()))
    if len(rows) * tape.space < _MIN_WORK_FOR_THREADS:
        machine(rows, out)
    else:
        cores = os.cpu_count() or 1
        with ThreadPoolExecutor(cores) as threads:
            list(threads.map(machine, *(np.array_split(a, cores) for a in (rows, out))))
    for callback in tape.callbacks:
        if callback.error:
            raise callback.error
    return out.reshape(*points.shape[:-1], len(tape.results))


@compiled(signature="void(int64, int64, int64)")
def _run_packed(packed: int, point: int, out: int) -> None:
    """Run a tape, given the addresses of its packed form, the point and the results."""
    fields = numba.carray(pointer(packed), 8, np.int64)
    tape = Tape(
        numba.carray(pointer(fields[1]), (fields[4], 8), np.int64),
        numba.carray(pointer(fields[2]), 1, np.float64),
        numba.carray(pointer(fields[3]), fields[5], np.int64),
        fields[6],
        (),
        (),
    )
    values = numba.carray(pointer(point), fields[7], np.float64)
    _run(tape, values, numba.carray(pointer(out), fields[5], np.float64))


def pack(tape: Tape, size: int) -> np.ndarray:
    """Return the interpreter's address, followed by the addresses and sizes of a tape's arrays.

    `size` is the length of a point. Other compiled code calls the interpreter through this address.
    If it called it by name, Numba's cache would keep an old copy inside that code after this file
    had changed.
    """
    addresses = [_run_packed.address, *(array.ctypes.data for array in tape[:3])]
    sizes = [len(tape.instructions), len(tape.results), tape.space, size]
    return np.array([*addresses, *sizes], dtype=np.int64)


@numba.extending.intrinsic
def call_packed(typing_context: Any, packed: Any, point: Any, out: Any) -> Any:
    """Run a packed tape, given the addresses of it, of the point and of room for the results."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        machine = builder.load(builder.inttoptr(arguments[0], word.as_pointer()))
        kind = ir.FunctionType(ir.VoidType(), [word] * 3)
        builder.call(builder.inttoptr(machine, kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return numba.void(packed, point, out), generate


@compiled
def find_runs(addresses: np.ndarray, space: int) -> np.ndarray:
    """Compress the addresses (3, n) of out, x and y into instructions with a code of zero.

    Each instruction covers a run of elements over which all three strides are constant.
    """
    size = addresses.shape[1]
    runs = np.zeros((size, 8), np.int64)
    count = 0
    first = 0
    while first < size:
        last = first + 1
        continues = True
        while continues and last < size:
            for k in range(3):
                step_size = addresses[k, last] - addresses[k, last - 1]
                continues &= (
                    step_size >= 0 and step_size == addresses[k, first + 1] - addresses[k, first]
                )
                continues &= (addresses[k, last] < space) == (addresses[k, first] < space)
            last += continues
        runs[count, 1] = last - first
        for k in range(3):
            runs[count, 2 + 2 * k] = addresses[k, first]
            if last > first + 1:
                runs[count, 3 + 2 * k] = addresses[k, first + 1] - addresses[k, first]
        count += 1
        first = last
    return runs[:count].copy()
