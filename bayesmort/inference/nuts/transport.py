"""The change of coordinates under which the posterior is close to a standard normal.

Given the hyperparameters h, the latent coordinates are nearly normal, with a precision that is
linear in each scale's 1 / sigma^2. The curvature at the mode is whitened in a basis that takes the
scales in turn and makes each one's share of it diagonal. Along a direction that a scale governs,
given the directions y before it, that normal is then known for every value of the scale:

    phi = (sigma at the mode / sigma)^2 - 1
    precision = 1 + share * phi
    mean = (sum of weight * (pull - lean @ y) + sway @ dh) / precision

The scale itself has the weight phi. A coefficient that ties the prior's mean to an earlier index
has the weight (1 + phi) dh. Other hyperparameters only sway the mean.

Standardising by it centres the directions that the data fix and un-centres those that the prior
fixes, which removes the funnels. The map is invertible and its Jacobian is exact, so its quality
affects the sampler's speed and never its target.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from bayesmort.inference.nuts.tape import Tape, call_packed, pack, pointer
from bayesmort.priors.compiled import compiled


class Transport(NamedTuple):
    """Standard coordinates are ordered: hyperparameters, the common part, block by block, and
    last those that the model has standardised itself.

    Attributes:
        order: The density's coordinate for each standard one.
        centre: The mode, in that order.
        hyper_root, common_root, block_roots: The whitening matrices.
        cross: How each block's whitened mean falls as the whitened common part rises.
        sway: Hyperparameter by direction; zero for a direction's own.
        owner: For each direction, its scale and then its coefficients.
        pull, lean: For each of those, a number and a row over the directions of the same part.
        reach: How much of that row counts.
        tilt, tilt_reach: The same over the common directions, for the directions of blocks.
        swayed: For each hyperparameter, where the directions that it sways among the blocks' begin
            and end. A population's own leave all other blocks alone.
        ridge, bends: Last of all: what reads a few coordinates off the shift from the mode, and
            for each pair of those what their product adds to it. That leaves them as they were,
            so its Jacobian is one.
    """

    order: np.ndarray
    centre: np.ndarray
    hyper_root: np.ndarray
    common_root: np.ndarray
    block_roots: np.ndarray
    cross: np.ndarray
    sway: np.ndarray
    owner: np.ndarray
    share: np.ndarray
    pull: np.ndarray
    lean: np.ndarray
    reach: np.ndarray
    tilt: np.ndarray
    tilt_reach: np.ndarray
    swayed: np.ndarray
    ridge: np.ndarray = np.empty((0, 0))
    bends: np.ndarray = np.empty((0, 0))


# Any matrices give an exact map, and in single precision the large ones stay in the cache.
_DTYPES = ("i8", *["f8"] * 2, *["f4"] * 4, "i8", "f8", "f8", "f4", "i8", "f4", "i8", "i8")
_DTYPES += ("f8", "f8")
_PACKED = 25


def _pack(transport: Transport, tape: np.ndarray) -> np.ndarray:
    """The sizes and addresses through which nutpie's callback finds it and a packed tape."""
    sizes = [len(transport.order), len(transport.hyper_root), len(transport.common_root)]
    sizes += [*transport.block_roots.shape[:2], transport.owner.shape[1]]
    addresses = [array.ctypes.data for array in (tape, *transport)]
    return np.array([*sizes, *addresses, len(transport.ridge)], dtype=np.int64)


@compiled
def _unpack(packed: np.ndarray) -> Transport:
    total, hyper, common, blocks, size = packed[0], packed[1], packed[2], packed[3], packed[4]
    latent, owners, ridges = common + blocks * size, packed[5], packed[24]
    return Transport(
        numba.carray(pointer(packed[7]), total, np.int64),
        numba.carray(pointer(packed[8]), total, np.float64),
        numba.carray(pointer(packed[9]), (hyper, hyper), np.float64),
        numba.carray(pointer(packed[10]), (common, common), np.float32),
        numba.carray(pointer(packed[11]), (blocks, size, size), np.float32),
        numba.carray(pointer(packed[12]), (blocks * size, common), np.float32),
        numba.carray(pointer(packed[13]), (hyper, latent), np.float32),
        numba.carray(pointer(packed[14]), (latent, owners), np.int64),
        numba.carray(pointer(packed[15]), latent, np.float64),
        numba.carray(pointer(packed[16]), (latent, owners), np.float64),
        numba.carray(pointer(packed[17]), (latent, owners, max(common, size)), np.float32),
        numba.carray(pointer(packed[18]), (latent, owners), np.int64),
        numba.carray(pointer(packed[19]), (latent, owners, common), np.float32),
        numba.carray(pointer(packed[20]), (latent, owners), np.int64),
        numba.carray(pointer(packed[21]), (hyper, 2), np.int64),
        numba.carray(pointer(packed[22]), (ridges, total), np.float64),
        numba.carray(pointer(packed[23]), (ridges * (ridges + 1) // 2, total), np.float64),
    )


# Plain loops: they vectorise, compile quickly and start no BLAS threads beside the chains.
@compiled
def _add_product(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray, factor: float) -> None:
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        out[i] += factor * total


@compiled
def _add_transposed(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray, factor: float) -> None:
    for i in range(matrix.shape[0]):
        weight = factor * vector[i]
        for j in range(matrix.shape[1]):
            out[j] += matrix[i, j] * weight


@compiled
def _part(t: Transport, part: int) -> tuple[int, np.ndarray]:
    """Where the common part (0) or a block starts among the directions, and its whitening."""
    if part == 0:
        return 0, t.common_root
    return len(t.common_root) + (part - 1) * t.block_roots.shape[1], t.block_roots[part - 1]


@compiled
def _bend(t: Transport, shift: np.ndarray) -> np.ndarray:
    """Bend a shift in place, and return its coordinates along the ridge."""
    along, products = np.zeros(len(t.ridge)), np.empty(len(t.bends))
    _add_product(t.ridge, shift, along, 1.0)
    for i in range(len(along)):
        for j in range(i + 1):
            products[i * (i + 1) // 2 + j] = along[i] * along[j]
    _add_transposed(t.bends, products, shift, 1.0)
    return along


@compiled
def _unbend(t: Transport, along: np.ndarray, slope: np.ndarray) -> None:
    """Turn a gradient by the bent shift into one by the straight shift."""
    by_products, by_along = np.zeros(len(t.bends)), np.zeros(len(along))
    _add_product(t.bends, slope, by_products, 1.0)
    for i in range(len(along)):
        for j in range(i + 1):
            by_along[i] += by_products[i * (i + 1) // 2 + j] * along[j]
            by_along[j] += by_products[i * (i + 1) // 2 + j] * along[i]
    _add_transposed(t.ridge, by_along, slope, 1.0)


@compiled
def _forward(t: Transport, z: np.ndarray, point: np.ndarray) -> tuple:
    """Fill in the density's point, and return what the gradient needs."""
    hyper, latent = t.sway.shape
    shift, phi = z.copy(), np.empty(hyper)
    shift[: hyper + latent].fill(0)
    _add_product(t.hyper_root, z, shift, 1.0)
    for j in range(hyper):
        phi[j] = np.expm1(-2 * max(shift[j], -300.0))
    precision, pulled = np.empty(latent), np.empty(t.pull.shape)
    mean, white = np.zeros(latent), np.empty(latent)
    for j in range(hyper):
        for start, stop in ((0, len(t.common_root)), (t.swayed[j, 0], t.swayed[j, 1])):
            sway, swayed = t.sway[j, start:stop], mean[start:stop]
            for i in range(len(sway)):
                swayed[i] += sway[i] * shift[j]
    for part in range(1 + len(t.block_roots)):
        start, root = _part(t, part)
        own = white[start:]
        if part == 1:
            _add_product(t.cross, white, mean[start:], -1.0)
        for i in range(start, start + len(root)):
            tighter = phi[t.owner[i, 0]]
            for q in range(t.owner.shape[1]):
                total = t.pull[i, q]
                for j in range(t.reach[i, q]):
                    total -= t.lean[i, q, j] * own[j]
                for j in range(t.tilt_reach[i, q]):
                    total -= t.tilt[i, q, j] * white[j]
                pulled[i, q] = total
                mean[i] += total * ((1 + tighter) * shift[t.owner[i, q]] if q else tighter)
            precision[i] = 1 + t.share[i] * tighter
            mean[i] /= precision[i]
            white[i] = mean[i] + z[hyper + i] / np.sqrt(precision[i])
        _add_product(root, own, shift[hyper + start :], 1.0)
    along = _bend(t, shift)
    for i in range(len(z)):
        point[t.order[i]] = t.centre[i] + shift[i]
    return shift, phi, precision, mean, pulled, along


@compiled
def _logp(packed: np.ndarray, z: np.ndarray, gradient: np.ndarray) -> float:
    """The log-density in standard coordinates. Fills in its gradient."""
    t = _unpack(packed)
    hyper, latent = t.sway.shape
    # One array holds the point and later its slope, so that it outlives the call by address.
    slope, out = np.empty(len(z)), np.empty(len(z) + 1)
    shift, phi, precision, mean, pulled, along = _forward(t, z, slope)
    call_packed(packed[6], slope.ctypes.data, out.ctypes.data)
    logp = out[0]
    for i in range(len(z)):
        gradient[i] = slope[i] = out[1 + t.order[i]]
    _unbend(t, along, slope)

    by_white, by_drawn = np.zeros(latent), np.empty(latent)
    for part in range(len(t.block_roots), -1, -1):
        start, root = _part(t, part)
        own = by_white[start:]
        _add_transposed(root, slope[hyper + start :], own, 1.0)
        if part == 0:
            _add_transposed(t.cross, by_drawn[len(root) :], by_white, -1.0)
        for i in range(start + len(root) - 1, start - 1, -1):
            spread, scale = 1 / np.sqrt(precision[i]), t.owner[i, 0]
            logp += np.log(spread)
            gradient[hyper + i] = by_white[i] * spread
            by_drawn[i] = by_white[i] / precision[i]
            by_precision = -by_drawn[i] * (mean[i] + z[hyper + i] * spread / 2) - spread**2 / 2
            by_phi = t.share[i] * by_precision
            for q in range(t.owner.shape[1]):
                by_weight, moved = by_drawn[i] * pulled[i, q], shift[t.owner[i, q]]
                by_phi += by_weight * (moved if q else 1)
                slope[t.owner[i, q]] += by_weight * (1 + phi[scale]) if q else 0
                by_total = by_drawn[i] * ((1 + phi[scale]) * moved if q else phi[scale])
                for j in range(t.reach[i, q]):
                    own[j] -= t.lean[i, q, j] * by_total
                for j in range(t.tilt_reach[i, q]):
                    by_white[j] -= t.tilt[i, q, j] * by_total
            slope[scale] -= 2 * (1 + phi[scale]) * by_phi
    for j in range(hyper):
        for start, stop in ((0, len(t.common_root)), (t.swayed[j, 0], t.swayed[j, 1])):
            sway, swayed, total = t.sway[j, start:stop], by_drawn[start:stop], 0.0
            for i in range(len(sway)):
                total += sway[i] * swayed[i]
            slope[j] += total
    gradient[:hyper].fill(0)
    _add_transposed(t.hyper_root, slope, gradient, 1.0)
    return logp


@compiled
def _points(packed: np.ndarray, standard: np.ndarray, out: np.ndarray) -> None:
    transport = _unpack(packed)
    for row in range(len(standard)):
        _forward(transport, standard[row], out[row])


class Standardised:
    """A density seen through a transport."""

    def __init__(self, tape: Tape, transport: Transport) -> None:
        # Compiled code holds only their addresses, so these must be kept.
        self._tape, self._packed_tape = tape, pack(tape, len(transport.order))
        self.transport = Transport(*map(np.ascontiguousarray, transport, _DTYPES))
        self.packed = _pack(self.transport, self._packed_tape)
        self.size = len(transport.order)

    def but(self, **parts: np.ndarray) -> "Standardised":
        """With those parts of the transport replaced."""
        return Standardised(self._tape, self.transport._replace(**parts))

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.zeros(self.size)
        return _logp(self.packed, np.ascontiguousarray(z), gradient), gradient

    def points(self, z: np.ndarray) -> np.ndarray:
        """The density's own coordinates."""
        rows = np.array(z).reshape(-1, self.size)
        out = np.empty_like(rows)
        _points(self.packed, rows, out)
        return out.reshape(z.shape)


@compiled(
    signature="int64(uint64, CPointer(float64), CPointer(float64), CPointer(float64), voidptr)"
)
def logp_callback(size: int, z: Any, gradient: Any, logp: Any, packed: Any) -> int:
    """nutpie's density callback. A positive result marks a divergence."""
    slopes = numba.carray(gradient, size)
    logp[0] = _logp(numba.carray(packed, _PACKED, np.int64), numba.carray(z, size), slopes)
    return 0 if np.isfinite(logp[0]) and np.isfinite(slopes.sum()) else 1


@compiled(signature="int64(uint64, uint64, CPointer(float64), CPointer(float64), voidptr)")
def store_callback(size: int, stored: int, z: Any, out: Any, packed: Any) -> int:
    """nutpie's callback for what to keep of a draw: the standard coordinates."""
    for i in range(size):
        out[i] = z[i]
    return 0
