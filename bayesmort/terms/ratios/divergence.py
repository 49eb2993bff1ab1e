"""A population that improves faster or slower than its reference, for a while."""

from dataclasses import dataclass

import numpy as np

from bayesmort.errors import check_between
from bayesmort.priors import splines
from bayesmort.priors.prior import Hyperparameters, Prior, lognormal
from bayesmort.priors.splines import Profile
from bayesmort.terms.gaussian import Cells, DynamicTerm, Labels
from bayesmort.terms.ratios.ratio import FADE
from bayesmort.terms.trends.local_trend import damped_trend, first_covariance

# The term is linear in age between these two ages, and constant outside them.
_AGES = 40, 90
_CORRELATION = np.array([[1, 0.6], [0.6, 1]])
# The variance of the level's steps, relative to the slope's. It is small; `Ratio` models those.
_LEVEL_SHARE = 0.01


@dataclass(frozen=True)
class Divergence(DynamicTerm):
    """A damped trend in a population's log ratio to its reference, which starts from zero.

    `level[t] = level_damping * level[t - 1] + slope[t - 1] + step`

    `slope[t] = slope_damping * slope[t - 1] + step`

    Use it in `Relational` to let a population improve faster or slower than its reference for some
    decades. There is one such trend at age 40 and one at 90, with a straight line between them.
    `divergence_size` scales the steps, and all populations share it.

    Args:
        level_damping, slope_damping: The share of the level or the slope that is left after a year.
        profile: A factor on the effect, as a dictionary by age. The default is that of `Ratio`.
    """

    name: str = "divergence"
    level_damping: float = 0.99
    slope_damping: float = 0.93
    profile: Profile = FADE

    shares_hyperparameters = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("level_damping", self.level_damping, 0, 1)
        check_between("slope_damping", self.slope_damping, 0, 0.999)
        self.set_fields(profile=splines.as_pairs("profile", self.profile))

    def definition(self) -> list[str]:
        return [
            f"{self.name}: a level that follows a slope, damped by {self.level_damping:g} and "
            f"{self.slope_damping:g}, in two age patterns times a profile"
        ]

    def priors(self) -> dict[str, Prior]:
        return {"size": lognormal(0.002, 0.8)}

    @property
    def variables(self) -> dict[str, str | None]:
        return {self.name: "size", f"{self.name}_slope": "size"}

    def labels(self, cells: Cells) -> Labels:
        return {f"{self.name}_pattern": np.arange(len(_AGES))}

    def observation(self, cells: Cells) -> np.ndarray:
        old = np.interp(cells.ages, _AGES, (0, 1))
        patterns = splines.at_ages(self.profile, cells.ages)[:, None] * np.c_[1 - old, old]
        return np.kron([1, 0], patterns)

    def transition(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return damped_trend(self.level_damping, self.slope_damping, cells.step, len(_AGES))

    def innovation(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return np.kron(np.diag([_LEVEL_SHARE * cells.step, cells.step**3]), _CORRELATION)

    def start(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return first_covariance(self.innovation(cells, given), self.slope_damping, cells.step)
