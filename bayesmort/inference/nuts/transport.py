"""A triangular transport map: the change of coordinates that makes the posterior nearly normal.

A hierarchical model has a funnel, because the spread of its latent coordinates depends on the
scales of their priors. The usual cure is to choose between the centred and the non-centred
parameterisation. This map is a partial non-centring that makes the choice for each direction: it
leaves centred the directions that the data determine, and non-centres those that the prior
determines.

Given the hyperparameters, the latent coordinates are nearly normal, with a precision matrix that is
linear in each scale's 1 / sigma^2. Let y be the latent coordinates, whitened at the mode and
rotated so that each direction is governed by at most one scale. Let dh be the hyperparameters'
shift from the mode. Given dh and the directions before it, direction i is then normal, with

    phi = (sigma at the mode / sigma)^2 - 1
    precision = 1 + prior_share * phi
    mean = (sum of weight * (prior_gradient - coupling @ y) + mean_slopes @ dh) / precision

and the sampler's coordinate z gives y[i] = mean + z[i] / sqrt(precision). The sum runs over the
direction's governors. The first is its scale, whose weight is phi. The others are regression
coefficients in the mean of the same prior, and each has the weight (1 + phi) dh. All other
hyperparameters move the mean linearly, through `mean_slopes`.

The map is invertible and its Jacobian is exact, so its quality affects the sampler's speed and
never the distribution of the draws. `whitening` fits the map, and this module applies it.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from bayesmort.inference.nuts.tape.machine import Tape, call_packed, pack, pointer
from bayesmort.priors.compiled import compiled


class Transport(NamedTuple):
    """The arrays that define the map from standard coordinates z to the density's coordinates.

    z holds the hyperparameters, the common latent directions, and each population's block of
    directions. A "part" is the common directions or one block. The module's docstring has the
    equations.

    Attributes:
        order: For each element of z, the index of the density's coordinate.
        centre: The mode, in the order of z.
        hyper_root: The matrix (hyper, hyper) that gives dh from the first elements of z.
        common_root: The matrix that gives the common coordinates' shift from their directions y.
        block_roots: The same matrices (population, position, direction) for the blocks.
        cross: The curvature (direction of a block, common direction), in whitened coordinates.
        mean_slopes: The slope (hyper, direction) of each direction's mean in each hyperparameter.
            It is zero for the direction's governors.
        governors: The indices (direction, governor) among the hyperparameters of each direction's
            scale, and then of that scale's coefficients.
        prior_share: The share of each direction's precision at the mode that its prior supplies.
        prior_gradient: What a governor adds to the gradient along a direction, for a weight of one.
            Its shape is (direction, governor).
        coupling: What a governor adds to the curvature between a direction and the earlier
            directions of the same part. Its shape is (direction, governor, earlier direction).
        coupling_length: How many leading elements of each row of `coupling` are in use.
        common_coupling: What a governor adds to the curvature between a block's direction and the
            common directions.
        common_coupling_length: How many leading elements of each of those rows are in use.
        slope_ranges: For each hyperparameter, the start and end of the blocks' directions in which
            it has slopes. A population's hyperparameter affects only its own block.
        ridge: The matrix that projects the shift from the mode onto a few coordinates along a
            curved ridge. See `bending`.
        bends: For each pair of those coordinates, the vector that their product adds to the shift.
    """

    order: np.ndarray
    centre: np.ndarray
    hyper_root: np.ndarray
    common_root: np.ndarray
    block_roots: np.ndarray
    cross: np.ndarray
    mean_slopes: np.ndarray
    governors: np.ndarray
    prior_share: np.ndarray
    prior_gradient: np.ndarray
    coupling: np.ndarray
    coupling_length: np.ndarray
    common_coupling: np.ndarray
    common_coupling_length: np.ndarray
    slope_ranges: np.ndarray
    ridge: np.ndarray = np.empty((0, 0))
    bends: np.ndarray = np.empty((0, 0))

    @classmethod
    def linear(cls, centre: np.ndarray, root: np.ndarray) -> "Transport":
        """Return the map `centre + root @ z`, which treats all coordinates as hyperparameters."""
        size = len(centre)
        return cls(
            order=np.arange(size),
            centre=centre,
            hyper_root=root,
            common_root=np.empty((0, 0)),
            block_roots=np.empty((0, 0, 0)),
            cross=np.empty((0, 0)),
            mean_slopes=np.empty((size, 0)),
            governors=np.empty((0, 0)),
            prior_share=np.empty(0),
            prior_gradient=np.empty((0, 0)),
            coupling=np.empty((0, 0, 0)),
            coupling_length=np.empty((0, 0)),
            common_coupling=np.empty((0, 0, 0)),
            common_coupling_length=np.empty((0, 0)),
            slope_ranges=np.zeros((size, 2)),
        )


# The type of each field of a Transport. The map is exact whatever its matrices are, so the large
# ones are held in single precision, in which they fit the processor's cache.
_DTYPES = {
    "order": np.int64,
    "centre": np.float64,
    "hyper_root": np.float64,
    "common_root": np.float32,
    "block_roots": np.float32,
    "cross": np.float32,
    "mean_slopes": np.float32,
    "governors": np.int64,
    "prior_share": np.float64,
    "prior_gradient": np.float64,
    "coupling": np.float32,
    "coupling_length": np.int64,
    "common_coupling": np.float32,
    "common_coupling_length": np.int64,
    "slope_ranges": np.int64,
    "ridge": np.float64,
    "bends": np.float64,
}
_PACKED_LENGTH = 25


def _pack(transport: Transport, tape: np.ndarray) -> np.ndarray:
    """Return one integer array of sizes and addresses, which is all that nutpie's callback gets.

    It holds six sizes, the address of the packed tape, the address of each field of the transport,
    and the number of coordinates along the ridge.
    """
    sizes = [len(transport.order), len(transport.hyper_root), len(transport.common_root)]
    sizes += [*transport.block_roots.shape[:2], transport.governors.shape[1]]
    addresses = [array.ctypes.data for array in (tape, *transport)]
    return np.array([*sizes, *addresses, len(transport.ridge)], dtype=np.int64)


@compiled
def _unpack(packed: np.ndarray) -> Transport:
    """Return the transport that `_pack` described, as views of its original arrays."""
    total, hyper, common, blocks, size = packed[0], packed[1], packed[2], packed[3], packed[4]
    governors = packed[5]
    ridges = packed[24]
    latent = common + blocks * size
    return Transport(
        numba.carray(pointer(packed[7]), total, np.int64),
        numba.carray(pointer(packed[8]), total, np.float64),
        numba.carray(pointer(packed[9]), (hyper, hyper), np.float64),
        numba.carray(pointer(packed[10]), (common, common), np.float32),
        numba.carray(pointer(packed[11]), (blocks, size, size), np.float32),
        numba.carray(pointer(packed[12]), (blocks * size, common), np.float32),
        numba.carray(pointer(packed[13]), (hyper, latent), np.float32),
        numba.carray(pointer(packed[14]), (latent, governors), np.int64),
        numba.carray(pointer(packed[15]), latent, np.float64),
        numba.carray(pointer(packed[16]), (latent, governors), np.float64),
        numba.carray(pointer(packed[17]), (latent, governors, max(common, size)), np.float32),
        numba.carray(pointer(packed[18]), (latent, governors), np.int64),
        numba.carray(pointer(packed[19]), (latent, governors, common), np.float32),
        numba.carray(pointer(packed[20]), (latent, governors), np.int64),
        numba.carray(pointer(packed[21]), (hyper, 2), np.int64),
        numba.carray(pointer(packed[22]), (ridges, total), np.float64),
        numba.carray(pointer(packed[23]), (ridges * (ridges + 1) // 2, total), np.float64),
    )


# Explicit loops vectorise, compile quickly, and start no BLAS threads to compete with the chains.
@compiled
def _add_product(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray, factor: float) -> None:
    """Add `factor * matrix @ vector` to `out`, using the leading elements of both vectors."""
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        out[i] += factor * total


@compiled
def _add_transposed(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray, factor: float) -> None:
    """Add `factor * matrix.T @ vector` to `out`, using the leading elements of both vectors."""
    for i in range(matrix.shape[0]):
        weight = factor * vector[i]
        for j in range(matrix.shape[1]):
            out[j] += matrix[i, j] * weight


@compiled
def _start_and_root(t: Transport, part: int) -> tuple[int, np.ndarray]:
    """Return a part's first direction and its whitening matrix. Part 0 is the common one."""
    if part == 0:
        return 0, t.common_root
    return len(t.common_root) + (part - 1) * t.block_roots.shape[1], t.block_roots[part - 1]


@compiled
def _bend(t: Transport, shift: np.ndarray) -> np.ndarray:
    """Add the quadratic correction to `shift`, and return its coordinates along the ridge."""
    along = np.zeros(len(t.ridge))
    products = np.empty(len(t.bends))
    _add_product(t.ridge, shift, along, 1.0)
    for i in range(len(along)):
        for j in range(i + 1):
            products[i * (i + 1) // 2 + j] = along[i] * along[j]
    _add_transposed(t.bends, products, shift, 1.0)
    return along


@compiled
def _unbend(t: Transport, along: np.ndarray, gradient: np.ndarray) -> None:
    """Apply the chain rule through `_bend` to a gradient, in place."""
    by_products = np.zeros(len(t.bends))
    by_along = np.zeros(len(along))
    _add_product(t.bends, gradient, by_products, 1.0)
    for i in range(len(along)):
        for j in range(i + 1):
            by_along[i] += by_products[i * (i + 1) // 2 + j] * along[j]
            by_along[j] += by_products[i * (i + 1) // 2 + j] * along[i]
    _add_transposed(t.ridge, by_along, gradient, 1.0)


@compiled
def _forward(t: Transport, z: np.ndarray, point: np.ndarray) -> tuple:
    """Map `z` to the density's coordinates in `point`, and return the intermediate values."""
    hyper, latent = t.mean_slopes.shape
    shift = np.zeros(len(z))  # The point less the mode, in the order of z.
    _add_product(t.hyper_root, z, shift, 1.0)
    phi = np.empty(hyper)
    for j in range(hyper):
        phi[j] = np.expm1(-2 * max(shift[j], -300.0))

    mean = np.zeros(latent)
    for j in range(hyper):
        for start, stop in ((0, len(t.common_root)), (t.slope_ranges[j, 0], t.slope_ranges[j, 1])):
            slopes = t.mean_slopes[j, start:stop]
            means = mean[start:stop]
            for i in range(len(slopes)):
                means[i] += slopes[i] * shift[j]

    y = np.empty(latent)
    precision = np.empty(latent)
    conditional_gradient = np.empty(t.prior_gradient.shape)
    for part in range(1 + len(t.block_roots)):
        start, root = _start_and_root(t, part)
        y_of_part = y[start:]
        if part == 1:
            _add_product(t.cross, y, mean[start:], -1.0)
        for i in range(start, start + len(root)):
            phi_i = phi[t.governors[i, 0]]
            for q in range(t.governors.shape[1]):
                total = t.prior_gradient[i, q]
                for j in range(t.coupling_length[i, q]):
                    total -= t.coupling[i, q, j] * y_of_part[j]
                for j in range(t.common_coupling_length[i, q]):
                    total -= t.common_coupling[i, q, j] * y[j]
                conditional_gradient[i, q] = total
                weight = (1 + phi_i) * shift[t.governors[i, q]] if q else phi_i
                mean[i] += total * weight
            precision[i] = 1 + t.prior_share[i] * phi_i
            mean[i] /= precision[i]
            y[i] = mean[i] + z[hyper + i] / np.sqrt(precision[i])
        _add_product(root, y_of_part, shift[hyper + start :], 1.0)

    along = _bend(t, shift)
    for i in range(len(z)):
        point[t.order[i]] = t.centre[i] + shift[i]
    return shift, phi, precision, mean, conditional_gradient, along


@compiled
def _logp(packed: np.ndarray, z: np.ndarray, gradient: np.ndarray) -> float:
    """Return the log density of `z`, with the log Jacobian, and write its gradient to `gradient`.

    The gradient is the chain rule through `_forward` in reverse order. A name `by_x` holds the
    derivative of the result with respect to x.
    """
    t = _unpack(packed)
    hyper, latent = t.mean_slopes.shape
    # This array first holds the point. Reusing it keeps Numba from freeing it during the call,
    # which is given only its address.
    by_shift = np.empty(len(z))
    out = np.empty(len(z) + 1)
    shift, phi, precision, mean, conditional_gradient, along = _forward(t, z, by_shift)
    call_packed(packed[6], by_shift.ctypes.data, out.ctypes.data)
    logp = out[0]
    for i in range(len(z)):
        by_shift[i] = out[1 + t.order[i]]
        gradient[i] = by_shift[i]
    _unbend(t, along, by_shift)

    by_y = np.zeros(latent)
    by_numerator = np.empty(latent)  # The numerator of the conditional mean.
    for part in range(len(t.block_roots), -1, -1):
        start, root = _start_and_root(t, part)
        by_y_of_part = by_y[start:]
        _add_transposed(root, by_shift[hyper + start :], by_y_of_part, 1.0)
        if part == 0:
            _add_transposed(t.cross, by_numerator[len(root) :], by_y, -1.0)
        for i in range(start + len(root) - 1, start - 1, -1):
            scale = t.governors[i, 0]
            sd = 1 / np.sqrt(precision[i])
            logp += np.log(sd)
            gradient[hyper + i] = by_y[i] * sd
            by_numerator[i] = by_y[i] / precision[i]
            by_precision = -by_numerator[i] * (mean[i] + z[hyper + i] * sd / 2) - sd**2 / 2
            by_phi = t.prior_share[i] * by_precision
            for q in range(t.governors.shape[1]):
                by_weight = by_numerator[i] * conditional_gradient[i, q]
                dh = shift[t.governors[i, q]]
                by_phi += by_weight * (dh if q else 1)
                by_shift[t.governors[i, q]] += by_weight * (1 + phi[scale]) if q else 0
                by_total = by_numerator[i] * ((1 + phi[scale]) * dh if q else phi[scale])
                for j in range(t.coupling_length[i, q]):
                    by_y_of_part[j] -= t.coupling[i, q, j] * by_total
                for j in range(t.common_coupling_length[i, q]):
                    by_y[j] -= t.common_coupling[i, q, j] * by_total
            by_shift[scale] -= 2 * (1 + phi[scale]) * by_phi

    for j in range(hyper):
        for start, stop in ((0, len(t.common_root)), (t.slope_ranges[j, 0], t.slope_ranges[j, 1])):
            slopes = t.mean_slopes[j, start:stop]
            by_numerators = by_numerator[start:stop]
            total = 0.0
            for i in range(len(slopes)):
                total += slopes[i] * by_numerators[i]
            by_shift[j] += total
    gradient[:hyper].fill(0)
    _add_transposed(t.hyper_root, by_shift, gradient, 1.0)
    return logp


@compiled
def _points(packed: np.ndarray, standard: np.ndarray, out: np.ndarray) -> None:
    transport = _unpack(packed)
    for row in range(len(standard)):
        _forward(transport, standard[row], out[row])


class StandardisedDensity:
    """A density in the coordinates z of a transport, in which it is nearly standard normal.

    Calling it at z returns the log density, with the log Jacobian, and its gradient.
    """

    def __init__(self, tape: Tape, transport: Transport) -> None:
        # Compiled code holds only the addresses of these arrays, so they must be kept alive here.
        self._tape = tape
        self._packed_tape = pack(tape, len(transport.order))
        self.transport = Transport(*map(np.ascontiguousarray, transport, _DTYPES.values()))
        self.packed = _pack(self.transport, self._packed_tape)
        self.size = len(transport.order)

    def replace(self, **fields: np.ndarray) -> "StandardisedDensity":
        """Return a copy with the named fields of the transport replaced."""
        return StandardisedDensity(self._tape, self.transport._replace(**fields))

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.zeros(self.size)
        return _logp(self.packed, np.ascontiguousarray(z), gradient), gradient

    def points(self, z: np.ndarray) -> np.ndarray:
        """Map points z (..., coordinate) to the original density's coordinates."""
        rows = np.array(z).reshape(-1, self.size)
        out = np.empty_like(rows)
        _points(self.packed, rows, out)
        return out.reshape(z.shape)


@compiled(
    signature="int64(uint64, CPointer(float64), CPointer(float64), CPointer(float64), voidptr)"
)
def logp_callback(size: int, z: Any, gradient: Any, logp: Any, packed: Any) -> int:
    """Write the log density and its gradient for nutpie. A result of 1 marks a divergence."""
    gradient_array = numba.carray(gradient, size)
    packed_array = numba.carray(packed, _PACKED_LENGTH, np.int64)
    logp[0] = _logp(packed_array, numba.carray(z, size), gradient_array)
    return 0 if np.isfinite(logp[0]) and np.isfinite(gradient_array.sum()) else 1


@compiled(signature="int64(uint64, uint64, CPointer(float64), CPointer(float64), voidptr)")
def store_callback(size: int, stored: int, z: Any, out: Any, packed: Any) -> int:
    """Copy the standard coordinates to `out`, which is what nutpie stores of a draw."""
    for i in range(size):
        out[i] = z[i]
    return 0
