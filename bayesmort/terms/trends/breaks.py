"""Lasting steps in the level and the slope, whose size is learnt from a population's past."""

from dataclasses import dataclass, field

import numpy as np

from bayesmort.data.observations import Observations
from bayesmort.errors import check_between, check_positive
from bayesmort.priors import splines
from bayesmort.priors.prior import Hyperparameters, Prior, lognormal
from bayesmort.priors.splines import Profile
from bayesmort.terms.gaussian import Cells, DynamicTerm, Labels
from bayesmort.terms.trends.drift import IMPROVEMENT
from bayesmort.terms.trends.local_trend import damped_trend, first_covariance
from bayesmort.terms.trends.past_trends import Trends


@dataclass(frozen=True)
class Breaks(DynamicTerm):
    """A second local trend, in a few broad age patterns, whose steps are Student-t.

    `level[t] = level_damping * level[t - 1] + slope[t - 1] + step`

    `slope[t] = slope_damping * slope[t - 1] + step`

    Use it to widen the forecast intervals of a population whose trend has been unstable.
    `breaks_size` scales the steps. Its prior ranges from negligible to very large, so a population
    with a steady trend keeps narrow intervals. Pooled populations have only a common copy.

    Args:
        centres, width: The ages at which the patterns peak, and their standard deviation in years.
        slope_share: The size of the slope's steps, as a share of the level's.
        level_damping, slope_damping: The share of the level or the slope that is left after a year.
        improvement: The expected yearly fall of log rates: a number, or a dictionary by age. Future
            steps are larger if past improvement has fallen short of it. None turns that off.
    """

    name: str = "breaks"
    centres: tuple[float, ...] = (20, 55)
    width: float = 30.0
    slope_share: float = 0.08
    level_damping: float = 0.99
    slope_damping: float = 0.96
    improvement: Profile | None = IMPROVEMENT
    degrees_of_freedom: float | None = field(default=3.0, kw_only=True)

    departs = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("width", self.width)
        check_positive("slope_share", self.slope_share)
        check_between("level_damping", self.level_damping, 0, 1)
        check_between("slope_damping", self.slope_damping, 0, 0.999)
        self.set_fields(centres=splines.as_ages("centres", self.centres))
        if self.improvement is not None:
            self.set_fields(improvement=splines.as_pairs("improvement", self.improvement))

    def definition(self) -> list[str]:
        return [
            f"{self.name}: a level and a slope in {len(self.centres)} age patterns, damped by "
            f"{self.level_damping:g} and {self.slope_damping:g}; their steps are {self.tails}"
        ]

    def priors(self) -> dict[str, Prior]:
        return {"size": lognormal(0.005, 1.3)}

    @property
    def variables(self) -> dict[str, str | None]:
        return {self.name: "size", f"{self.name}_slope": "size"}

    @property
    def pauses_in_pandemic(self) -> bool:
        # The data can hardly tell a large step from the excess, so it would turn that into trend.
        return bool(self.degrees_of_freedom)

    def labels(self, cells: Cells) -> Labels:
        return {f"{self.name}_pattern": np.arange(len(self.centres))}

    def observation(self, cells: Cells) -> np.ndarray:
        return np.kron([1, 0], splines.bells(cells.ages, self.centres, self.width))

    def transition(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return damped_trend(self.level_damping, self.slope_damping, cells.step, len(self.centres))

    def innovation(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        variances = cells.step, cells.step**3 * self.slope_share**2
        return np.diag(np.repeat(variances, len(self.centres)))

    def start(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return first_covariance(self.innovation(cells, given), self.slope_damping, cells.step)

    def further_scale(self, past: Observations) -> float:
        """Return the root mean square by which five-year trends fell short of `improvement`.

        A gradual stall has no large steps that would raise `breaks_size`, yet crises and recoveries
        have often followed one.
        """
        return 0.0 if self.improvement is None else self.trends(past).stall

    def trends(self, past: Observations) -> Trends:
        """Return the five-year trends at the ages that the term's patterns cover."""
        weights = splines.bells(past.ages, self.centres, self.width).sum(1)
        return Trends.of(past, splines.at_ages(self.improvement or 0.0, past.ages), weights)
