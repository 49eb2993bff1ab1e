"""The static terms that only a cause's log share has."""

from dataclasses import dataclass

import numpy as np

from bayesmort.priors import splines
from bayesmort.priors.prior import Hyperparameters
from bayesmort.priors.splines import AgeCovariance
from bayesmort.terms.gaussian import Cells, Labels, StaticTerm

_OVER_AGE = AgeCovariance({0.01: 0.03, 6: 0.4, 25: 2}, constant=1)
# Infants die of causes of their own, so their share says little about that of older children.
_INFANT_SPREAD = 3.0
_ELASTICITY = AgeCovariance({30: 1}, constant=0.8, profile=0.2)
_ELASTICITY_KNOTS = (25, 55)
# A new classification may create a cause, or abolish one.
_JUMP = AgeCovariance({6: 0.1, 25: 0.5}, constant=4)


@dataclass(frozen=True)
class SharePattern(StaticTerm):
    """A cause's log share by age, which is smooth but may take any shape.

    Attributes:
        level: The prior's mean at every age.
    """

    name: str = "a"
    level: float = 0.0

    def labels(self, cells: Cells) -> Labels:
        return {"age": cells.ages}

    def design(self, cells: Cells) -> np.ndarray:
        return np.eye(len(cells.ages))[:, None]

    def mean(self, cells: Cells) -> float:
        return self.level

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return _OVER_AGE.smooth(cells.ages) + np.diag(_INFANT_SPREAD**2 * (cells.ages == 0))


@dataclass(frozen=True)
class Elasticity(StaticTerm):
    """How a cause's share follows all-cause mortality: `elasticity[x] * log_total[x, t]`.

    It is near -1 for a cause whose rates stay as they are in a crisis or a bad winter.

    Attributes:
        log_total: The log of all-cause mortality relative to its average, by age and then year.
    """

    name: str = "elasticity"
    log_total: tuple[tuple[float, ...], ...] = ()

    def labels(self, cells: Cells) -> Labels:
        return {"age": cells.ages}

    def design(self, cells: Cells) -> np.ndarray:
        return np.eye(len(cells.ages))[:, None] * np.array(self.log_total)[..., None]

    def basis(self, cells: Cells) -> np.ndarray:
        return splines.spline_basis(cells.ages, _ELASTICITY_KNOTS)

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return _ELASTICITY.among(cells.ages, self.basis(cells))


@dataclass(frozen=True)
class Reclassification(StaticTerm):
    """How much higher a cause's log share was before each change of classification, by age.

    The term is zero from the last change on, so a forecast is in the latest classification.

    Attributes:
        years: The first year of each new classification.
    """

    name: str = "reclassification"
    years: tuple[int, ...] = ()

    def labels(self, cells: Cells) -> Labels:
        return {"reclassified": np.array(self.years), "age": cells.ages}

    def design(self, cells: Cells) -> np.ndarray:
        return cells.design_by_age(np.less.outer(cells.years, self.years))

    def basis(self, cells: Cells) -> np.ndarray:
        return np.kron(np.eye(len(self.years)), splines.spline_basis(cells.ages))

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        over_age = _JUMP.among(cells.ages, splines.spline_basis(cells.ages))
        return np.kron(np.eye(len(self.years)), over_age)
