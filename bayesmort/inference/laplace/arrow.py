"""The posterior of states and coefficients, given normal pseudo-data.

The data fall into parts, which are independent given some common coefficients, so the precision
matrix has the shape of an arrow. Each part's states are eliminated, then its own coefficients, and
last the common ones. The cost is linear in the number of parts.

A latent vector holds each part's states and own coefficients in turn, and then the common ones.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmort import threads
from bayesmort.inference.laplace.banded import Independent, States, flattened
from bayesmort.priors.dynamics.autoregression import Autoregression, inverse_cholesky

_AT_ONCE = 250_000


class Curvature(NamedTuple):
    """What data add to the precision: of each period's state, between it and the slopes, and of
    those.
    """

    states: np.ndarray
    cross: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class Design:
    """A part's predictor in period t is `observation @ state[t] + regressors[t] @ slopes`.

    Surfaces are (period, cell, column).

    Attributes:
        observation: (cell, element), or (period, cell, element) if it changes over time.
        regressors: Cells, period by period, by slopes: sparse or dense.
        mixing: The slopes as sums of coefficients; sparse. Where a common term and a departure from
            it have one slope, the costly products have fewer columns.
        common: Which of the common coefficients the last ones are.
    """

    observation: np.ndarray
    regressors: Any
    mixing: Any
    common: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def width(self) -> int:
        """The number of cells in a period."""
        return self.observation.shape[-2]

    @property
    def periods(self) -> int:
        return self.regressors.shape[0] // self.width

    def combined(self, weights: np.ndarray) -> "Design":
        """Return the design of weighted sums of each period's cells: (period, sum, cell)."""
        each_period = sparse.block_diag([sparse.csr_array(one) for one in weights], "csr")
        regressors = each_period @ self.regressors
        dense = regressors.toarray() if sparse.issparse(regressors) else regressors
        return replace(self, observation=weights @ self.observation, regressors=dense)

    def predictor(self, states: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        moving = self.observation @ states
        return moving + (self.regressors @ (self.mixing @ coefficients)).reshape(moving.shape)

    def curvature(self, weight: np.ndarray) -> Curvature:
        observation, weighted = self.observation, self.regressors * weight.reshape(-1, 1)
        square = self.regressors.T @ weighted
        if sparse.issparse(weighted):
            matrix, cells = self._by_period[0].copy(), self._by_period[1]
            matrix.data *= weight.ravel()[cells]
            shape = len(weight), weighted.shape[1], observation.shape[1]
            cross, square = (matrix @ observation).reshape(shape).mT, square.toarray()
        else:
            cross = observation.mT @ weighted.reshape(*weight.shape, -1)
        return Curvature(observation.mT * weight[:, None] @ observation, cross, square)

    def variances(self, first: int, covariances: Curvature) -> np.ndarray:
        """Of each cell's predictor in a few periods from `first`, given their covariances."""
        (states, cross, square), width = covariances, self.width
        regressors = self.regressors[first * width : (first + len(states)) * width]
        observation = self.observation
        if observation.ndim == 3:
            observation = observation[first : first + len(states)]
        moving = (observation @ states * observation).sum(-1)
        against = 2 * flattened(observation @ cross) + regressors @ square
        return moving + (regressors * against).sum(1).reshape(moving.shape)

    @cached_property
    def _by_period(self) -> tuple[Any, np.ndarray]:
        """Sparse regressors as (period and coefficient) by cell, and each entry's place."""
        entries, width = sparse.coo_array(self.regressors), self.width
        period, cell = np.divmod(entries.row, width)
        count = entries.shape[1]
        rows, shape = period * count + entries.col, (self.periods * count, width)
        matrix = sparse.csr_array((entries.data, (rows, cell)), shape)
        return matrix, matrix.tocoo().row // max(count, 1) * width + matrix.indices


class Part:
    """One part, with its states and its own coefficients eliminated.

    Args:
        weight: The precision of each cell's pseudo-datum.
        precision: The prior's, of the own coefficients.

    Attributes:
        information: What the data say of all its coefficients, with the states integrated out.
        rest: The same of the common ones, with the own ones integrated out too.
        log_volume: The part's share of the evidence, other than the coefficients' normaliser.
    """

    def __init__(
        self,
        design: Design,
        weight: np.ndarray,
        process: Autoregression | Independent,
        precision: np.ndarray,
    ) -> None:
        curvature = design.curvature(weight)
        self.design, self.states = design, States(process, curvature.states)
        self._own, self._shape = len(precision), curvature.states.shape[:2]
        self._passed, own = flattened(self.states.forward(curvature.cross)), self._own
        self.information = _between(
            design.mixing.T, curvature.slopes - self._passed.T @ self._passed
        )
        self._whitener = inverse_cholesky(self.information[:own, :own] + precision)
        self._link = self._whitener @ self.information[:own, own:]
        self.rest = self.information[own:, own:] - self._link.T @ self._link
        self.log_volume = self.states.log_shrinkage + np.log(self._whitener.diagonal()).sum()
        self.size = len(self._passed) + own

    def forward(
        self, pull: np.ndarray, prior: np.ndarray | int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its whitened latent values, and the slope that is left for the common coefficients.

        `pull` is the log-likelihood's slope in each cell, and `prior` the log prior's in the own
        coefficients, where all latent values are zero.
        """
        states = flattened(self.states.forward(self.design.observation.mT @ pull))
        slope = self.design.regressors.T @ flattened(pull) - self._passed.T @ states
        slope = self.design.mixing.T @ slope
        own = self._whitener @ (slope[: self._own] + prior)
        return np.vstack([states, own]), slope[self._own :] - self._link.T @ own

    def backward(self, white: np.ndarray, common: np.ndarray) -> np.ndarray:
        states, own = np.split(white, [len(self._passed)])
        own = self._whitener.T @ (own - self._link @ common)
        states = states - self._passed @ (self.design.mixing @ np.vstack([own, common]))
        return np.vstack([flattened(self.states.backward(self._paths(states))), own])

    def predictor(self, design: Design, latent: np.ndarray, common: np.ndarray) -> np.ndarray:
        states, own = np.split(latent, [len(self._passed)])
        return design.predictor(self._paths(states), np.vstack([own, common]))

    def covariances(
        self, design: Design, common: np.ndarray, cores: int | None = 1
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Given the common coefficients' covariance: the states' band, the own coefficients'
        matrix, and each cell's variance.
        """
        gain = self._whitener.T @ self._link
        cross = -gain @ common
        own = self._whitener.T @ self._whitener - cross @ gain.T
        slopes = _between(self.design.mixing, np.block([[own, cross], [cross.T, common]]))
        # How the states' mean falls as the slopes rise.
        gains = self.states.backward(self._paths(self._passed))
        band = self.states.covariances()
        size = max(_AT_ONCE // max(design.width * len(slopes), 1), 1)

        def complete(first: int) -> np.ndarray:
            against = gains[first : first + size] @ slopes
            for (t, later), lag in product(enumerate(against, first), range(band.shape[1])):
                if lag <= t:
                    band[t - lag, lag] += later @ gains[t - lag].T
            covariances = Curvature(band[first : first + size, 0], -against, slopes)
            return design.variances(first, covariances)

        variances = threads.each("Variances", complete, range(0, len(band), size), cores)
        return band, own, np.concatenate(variances)

    def _paths(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(*self._shape, states.shape[-1])


class Posterior:
    """Of all parts. `precision` is the prior's, of the common coefficients.

    With `white = forward(pulls)`, the mean is `backward(white)`, a draw is
    `backward(white + noise)`, and the log evidence holds `log_volume + white @ white / 2`.
    """

    def __init__(self, parts: Sequence[Part], precision: np.ndarray) -> None:
        self.parts, precision = parts, precision.copy()
        for part in parts:
            precision[np.ix_(part.design.common, part.design.common)] += part.rest
        self._whitener = inverse_cholesky(precision)
        self._ends = np.cumsum([part.size for part in parts])
        self.log_volume = sum(part.log_volume for part in parts)
        self.log_volume += np.log(self._whitener.diagonal()).sum()

    def forward(self, pulls: Iterable[np.ndarray]) -> np.ndarray:
        each = [part.forward(pull) for part, pull in zip(self.parts, pulls, strict=True)]
        whites, rests = zip(*each, strict=True)
        slope = np.zeros((len(self._whitener), whites[0].shape[-1]))
        for part, rest in zip(self.parts, rests, strict=True):
            slope[part.design.common] += rest
        return np.vstack([*whites, self._whitener @ slope])

    def backward(self, white: np.ndarray) -> np.ndarray:
        *own, common = np.split(white, self._ends)
        common = self._whitener.T @ common
        pairs = zip(self.parts, own, strict=True)
        return np.vstack([*(p.backward(w, common[p.design.common]) for p, w in pairs), common])

    def predictors(self, designs: Sequence[Design], latent: np.ndarray) -> list[np.ndarray]:
        """Return each part's predictor under its design, for each column of latent values."""
        *of_parts, common = np.split(latent, self._ends)
        return [
            part.predictor(design, values, common[design.common])
            for part, design, values in zip(self.parts, designs, of_parts, strict=True)
        ]

    @cached_property
    def common_covariance(self) -> np.ndarray:
        return self._whitener.T @ self._whitener


def _between(outer: Any, symmetric: np.ndarray) -> np.ndarray:
    """outer @ symmetric @ outer.T, for a sparse `outer`."""
    return outer @ (outer @ symmetric).T
