"""The Cholesky factorisation of a posterior precision that has the shape of an arrow.

Groups of populations are independent given some common coefficients. So P = Q + Aᵀ W A, where W
holds the pseudo-data's weights, has a diagonal block for each group and a dense border. Block
elimination takes out each group's states, then its local coefficients, and last the common ones.
The cost is linear in the number of groups.

With P = L Lᵀ, and b the log-likelihood's gradient in the latent values at zero:

    whitened mean   z = L⁻¹ b               (`forward`)
    mean            L⁻ᵀ z                   (`backward`)
    a draw          L⁻ᵀ (z + standard normal noise)

A latent vector holds each group's states and local coefficients in turn, and then the common
coefficients. Several vectors are (latent value, column). A group's surface, which has a value for
each of its cells, is (period, cell, column).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmort import threads
from bayesmort.inference.laplace.cholesky.banded import IndependentProcesses, States, flattened
from bayesmort.priors.dynamics.autoregression import inverse_cholesky

# Variances are computed for a few periods at a time, in arrays of about this many numbers.
_CHUNK_SIZE = 250_000
# Regressors are stored densely if at least this share of them is not zero.
_DENSE_SHARE = 0.2
# The border is multiplied in this many runs of periods, each as wide as its last one.
_PANELS = 8


class BorderedMatrix(NamedTuple):
    """The blocks of a symmetric matrix over states and slopes that involve one period at most.

    Attributes:
        states: The diagonal blocks, (period, element, element).
        cross: The border, (period, element, slope).
        slopes: The corner, (slope, slope).
    """

    states: np.ndarray
    cross: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class Design:
    """One group's predictor in period t, Z s[t] + X[t] M β, from its states s and coefficients β.

    β holds the group's local coefficients, and then the common ones that it uses. M β are the
    regression's slopes. A common term and a departure from it share one slope, which saves columns
    in the costly products.

    Attributes:
        observation: Z, (cell, element), or (period, cell, element) if it changes.
        regressors: X, (period * cell, slope), sparse or dense.
        mixing: M, (slope, coefficient), sparse.
        entered: For each period, how many slopes have entered a cell so far. They come first, so
            the products can leave out the others, such as the effects of cohorts yet to be born.
        common: The positions, among all common coefficients, of those in β.
    """

    observation: np.ndarray
    regressors: Any
    mixing: Any
    entered: np.ndarray
    common: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def width(self) -> int:
        """The number of cells in a period."""
        return self.observation.shape[-2]

    @property
    def periods(self) -> int:
        return self.regressors.shape[0] // self.width

    def combined(self, weights: sparse.csr_array) -> "Design":
        """Return the design of sums of cells, with weights (period * sum, period * cell)."""
        by_period = np.tile(self.observation, (self.periods, 1))
        shape = self.periods, weights.shape[0] // self.periods, self.observation.shape[1]
        regressors = dense_if_full(weights @ self.regressors)
        return replace(
            self, observation=(weights @ by_period).reshape(shape), regressors=regressors
        )

    def predictor(self, states: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the surface of states (period, element, column) and of β (coefficient, column)."""
        dynamic = self.observation @ states
        return dynamic + (self.regressors @ (self.mixing @ coefficients)).reshape(dynamic.shape)

    def information(self, weight: np.ndarray) -> BorderedMatrix:
        """Return Zᵀ W Z, Zᵀ W X and Xᵀ W X, for weights W of the shape (period, cell)."""
        observation = self.observation
        weighted = self.regressors * weight.reshape(-1, 1)
        corner = self.regressors.T @ weighted
        if sparse.issparse(weighted):
            shape = len(weight), weighted.shape[1], observation.shape[-1]
            by_cell = flattened(weight[..., None] * observation)
            cross = (self._transposed_by_period @ by_cell).reshape(shape).mT
            corner = corner.toarray()
        else:
            cross = observation.mT @ weighted.reshape(*weight.shape, -1)
        return BorderedMatrix(observation.mT * weight[:, None] @ observation, cross, corner)

    def variances(self, periods: slice, covariance: BorderedMatrix) -> np.ndarray:
        """Return the predictor's variances (period, cell) in the periods of this covariance."""
        regressors = self.regressors[periods.start * self.width : periods.stop * self.width]
        observation = self.observation[periods] if self.observation.ndim == 3 else self.observation
        dynamic = (observation @ covariance.states * observation).sum(-1)
        if not sparse.issparse(regressors):
            products = (
                2 * flattened(observation @ covariance.cross) + regressors @ covariance.slopes
            )
            return dynamic + (regressors * products).sum(1).reshape(dynamic.shape)
        with_states = _by_period(regressors, self.width) @ flattened(covariance.cross.mT)
        between = (with_states.reshape(*dynamic.shape, -1) * observation).sum(-1)
        static = _quadratic_forms(regressors, covariance.slopes).reshape(dynamic.shape)
        return dynamic + 2 * between + static

    @cached_property
    def _transposed_by_period(self) -> sparse.csr_array:
        """The block-diagonal matrix of the sparse X[t]ᵀ, (period * slope, period * cell)."""
        return _by_period(self.regressors, self.width).T.tocsr()


def _by_period(regressors: sparse.csr_array, width: int) -> sparse.csr_array:
    """Return the block-diagonal matrix of the periods' X[t], (period * cell, period * slope)."""
    cells, slopes = regressors.shape
    periods = np.repeat(np.arange(cells) // width, np.diff(regressors.indptr))
    columns = periods * slopes + regressors.indices
    shape = cells, cells // width * slopes
    return sparse.csr_array((regressors.data, columns, regressors.indptr), shape)


def _quadratic_forms(rows: sparse.csr_array, matrix: np.ndarray) -> np.ndarray:
    """Return the diagonal of rows @ matrix @ rows.T, from each row's pairs of entries alone."""
    forms = np.zeros(rows.shape[0])
    counts = np.diff(rows.indptr)
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        entries = rows.indptr[alike, None] + np.arange(count)
        columns, values = rows.indices[entries], rows.data[entries]
        pairs = matrix[columns[:, :, None], columns[:, None]]
        forms[alike] = (values[:, None] @ pairs @ values[:, :, None]).ravel()
    return forms


def dense_if_full(matrix: Any) -> Any:
    """Return a sparse matrix as an array if that makes products with it faster."""
    is_full = sparse.issparse(matrix) and matrix.nnz >= _DENSE_SHARE * np.prod(matrix.shape)
    return matrix.toarray() if is_full else matrix


class GroupFactor:
    """One group's columns of L, from eliminating its states and then its local coefficients.

    Args:
        weight: The precision of each cell's pseudo-datum, (period, cell).
        process: The prior of the states.
        precision: The prior precision of the local coefficients.

    Attributes:
        common_information: The Schur complement, which the group adds to the precision of the
            common coefficients.
        log_determinant_term: The group's share of `ArrowFactor.log_determinant_term`.
        size: The number of its states and local coefficients.
    """

    def __init__(
        self,
        design: Design,
        weight: np.ndarray,
        process: IndependentProcesses,
        precision: np.ndarray,
    ) -> None:
        self.design = design
        data = design.information(weight)
        self.states = States(process, data.states)
        self._state_shape = data.states.shape[:2]
        # The block of Lᵀ between the states and the slopes.
        border = self.states.forward(data.cross, design.entered)
        self._state_border = flattened(border)
        information = _sandwich(design.mixing.T, data.slopes - _gram(border, design.entered))

        k = len(precision)
        # The inverse of L's diagonal block for the local coefficients.
        self._whitener = inverse_cholesky(information[:k, :k] + precision)
        # The block of Lᵀ between the local and the common coefficients.
        self._local_border = self._whitener @ information[:k, k:]
        self.common_information = information[k:, k:] - self._local_border.T @ self._local_border
        log_diagonal = np.log(self._whitener.diagonal()).sum()
        self.log_determinant_term = self.states.log_shrinkage + log_diagonal
        self.size = len(self._state_border) + k

    def forward(
        self, score: np.ndarray, prior_gradient: np.ndarray | int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the group's rows of z, and the gradient that is left for the common coefficients.

        Both arguments are gradients where all latent values are zero: `score` is the surface of the
        log-likelihood's, and `prior_gradient` is the log prior's in the local coefficients.
        """
        k = len(self._whitener)
        states = flattened(self.states.forward(self.design.observation.mT @ score))
        gradient = self.design.regressors.T @ flattened(score) - self._state_border.T @ states
        gradient = self.design.mixing.T @ gradient
        local = self._whitener @ (gradient[:k] + prior_gradient)
        return np.vstack([states, local]), gradient[k:] - self._local_border.T @ local

    def backward(self, whitened: np.ndarray, common: np.ndarray) -> np.ndarray:
        """Return the group's latent values, from its rows of z and its common coefficients."""
        states, local = np.split(whitened, [len(self._state_border)])
        local = self._whitener.T @ (local - self._local_border @ common)
        states = states - self._state_border @ (self.design.mixing @ np.vstack([local, common]))
        return np.vstack([flattened(self.states.backward(self._paths(states))), local])

    def predictor(self, design: Design, latent: np.ndarray, common: np.ndarray) -> np.ndarray:
        """Return a design's surface at the group's latent values and common coefficients."""
        states, local = np.split(latent, [len(self._state_border)])
        return design.predictor(self._paths(states), np.vstack([local, common]))

    def covariances(
        self, designs: Sequence[Design], common: np.ndarray, cores: int | None
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Return the group's posterior covariances, given that of its common coefficients.

        They are the band of the states' covariance, the local coefficients' covariance, and the
        variances (period, cell) of each design's predictor.
        """
        gain = self._whitener.T @ self._local_border
        cross = -gain @ common
        local = self._whitener.T @ self._whitener - cross @ gain.T
        slopes = _sandwich(self.design.mixing, np.block([[local, cross], [cross.T, common]]))
        # Given the slopes, the states have the covariance `band`, and their mean falls by
        # `gains @ slopes`. The law of total covariance then adds the slopes' share to the band.
        gains = self.states.backward(self._paths(self._state_border))
        band = self.states.covariances()
        length = max(_CHUNK_SIZE // max(designs[-1].width * len(slopes), 1), 1)

        def complete(first: int) -> list[np.ndarray]:
            periods = slice(first, first + length)
            products = gains[periods] @ slopes
            for (t, later), lag in product(enumerate(products, first), range(band.shape[1])):
                if lag <= t:
                    band[t - lag, lag] += later @ gains[t - lag].T
            covariance = BorderedMatrix(band[periods, 0], -products, slopes)
            return [design.variances(periods, covariance) for design in designs]

        variances = threads.each("Variances", complete, range(0, len(band), length), cores)
        return band, local, [np.concatenate(chunks) for chunks in zip(*variances, strict=True)]

    def _paths(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(*self._state_shape, states.shape[-1])


class ArrowFactor:
    """The whole factor L.

    Args:
        precision: The prior precision of the common coefficients.

    Attributes:
        log_determinant_term: (log |Q| - log |P|) / 2, where Q is the prior precision of the groups'
            states alone. The caller adds the coefficients' share of log |Q|.
    """

    def __init__(self, groups: Sequence[GroupFactor], precision: np.ndarray) -> None:
        self.groups = groups
        precision = precision.copy()
        for group in groups:
            precision[np.ix_(group.design.common, group.design.common)] += group.common_information
        self._whitener = inverse_cholesky(precision)
        self._ends = np.cumsum([group.size for group in groups])
        self.log_determinant_term = sum(group.log_determinant_term for group in groups)
        self.log_determinant_term += np.log(self._whitener.diagonal()).sum()

    def forward(self, scores: Iterable[np.ndarray]) -> np.ndarray:
        """Return z, from each group's surface of the log-likelihood's gradient."""
        solved = [group.forward(score) for group, score in zip(self.groups, scores, strict=True)]
        whitened, remainders = zip(*solved, strict=True)
        gradient = np.zeros((len(self._whitener), whitened[0].shape[-1]))
        for group, remainder in zip(self.groups, remainders, strict=True):
            gradient[group.design.common] += remainder
        return np.vstack([*whitened, self._whitener @ gradient])

    def backward(self, whitened: np.ndarray) -> np.ndarray:
        """Return the latent vectors L⁻ᵀ z."""
        *by_group, common = np.split(whitened, self._ends)
        common = self._whitener.T @ common
        latent = [
            group.backward(rows, common[group.design.common])
            for group, rows in zip(self.groups, by_group, strict=True)
        ]
        return np.vstack([*latent, common])

    def predictors(self, designs: Sequence[Design], latent: np.ndarray) -> list[np.ndarray]:
        """Return the surface of each group's design at the latent vectors."""
        *by_group, common = np.split(latent, self._ends)
        return [
            group.predictor(design, rows, common[design.common])
            for group, design, rows in zip(self.groups, designs, by_group, strict=True)
        ]

    @cached_property
    def common_covariance(self) -> np.ndarray:
        """The posterior covariance of the common coefficients."""
        return self._whitener.T @ self._whitener


def _gram(border: np.ndarray, entered: np.ndarray) -> np.ndarray:
    """Return Bᵀ B for a border (period, element, slope) that is zero until a slope has entered."""
    gram = np.zeros(2 * border.shape[-1:])
    for periods in np.array_split(np.arange(len(border)), min(len(border), _PANELS)):
        width = entered[periods[-1]]
        panel = flattened(border[periods[0] : periods[-1] + 1])[:, :width]
        gram[:width, :width] += panel.T @ panel
    return gram


def _sandwich(outer: Any, symmetric: np.ndarray) -> np.ndarray:
    """Return outer @ symmetric @ outer.T, for a sparse `outer`."""
    return outer @ (outer @ symmetric).T
