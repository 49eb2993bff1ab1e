"""A smooth age pattern, whose prior is centred on the usual pattern of human mortality."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayesmort.ages import human
from bayesmort.priors import splines
from bayesmort.priors.prior import Hyperparameters
from bayesmort.terms.age import Age
from bayesmort.terms.gaussian import Cells

_KNOTS = (5, 8, 11, 13, 15, 17, 19, 21, 24, *range(27, 95, 4))
# The standard deviation of each spline coefficient about a smooth curve, by age.
_ROUGHNESS = ((0, 0.03), (20, 0.02), (40, 0.005))


@dataclass(frozen=True)
class SmoothAge(Age):
    """The static age pattern `a[x]`, as a smooth curve over single ages up to 120.

    A model with this term describes single ages whatever the data's groups, and each group's deaths
    are a sum over its ages. The curve is the usual one for the sex and the era, plus a spline that
    follows the data where there are enough. Above 100 the spline fades.

    It becomes an `Age`, on the data's age groups, if the model needs those groups. That is so with
    a `Period`, a `Cohort`, a covariate by age or a binomial likelihood, or a replaced prior.
    """

    # Whether this describes how each sex departs from the mean of the two.
    of_sexes = False

    @cached_property
    def free(self) -> Age:
        """The `Age` that replaces this term where deaths cannot be sums over single ages."""
        return Age(self.name, shared=self.shared)

    def definition(self) -> list[str]:
        return [f"{self.name}: smooth over single ages to 120; a group's deaths are a sum of them"]

    def default_prior(self) -> str:
        return "Normal, around the usual age pattern of 18 countries"

    def between_sexes(self) -> Self:
        return self._with(of_sexes=True)

    def basis(self, cells: Cells) -> np.ndarray:
        return splines.spline_basis(cells.ages, _KNOTS, splines.PLATEAU)

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        basis = self.basis(cells)
        if self.of_sexes:
            by_age = human.covariance(cells.ages, "gap") / 2
        else:
            by_age = human.covariance(cells.ages, "total")
        projection = np.linalg.pinv(basis)
        roughness = splines.at_ages(_ROUGHNESS, splines.centres(cells.ages, basis))
        return projection @ by_age @ projection.T + np.diag(roughness**2)
