"""Shock years in a model whose terms are all Gaussian."""

from dataclasses import dataclass

import numpy as np

from bayesmort.priors import splines
from bayesmort.priors.prior import Hyperparameters
from bayesmort.terms.gaussian import Cells, Labels, StaticTerm

_SPREAD = splines.AgeCovariance({15: 0.7}, constant=0.7, profile=0.4)


@dataclass(frozen=True)
class ShockYears(StaticTerm):
    """A spline over age in each shock year. Its prior is so wide that the trend ignores them."""

    name: str = "shock"
    years: tuple[int, ...] = ()

    def labels(self, cells: Cells) -> Labels:
        return {"shock_year": np.array(self.years), "age": cells.ages}

    def design(self, cells: Cells) -> np.ndarray:
        shocked = np.equal.outer(cells.years, self.years)
        each = np.eye(len(cells.ages))[:, None, None] * shocked[..., None]
        return each.reshape(*each.shape[:2], -1)

    def basis(self, cells: Cells) -> np.ndarray:
        return np.kron(np.eye(len(self.years)), _basis(cells))

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        one = _SPREAD.among(cells.ages, _basis(cells))
        return np.kron(np.eye(len(self.years)), one)


def _basis(cells: Cells) -> np.ndarray:
    return splines.spline_basis(cells.ages, plateau=splines.PLATEAU)
