"""The term for years of temporary excess mortality, such as wars and COVID-19."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesmort.data.labels import year_step
from bayesmort.priors import splines
from bayesmort.priors.prior import Hyperparameters, Prior, lognormal
from bayesmort.terms.gaussian import Cells, Labels, StaticTerm

# The years in which COVID-19 struck.
PANDEMIC = range(2020, 2023)
# Up to this year, what is left of its excess could pass for another shock or for a stalled trend.
FADED = 2024
# The last year in which that excess is estimated.
LAST_ESTIMATED = 2029
PANDEMIC_PRIORS = {"size": lognormal(0.06, 0.25), "persistence": Prior("Beta", alpha=8, beta=2.5)}
# The covariance over age of one year's new excess, for a size of one.
PANDEMIC_PATTERNS = splines.AgeCovariance({30: 0.4}, constant=0.9, profile={5: 0.4, 30: 1})
_PANDEMIC_KNOTS = (18, 35, 55, 75)
# The size of the new excess in the year after the pandemic, and the share that each year keeps.
_FIRST_AFTER = 0.4
_LATER = 0.6

# The standard deviation of a certain shock, which is so large that the trend ignores its year.
_WIDEST = 0.4
_PATTERNS = splines.AgeCovariance({15: 0.7}, constant=0.7)
# The standard deviation of a rough shock's independent noise at each age, relative to its size.
_ROUGH_SHARE = 0.25


@dataclass(frozen=True)
class Shock(StaticTerm):
    """An age pattern of excess log rates in each shock year. A model makes it from its `shocks`.

    From 2020, `excess[t] = persistence * excess[t - 1] + size * new[t]`. Other years' shocks are
    independent. A shock with the probability p has a prior under which it absorbs about the share
    p of its year's departure from the trend.

    Attributes:
        probabilities: Each independent shock's year and probability.
        pandemic: The years in which the pandemic's excess is estimated.
        volatility: The size of an ordinary year's departure from what earlier years predict.
        rough: Whether each age also has an independent shock. Without that, a shock year's deaths
            would still inform a trend that is rough over age.
    """

    name: str = "shock"
    probabilities: tuple[tuple[int, float], ...] = ()
    pandemic: tuple[int, ...] = ()
    volatility: float = 0.025
    rough: bool = False

    partial_scale = "size"
    shares_hyperparameters = True
    has_futures = False

    @property
    def years(self) -> np.ndarray:
        return np.array(sorted([*dict(self.probabilities), *self.pandemic]), int)

    def priors(self) -> dict[str, Prior]:
        return PANDEMIC_PRIORS if self.pandemic else {}

    def labels(self, cells: Cells) -> Labels:
        return {"shock_year": self.years, "age": cells.ages}

    def design(self, cells: Cells) -> np.ndarray:
        return cells.design_by_age(np.equal.outer(cells.years, self.years))

    def basis(self, cells: Cells) -> np.ndarray:
        """Return the basis. The independent years' coefficients come before the pandemic's."""
        independent, pandemic = self._bases(cells)
        in_pandemic = np.isin(self.years, self.pandemic)
        by_year = np.eye(len(self.years))
        return np.hstack(
            [
                np.kron(by_year[:, ~in_pandemic], independent),
                np.kron(by_year[:, in_pandemic], pandemic),
            ]
        )

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        independent, pandemic = self._bases(cells)
        p = np.array([probability for _, probability in self.probabilities])
        variances = self.volatility**2 * p / (1 - p + (self.volatility / _WIDEST) ** 2)
        over_age = _PATTERNS.among(cells.ages, independent)
        over_age += self.rough * _ROUGH_SHARE**2 * np.eye(len(over_age))
        blocks = [np.kron(np.diag(variances), over_age)]
        if self.pandemic:
            years = np.array(self.pandemic)
            carried = np.tril(given["persistence"] ** np.abs(years[:, None] - years))
            root = given["size"] * carried * new_excess(years, cells.step)
            blocks.append(np.kron(root @ root.T, PANDEMIC_PATTERNS.among(cells.ages, pandemic)))
        return linalg.block_diag(*blocks)

    def _bases(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Return the bases over age of an independent shock and of the pandemic's."""
        smooth = splines.spline_basis(cells.ages, plateau=splines.PLATEAU)
        return np.eye(len(cells.ages)) if self.rough else smooth, pandemic_basis(cells.ages)


def pandemic_basis(ages: np.ndarray) -> np.ndarray:
    return splines.spline_basis(ages, _PANDEMIC_KNOTS, splines.PLATEAU)


def new_excess(years: np.ndarray, step: int) -> np.ndarray:
    """Return the size of the pandemic's new excess in the periods that start in these years."""
    after = years[:, None] + np.arange(step) - PANDEMIC.stop
    sizes = np.where(after < 0, 1, _FIRST_AFTER * _LATER ** np.maximum(after, 0))
    return (sizes * (after >= -len(PANDEMIC))).mean(1)


def in_pandemic(years: np.ndarray, last: int = PANDEMIC[-1]) -> np.ndarray:
    """Mark the periods, by their first years, that have any year from 2020 to `last`."""
    return (years + year_step(years) > PANDEMIC[0]) & (years <= last)
