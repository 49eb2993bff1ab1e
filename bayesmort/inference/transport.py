"""The change of coordinates under which the posterior is close to a standard normal.

Given the hyperparameters h, the latent coordinates are nearly normal, with a precision that is
linear in each scale's 1 / sigma^2. In a basis that whitens the curvature at the mode and keeps
each scale's share of it diagonal, that normal is known for every h:

    precision = 1 + share @ phi,    mean = pull @ phi / precision,    phi = exp(-2 dh) - 1.

Standardising by it centres the directions that the data fix and un-centres those that the prior
fixes, which removes the funnels. The map is invertible and its Jacobian is exact, so its quality
affects the sampler's speed and never its target.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from bayesmort.inference.tape import Tape, jit, pointer, run


class Transport(NamedTuple):
    """The standard coordinates are ordered: hyperparameters, common part, then block by block.

    Attributes:
        order: The density's coordinate for each standard one.
        centre: The mode, in that order.
        hyper_root, common_root, block_roots: The whitening matrices.
        cross: How each block's whitened mean falls as the whitened common part rises.
        is_scale: One for a scale, zero for another hyperparameter, whose phi is -2 dh.
        share, pull: Hyperparameter by latent coordinate.
    """

    order: np.ndarray
    centre: np.ndarray
    hyper_root: np.ndarray
    common_root: np.ndarray
    block_roots: np.ndarray
    cross: np.ndarray
    is_scale: np.ndarray
    share: np.ndarray
    pull: np.ndarray


def _pack(transport: Transport, tape: Tape) -> np.ndarray:
    """The sizes and addresses through which nutpie's callback finds both."""
    sizes = [len(transport.is_scale), len(transport.common_root), *transport.block_roots.shape[:2]]
    sizes += [len(tape.instructions), tape.space]
    addresses = [array.ctypes.data for array in (*transport, *tape[:3])]
    return np.array([*sizes, *addresses], dtype=np.int64)


@jit
def _unpack(packed: np.ndarray) -> tuple[Transport, Tape]:
    hyper, common, blocks, size = packed[0], packed[1], packed[2], packed[3]
    latent = common + blocks * size
    transport = Transport(
        numba.carray(pointer(packed[6]), hyper + latent, np.int64),
        numba.carray(pointer(packed[7]), hyper + latent, np.float64),
        numba.carray(pointer(packed[8]), (hyper, hyper), np.float64),
        numba.carray(pointer(packed[9]), (common, common), np.float64),
        numba.carray(pointer(packed[10]), (blocks, size, size), np.float64),
        numba.carray(pointer(packed[11]), (blocks * size, common), np.float64),
        numba.carray(pointer(packed[12]), hyper, np.float64),
        numba.carray(pointer(packed[13]), (hyper, latent), np.float64),
        numba.carray(pointer(packed[14]), (hyper, latent), np.float64),
    )
    return transport, Tape(
        numba.carray(pointer(packed[15]), (packed[4], 8), np.int64),
        numba.carray(pointer(packed[16]), 1, np.float64),
        numba.carray(pointer(packed[17]), hyper + latent + 1, np.int64),
        packed[5],
    )


# Plain loops: they vectorise, compile quickly and start no BLAS threads beside the chains.
@jit
def _add_product(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray, factor: float) -> None:
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        out[i] += factor * total


@jit
def _add_transposed(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray, factor: float) -> None:
    for i in range(matrix.shape[0]):
        weight = factor * vector[i]
        for j in range(matrix.shape[1]):
            out[j] += matrix[i, j] * weight


@jit
def _forward(t: Transport, z: np.ndarray, point: np.ndarray) -> tuple:
    """Fill in the density's point, and return what the gradient needs."""
    hyper, common, size = len(t.is_scale), len(t.common_root), t.block_roots.shape[1]
    latent = len(z) - hyper
    shift, phi = np.zeros(len(z)), np.empty(hyper)
    _add_product(t.hyper_root, z, shift, 1.0)
    for j in range(hyper):
        phi[j] = np.expm1(-2 * shift[j]) if t.is_scale[j] else -2 * shift[j]
    precision, drawn, white = np.ones(latent), np.zeros(latent), np.empty(latent)
    _add_transposed(t.share, phi, precision, 1.0)
    _add_transposed(t.pull, phi, drawn, 1.0)
    for i in range(latent):
        if i == common:
            _add_product(t.cross, white, drawn[common:], -1.0)
        white[i] = drawn[i] / precision[i] + z[hyper + i] / np.sqrt(precision[i])
    _add_product(t.common_root, white, shift[hyper:], 1.0)
    for b in range(len(t.block_roots)):
        at = common + b * size
        _add_product(t.block_roots[b], white[at:], shift[hyper + at :], 1.0)
    for i in range(len(z)):
        point[t.order[i]] = t.centre[i] + shift[i]
    return phi, precision, drawn


@jit
def _logp(packed: np.ndarray, z: np.ndarray, gradient: np.ndarray) -> float:
    """The log-density in standard coordinates. Fills in its gradient."""
    t, tape = _unpack(packed)
    hyper, common, size = len(t.is_scale), len(t.common_root), t.block_roots.shape[1]
    latent = len(z) - hyper
    point, out = np.empty(len(z)), np.empty(len(z) + 1)
    phi, precision, drawn = _forward(t, z, point)
    run(tape, point, out)
    slope, logp = np.empty(len(z)), out[0]
    for i in range(len(z)):
        slope[i] = out[1 + t.order[i]]

    by_white = np.zeros(latent)
    _add_transposed(t.common_root, slope[hyper:], by_white, 1.0)
    for b in range(len(t.block_roots)):
        at = common + b * size
        _add_transposed(t.block_roots[b], slope[hyper + at :], by_white[at:], 1.0)
    by_drawn, by_precision = np.empty(latent), np.empty(latent)
    for i in range(latent - 1, -1, -1):
        if i == common - 1:
            _add_transposed(t.cross, by_drawn[common:], by_white, -1.0)
        spread = 1 / np.sqrt(precision[i])
        logp += np.log(spread)
        gradient[hyper + i] = by_white[i] * spread
        by_drawn[i] = by_white[i] / precision[i]
        moved = drawn[i] / precision[i] + z[hyper + i] * spread / 2
        by_precision[i] = -by_drawn[i] * moved - 0.5 / precision[i]
    by_phi = np.zeros(hyper)
    _add_product(t.share, by_precision, by_phi, 1.0)
    _add_product(t.pull, by_drawn, by_phi, 1.0)
    for j in range(hyper):
        slope[j] -= 2 * by_phi[j] * (phi[j] + 1 if t.is_scale[j] else 1)
        gradient[j] = 0
    _add_transposed(t.hyper_root, slope, gradient, 1.0)
    return logp


@jit
def _points(packed: np.ndarray, standard: np.ndarray, out: np.ndarray) -> None:
    transport, _ = _unpack(packed)
    for row in range(len(standard)):
        _forward(transport, standard[row], out[row])


class Standardised:
    """A density seen through a transport."""

    def __init__(self, tape: Tape, transport: Transport) -> None:
        self._tape = tape
        self.transport = Transport(*map(np.ascontiguousarray, transport))
        self.packed = _pack(self.transport, tape)
        self.size = len(transport.order)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.zeros(self.size)
        return _logp(self.packed, np.ascontiguousarray(z), gradient), gradient

    def points(self, z: np.ndarray) -> np.ndarray:
        """The density's own coordinates."""
        rows = np.ascontiguousarray(z).reshape(-1, self.size)
        out = np.empty_like(rows)
        _points(self.packed, rows, out)
        return out.reshape(z.shape)


@numba.cfunc(
    "int64(uint64, CPointer(float64), CPointer(float64), CPointer(float64), voidptr)", cache=True
)
def logp_callback(size: int, z: Any, gradient: Any, logp: Any, packed: Any) -> int:
    """nutpie's density callback. A positive result marks a divergence."""
    slopes = numba.carray(gradient, size)
    logp[0] = _logp(numba.carray(packed, 18, np.int64), numba.carray(z, size), slopes)
    return 0 if np.isfinite(logp[0]) and np.isfinite(slopes.sum()) else 1


@numba.cfunc("int64(uint64, uint64, CPointer(float64), CPointer(float64), voidptr)", cache=True)
def store_callback(size: int, stored: int, z: Any, out: Any, packed: Any) -> int:
    """nutpie's callback for what to keep of a draw: the standard coordinates."""
    for i in range(size):
        out[i] = z[i]
    return 0
