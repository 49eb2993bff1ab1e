"""A damped local linear trend of the whole age profile."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from bayesmort.errors import check_between
from bayesmort.priors import splines
from bayesmort.priors.prior import Hyperparameters, Prior, lognormal
from bayesmort.priors.splines import AgeCovariance, Profile
from bayesmort.terms.gaussian import Cells, DynamicTerm, Labels

# The knots are closest in youth, where the pattern bends, and where most deaths occur.
_KNOTS = (8, 14, 18, 23, 30, 39, 48, 56, 63, 69, 75, 81, 88)
_LEVEL_STEPS = AgeCovariance(
    {0.01: 0.15, 3.5: 0.7, 30: 0.8},
    constant=0.6,
    profile={0: 2.5, 10: 2.2, 25: 3, 60: 0.9, 100: 0.8},
)
_SLOPE_STEPS = AgeCovariance({26: 1}, constant=0.4, profile={0: 2.4, 25: 2, 60: 1.3, 100: 0.8})
# The gap between the sexes has changed far more among adults than among children or the very old.
_SEX_PROFILE = ((0, 0.1), (10, 0.25), (20, 0.7), (55, 1.2), (80, 0.75), (100, 0.25))
# Standard deviations in the first period, in units of one step. `Age` holds most of the level.
_FIRST_LEVEL = 3.0
_WIDEST_FIRST_SLOPE = 30.0


def damped_trend(level: float, slope: float, step: int, size: int) -> np.ndarray:
    """Return the transition matrix over `step` years of `size` levels and then their slopes.

    `level` and `slope` are the yearly damping factors.
    """
    return np.kron([[level**step, 1], [0, slope**step]], np.eye(size))


def first_covariance(innovation: np.ndarray, slope: float, step: int) -> np.ndarray:
    """Return the first period's covariance: one step's for the levels, and stationary for slopes.

    `innovation` is the covariance of a step of `damped_trend`, and `slope` is the yearly damping.
    """
    return innovation / np.repeat([1, 1 - slope ** (2 * step)], len(innovation) // 2)


@dataclass(frozen=True)
class LocalTrend(DynamicTerm):
    """A damped local linear trend, whose level and slope are splines over age.

    `level[t] = level_damping * level[t - 1] + slope[t - 1] + step`

    `slope[t] = slope_damping * slope[t - 1] + step`

    Use it beside `Drift`, so that a forecast starts from the recent level and rate of improvement
    at each age. `level_volatility` and `slope_volatility` scale the normal steps.

    Args:
        level_damping, slope_damping: The share of the level or the slope that is left after a year.
        knots: The splines' knots, in years of age.
        level_steps, slope_steps: The covariance over age of one year's steps.
        plateau: The age above which the splines' last values fade; None for no such age.
        sex_profile: If the two sexes are pooled, a factor by age on the steps of their departures.
    """

    name: str = "level"
    level_damping: float = 0.97
    slope_damping: float = 0.94
    knots: tuple[float, ...] = _KNOTS
    level_steps: AgeCovariance = _LEVEL_STEPS
    slope_steps: AgeCovariance = _SLOPE_STEPS
    plateau: float | None = splines.PLATEAU
    sex_profile: Profile = _SEX_PROFILE

    overdispersion = lognormal(0.008, 0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        for variable in ("level", "slope"):
            check_between(f"{variable}_damping", getattr(self, f"{variable}_damping"), 0, 1)
            splines.check_covariance(f"{variable}_steps", getattr(self, f"{variable}_steps"))
        sex_profile = splines.as_pairs("sex_profile", self.sex_profile)
        self.set_fields(knots=splines.as_ages("knots", self.knots), sex_profile=sex_profile)

    def definition(self) -> list[str]:
        level, slope = self.variables
        step = "a step, smooth over age"
        return [
            f"{level}[t] = {self.level_damping:g} {level}[t - 1] + {slope}[t - 1] + {step}",
            f"{slope}[t] = {self.slope_damping:g} {slope}[t - 1] + {step}",
        ]

    def priors(self) -> dict[str, Prior]:
        return {"volatility": lognormal(0.012, 0.3), "slope_volatility": lognormal(0.0017, 0.1)}

    def departure_priors(self) -> dict[str, Prior]:
        return {"volatility": lognormal(0.005, 0.5), "slope_volatility": lognormal(0.0009, 0.1)}

    def between_sexes(self) -> Self:
        level, slope = (one.times(self.sex_profile) for one in (self.level_steps, self.slope_steps))
        return replace(self, level_steps=level, slope_steps=slope)

    def parameter_name(self, role: str) -> str:
        return self._named(role) if role == "slope_volatility" else super().parameter_name(role)

    @property
    def variables(self) -> dict[str, str | None]:
        return {self.name: "volatility", self._named("slope"): "slope_volatility"}

    def labels(self, cells: Cells) -> Labels:
        return {self._named("spline"): np.arange(self._basis(cells).shape[1])}

    def observation(self, cells: Cells) -> np.ndarray:
        return np.kron([1, 0], self._basis(cells))

    def transition(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        size = self._basis(cells).shape[1]
        return damped_trend(self.level_damping, self.slope_damping, cells.step, size)

    def innovation(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return linalg.block_diag(*self._steps(cells))

    def start(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        level, slope = self._steps(cells)
        fading = max(1 - self.slope_damping ** (2 * cells.step), _WIDEST_FIRST_SLOPE**-2)
        return linalg.block_diag(_FIRST_LEVEL**2 * level, slope / fading)

    def _steps(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariances of a period's steps. The slope is a change per period."""
        over_age = cells.ages, self._basis(cells)
        level = self.level_steps.among(*over_age)
        slope = self.slope_steps.among(*over_age)
        return cells.step * level, cells.step**3 * slope

    def _basis(self, cells: Cells) -> np.ndarray:
        return splines.spline_basis(cells.ages, self.knots, self.plateau)

    def _named(self, variable: str) -> str:
        return variable if self.name == "level" else f"{self.name}_{variable}"
