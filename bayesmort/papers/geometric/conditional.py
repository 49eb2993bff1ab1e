"""The normal posterior of the heights and the field, given the shapes and the hyperparameters.

The counts enter as normal pseudo-data, and the Box-Cox transform is replaced by its tangent in each
cell. The trend's departure from one fitted surface passes through that tangent too. Otherwise a
constant could move from the trend to the field, and fit the pattern of the tangents at no cost.

It uses the Laplace engine's banded Cholesky factor directly. `Marginal` takes one design and
factorises the field for it, whereas here one factor serves the trends of many shapes.

Surfaces have the shape (..., age, year).
"""

from typing import NamedTuple

import numpy as np

from bayesmort.inference.laplace.cholesky.banded import States
from bayesmort.inference.laplace.hyperparameters.coordinates import Values
from bayesmort.papers.geometric import box_cox
from bayesmort.papers.geometric.priors import FIELD, TrendPrior
from bayesmort.papers.geometric.target import PseudoData, Units
from bayesmort.terms.gaussian import Cells


class Linearised(NamedTuple):
    """The pseudo-data, and the point at which the Box-Cox transform is linearised.

    The tangents touch the transform at the residuals of the differences `data.at` from `trend`.
    """

    cells: Cells
    units: Units
    data: PseudoData
    trend: np.ndarray


class Draws(NamedTuple):
    """Draws of the heights, the trends and the differences. The differences omit the nugget."""

    heights: np.ndarray
    trends: np.ndarray
    differences: np.ndarray


class Conditional:
    """The linear model difference = intercept + slope (trend / residual_size + field + nugget).

    Methods take a trend as its `columns`: the surface of each height, of shape (..., height, cell).
    """

    def __init__(self, linearised: Linearised, values: Values) -> None:
        cells, units, self._data, trend = linearised
        transform = units.residuals(self._data.at, trend), values["box_cox"], units.box_cox_shift
        self._residual_size = np.broadcast_to(units.residual_size, trend.shape)
        self._slope = units.age_scale * self._residual_size * np.exp(-box_cox.log_slope(*transform))
        at_tangent = trend / self._residual_size + box_cox.forward(*transform)
        self._intercept = self._data.at - self._slope * at_tangent
        self._nugget_variance = (self._slope * values["residual_nugget"]) ** 2
        # Sampling noise is this share of a pseudo-datum's variance, and the nugget is the rest.
        self._noise_share = 1 / (1 + self._data.precision * self._nugget_variance)
        self._weight = self._data.precision * self._noise_share * self._slope**2
        self._states = States(FIELD.process(cells, FIELD.given(values)), self._weight.T)

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """Return G such that the heights' log-likelihood is -v G v / 2 + c, with v = (h, -1)."""
        return self._eliminated(columns)[0]

    def log_evidence(self, columns: np.ndarray, prior: TrendPrior) -> np.ndarray:
        """Return each trend's log-likelihood up to a constant, with its heights integrated out."""
        gram = self.gram(columns)
        whitener, white = _heights(gram, prior)
        volume = np.log(whitener.diagonal(axis1=-2, axis2=-1)).sum(-1)
        volume += self._states.log_shrinkage + np.log(self._noise_share).sum() / 2
        return volume + ((white**2).sum((-2, -1)) - gram[..., -1, -1]) / 2

    def draw(self, columns: np.ndarray, prior: TrendPrior, rng: np.random.Generator) -> Draws:
        """Return one posterior draw for each of the trends (draw, height, cell)."""
        gram, whitened = self._eliminated(columns)
        whitener, white = _heights(gram, prior)
        heights = (whitener.mT @ (white + rng.standard_normal(white.shape))).mT
        shape = len(columns), *self._weight.shape
        white_mean = (whitened[:, -1:] - heights @ whitened[:, :-1]).reshape(shape)
        fields = self._states.backward((white_mean + rng.standard_normal(shape)).T).T
        trends = (heights @ columns).reshape(shape)
        return Draws(heights[:, 0], trends, self._difference(trends, fields))

    def moments(self, differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's mean and variance with the nugget, from draws that omit it."""
        share = self._noise_share
        mean = share * differences.mean(0) + (1 - share) * self._data.values
        return mean, share**2 * differences.var(0) + share * self._nugget_variance

    def left_out(self, trends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each difference's leave-one-out mean and standard deviation, for each trend."""
        states = self._states
        weight = self._weight
        gradient = weight * (self._data.values - self._difference(trends, 0)) / self._slope
        mean = states.backward(states.forward(gradient.T)).T
        variance = states.variances().T
        # Divide each cell's own likelihood out of its posterior.
        kept = 1 - weight * variance
        field = (mean - variance * gradient) / kept
        return self._difference(trends, field), self._slope * np.sqrt(variance / kept)

    def _difference(self, trends: np.ndarray, fields: np.ndarray | int) -> np.ndarray:
        return self._intercept + self._slope * (trends / self._residual_size + fields)

    def _eliminated(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Integrate the field out of the columns and the data.

        Return their Gram matrix, and their gradients for the field divided by its Cholesky factor.
        """
        scaled = np.empty((*columns.shape[:-2], columns.shape[-2] + 1, columns.shape[-1]))
        scaled[..., :-1, :] = columns / self._residual_size.ravel()
        scaled[..., -1, :] = ((self._data.values - self._intercept) / self._slope).ravel()
        gradient = scaled * self._weight.ravel()
        whitened = self._states.forward(gradient.reshape(-1, *self._weight.shape).T).T.reshape(
            gradient.shape
        )
        return gradient @ scaled.mT - whitened @ whitened.mT, whitened


def _heights(gram: np.ndarray, prior: TrendPrior) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse Cholesky factor of the heights' precision, and their whitened mean."""
    whitener = np.linalg.inv(np.linalg.cholesky(gram[..., :-1, :-1] + np.diag(prior.precision)))
    return whitener, whitener @ (gram[..., :-1, -1:] + (prior.precision * prior.mean)[:, None])
