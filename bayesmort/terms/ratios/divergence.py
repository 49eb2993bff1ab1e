"""A population that improves faster or slower than its reference, for a while."""

from dataclasses import dataclass

import numpy as np

from bayesmort.errors import check_between
from bayesmort.priors import splines
from bayesmort.priors.prior import Hyperparameters, Prior, lognormal
from bayesmort.priors.splines import Profile
from bayesmort.terms.gaussian import Cells, DynamicTerm, Labels
from bayesmort.terms.ratios.ratio import FADE
from bayesmort.terms.trends.local_trend import damped_trend

# The ages of the two patterns, between which it is a straight line, and their correlation.
_AGES, _TOGETHER = (40, 90), np.array([[1, 0.6], [0.6, 1]])
# The level's own steps, as a share of the slope's variance. `Ratio` has the real ones.
_LEVEL_SHARE = 0.01


@dataclass(frozen=True)
class Divergence(DynamicTerm):
    """A damped trend in the log ratio, which starts from zero.

    `divergence_size` scales the steps of its slope, and all populations share it.

    Args:
        level_damping, slope_damping: The share of each that is left after a year.
        profile: A factor by age, by default as `Ratio`'s.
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
        return np.kron(np.diag([_LEVEL_SHARE * cells.step, cells.step**3]), _TOGETHER)

    def start(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        """The slope is stationary."""
        fading = np.repeat([1, 1 - self.slope_damping ** (2 * cells.step)], len(_AGES))
        return self.innovation(cells, given) / fading
