"""A population's log ratio to its reference."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayesmort.priors import splines
from bayesmort.priors.dynamics.autoregression import Autoregression
from bayesmort.priors.prior import Hyperparameters, Prior, lognormal
from bayesmort.priors.splines import AgeCovariance, Profile
from bayesmort.terms.gaussian import Cells, DynamicTerm, Labels

# Differences between populations shrink in old age.
FADE = ((50.0, 1.0), (120.0, 0.0))
_HALF = np.sqrt(0.5)


@dataclass(frozen=True)
class Ratio(DynamicTerm):
    """A population's log ratio to its reference: a spline over age that changes slowly.

    `ratio[t] = 0.5 ** (1 / half_life) * ratio[t - 1] + step`, a stationary AR(1) about zero

    It is the main term of `Relational`. `ratio_size` is its standard deviation. Half of the
    variance is common to all ages, and half varies over age with `ratio_length_scale`.
    `ratio_half_life` is its persistence. All populations share these three. The steps are
    proportional to the size, so large ratios may also change much, even if the deaths are too few
    to show that.

    Args:
        knots: The spline's knots, in years of age.
        profile: A factor on the effect, as a dictionary by age. By default it fades from 1 at age
            50 to 0 at 120.
    """

    name: str = "ratio"
    knots: tuple[float, ...] = (55.0,)
    profile: Profile = FADE

    scale = "size"
    shares_hyperparameters = True

    def __post_init__(self) -> None:
        super().__post_init__()
        profile = splines.as_pairs("profile", self.profile)
        self.set_fields(knots=splines.as_ages("knots", self.knots), profile=profile)

    def definition(self) -> list[str]:
        return [f"{self.name}: a level and a Matérn spline, times a profile; AR(1) in time"]

    def priors(self) -> dict[str, Prior]:
        return {
            "size": lognormal(0.3, 0.8),
            "length_scale": lognormal(20, 0.7),
            "half_life": lognormal(60, 0.7),
        }

    def departure_priors(self) -> dict[str, Prior]:
        return self.priors() | {"size": lognormal(0.1, 0.8)}

    def labels(self, cells: Cells) -> Labels:
        return {f"{self.name}_spline": np.arange(self._basis(cells).shape[1])}

    def observation(self, cells: Cells) -> np.ndarray:
        return splines.at_ages(self.profile, cells.ages)[:, None] * self._basis(cells)

    def transition(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return _damping(cells, given) * np.eye(self._basis(cells).shape[1])

    def innovation(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return (1 - _damping(cells, given) ** 2) * self.start(cells, given)

    def start(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        halves = AgeCovariance({given["length_scale"]: _HALF}, constant=_HALF)
        return halves.among(cells.ages, self._basis(cells))

    def process(self, cells: Cells, given: Hyperparameters, lags: int = 1) -> Autoregression:
        """Return the base class's process from one factorisation. NUTS calls this very often."""
        first = Autoregression.independent(self.start(cells, given))
        damping = _damping(cells, given)
        whitener = first.whiteners[0]
        transitions = first.transitions[0], damping * np.eye(first.size)
        return Autoregression(transitions, (whitener, whitener / np.sqrt(1 - damping**2)))

    def _basis(self, cells: Cells) -> np.ndarray:
        return _basis(tuple(cells.ages.tolist()), self.knots)


@lru_cache(maxsize=16)
def _basis(ages: tuple[int, ...], knots: tuple[float, ...]) -> np.ndarray:
    return splines.spline_basis(np.array(ages), knots)


def _damping(cells: Cells, given: Hyperparameters) -> float:
    return 0.5 ** (cells.step / given["half_life"])
