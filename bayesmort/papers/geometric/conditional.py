"""The normal posterior of the heights and the field, given the shapes and the hyperparameters.

The counts are normal pseudo-data here, and the Box-Cox transform is its tangent in each cell. The
trend's departure from one fitted surface passes through that tangent too. Otherwise a level could
move from the trend to the field, and draw the tangents' own pattern for free.

Surfaces are (..., age, year).
"""

from typing import NamedTuple

import numpy as np

from bayesmort.inference.laplace.banded import States
from bayesmort.inference.laplace.hyperparameters import Values
from bayesmort.papers.geometric import box_cox
from bayesmort.papers.geometric.priors import FIELD, TrendPrior
from bayesmort.papers.geometric.target import PseudoData, Units
from bayesmort.terms.gaussian import Cells


class Linearised(NamedTuple):
    """The transform's tangents touch it at the residuals that `trend` leaves of `data.at`."""

    cells: Cells
    units: Units
    data: PseudoData
    trend: np.ndarray


class Draws(NamedTuple):
    """The differences are without the nugget."""

    heights: np.ndarray
    trends: np.ndarray
    differences: np.ndarray


class Conditional:
    """difference = intercept + slope (trend / residual_size + field + nugget).

    A trend is given by its `columns`: each height's surface, (..., height, cell).
    """

    def __init__(self, linearised: Linearised, values: Values) -> None:
        cells, units, self._data, trend = linearised
        transform = units.residuals(self._data.at, trend), values["box_cox"], units.box_cox_shift
        self._size = np.broadcast_to(units.residual_size, trend.shape)
        self._slope = units.age_scale * self._size * np.exp(-box_cox.log_slope(*transform))
        touched = trend / self._size + box_cox.forward(*transform)
        self._intercept = self._data.at - self._slope * touched
        self._nugget_variance = (self._slope * values["residual_nugget"]) ** 2
        # The share of the sampling noise in a pseudo-datum's variance about the field.
        self._noise_share = 1 / (1 + self._data.precision * self._nugget_variance)
        self._weight = self._data.precision * self._noise_share * self._slope**2
        self._states = States(FIELD.process(cells, FIELD.given(values)), self._weight.T)

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """The log-likelihood of heights h is -v @ gram @ v / 2 and a constant, at v = (h, -1)."""
        return self._eliminated(columns)[0]

    def log_evidence(self, columns: np.ndarray, prior: TrendPrior) -> np.ndarray:
        """With the heights integrated out too, and up to a constant."""
        gram = self.gram(columns)
        whitener, white = _heights(gram, prior)
        volume = np.log(whitener.diagonal(axis1=-2, axis2=-1)).sum(-1)
        volume += self._states.log_shrinkage + np.log(self._noise_share).sum() / 2
        return volume + ((white**2).sum((-2, -1)) - gram[..., -1, -1]) / 2

    def draw(self, columns: np.ndarray, prior: TrendPrior, rng: np.random.Generator) -> Draws:
        """One for each trend (draw, height, cell)."""
        gram, passed = self._eliminated(columns)
        whitener, white = _heights(gram, prior)
        heights = (whitener.mT @ (white + rng.standard_normal(white.shape))).mT
        shape = len(columns), *self._weight.shape
        left = (passed[:, -1:] - heights @ passed[:, :-1]).reshape(shape)
        fields = self._states.backward((left + rng.standard_normal(shape)).T).T
        trends = (heights @ columns).reshape(shape)
        return Draws(heights[:, 0], trends, self._difference(trends, fields))

    def moments(self, differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's mean and variance with its nugget, from draws without."""
        share = self._noise_share
        mean = share * differences.mean(0) + (1 - share) * self._data.values
        return mean, share**2 * differences.var(0) + share * self._nugget_variance

    def left_out(self, trends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each difference's mean and standard deviation, given the other cells and each trend."""
        states, weight = self._states, self._weight
        pull = weight * (self._data.values - self._difference(trends, 0)) / self._slope
        mean, variance = states.backward(states.forward(pull.T)).T, states.variances().T
        # Divide each cell's own likelihood out of its posterior.
        kept = 1 - weight * variance
        field = (mean - variance * pull) / kept
        return self._difference(trends, field), self._slope * np.sqrt(variance / kept)

    def _difference(self, trends: np.ndarray, fields: np.ndarray | int) -> np.ndarray:
        return self._intercept + self._slope * (trends / self._size + fields)

    def _eliminated(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gram matrix, and what the columns and the data pass on to the whitened field."""
        scaled = np.empty((*columns.shape[:-2], columns.shape[-2] + 1, columns.shape[-1]))
        scaled[..., :-1, :] = columns / self._size.ravel()
        scaled[..., -1, :] = ((self._data.values - self._intercept) / self._slope).ravel()
        pull = scaled * self._weight.ravel()
        passed = self._states.forward(pull.reshape(-1, *self._weight.shape).T).T.reshape(pull.shape)
        return pull @ scaled.mT - passed @ passed.mT, passed


def _heights(gram: np.ndarray, prior: TrendPrior) -> tuple[np.ndarray, np.ndarray]:
    """The inverse Cholesky factor of their precision, and their mean, whitened."""
    whitener = np.linalg.inv(np.linalg.cholesky(gram[..., :-1, :-1] + np.diag(prior.precision)))
    return whitener, whitener @ (gram[..., :-1, -1:] + (prior.precision * prior.mean)[:, None])
