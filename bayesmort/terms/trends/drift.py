"""The long-run change of the rates, smooth over age."""

from dataclasses import dataclass

import numpy as np

from bayesmort.data.observations import Observations
from bayesmort.priors import splines
from bayesmort.priors.prior import Hyperparameters
from bayesmort.priors.splines import AgeCovariance, Profile
from bayesmort.terms.gaussian import Cells, Labels, StaticTerm
from bayesmort.terms.trends.past_trends import Trends

# The usual yearly improvement by age. It declines in small steps, because a long forecast turns
# each corner into a kink in the rates.
IMPROVEMENT = (
    *((0, 0.035), (25, 0.021), (50, 0.018), (68, 0.019), (75, 0.018)),
    *((81, 0.015), (92, 0.007), (97, 0.004), (102, 0.002), (110, 0.001)),
)
_SPREAD = AgeCovariance(
    {12: 1}, constant=1.2, profile={0: 0.004, 25: 0.003, 50: 0.0022, 80: 0.002, 100: 0.0005}
)
# The prior is widened until the past trend lies within this many standard deviations.
_FARTHEST = 3


@dataclass(frozen=True)
class Drift(StaticTerm):
    """A straight line in time at each age: `pace[x] * t`, where `pace` is a spline over age.

    Use it for the long-run improvement, to which a forecast returns as other terms fade. Pooled
    populations have only a common copy, so that they do not diverge for ever.

    Args:
        improvement: The yearly fall of log rates that the prior expects: a number, or a dictionary
            by age. The default is that of rich countries since 1960.
        spread: The prior's covariance over age. The default is narrow, with a standard deviation of
            about 0.003. Where mortality has stalled or risen, the prior is widened until the past
            trend lies within three standard deviations.
        knots: The spline's knots, in years of age.
        plateau: The age above which the spline's last value fades; None for no such age.
    """

    name: str = "pace"
    improvement: Profile = IMPROVEMENT
    spread: AgeCovariance = _SPREAD
    knots: tuple[float, ...] = splines.KNOTS
    plateau: float | None = splines.PLATEAU

    departs = False

    def __post_init__(self) -> None:
        super().__post_init__()
        splines.check_covariance("spread", self.spread)
        improvement = splines.as_pairs("improvement", self.improvement)
        self.set_fields(improvement=improvement, knots=splines.as_ages("knots", self.knots))

    def __str__(self) -> str:
        return f"{self.name}[x] t"

    def definition(self) -> list[str]:
        return [f"{self.name}: the drift, or long-run yearly change; smooth over age"]

    def default_prior(self) -> str:
        pairs = splines.as_pairs("improvement", self.improvement)
        means = [f"{-fall:g} at {age:g}" if len(pairs) > 1 else f"{-fall:g}" for age, fall in pairs]
        spread = f"standard deviation about {self._typical_spread:.1g}, and more after a stall"
        return f"Normal(mean {', '.join(means)}; {spread})"

    def labels(self, cells: Cells) -> Labels:
        return {"age": cells.ages}

    def design(self, cells: Cells) -> np.ndarray:
        return np.eye(len(cells.ages))[:, None] * (cells.years - cells.years[0])[:, None]

    def mean(self, cells: Cells) -> np.ndarray:
        return -splines.at_ages(self.improvement, cells.ages)

    def widening(self, past: Observations) -> float:
        shortfall = Trends.of(past, splines.at_ages(self.improvement, past.ages)).median_shortfall
        return max(shortfall / (_FARTHEST * self._typical_spread), 1.0)

    def basis(self, cells: Cells) -> np.ndarray:
        return splines.spline_basis(cells.ages, self.knots, self.plateau)

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return self.spread.among(cells.ages, self.basis(cells))

    @property
    def _typical_spread(self) -> float:
        return float(np.sqrt(self.spread.among(np.array([65]), np.eye(1)).item()))
