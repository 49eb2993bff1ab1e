"""The error in a wide age group's rate that comes from estimating the exposure within it."""

from dataclasses import dataclass

import numpy as np

from bayesmort.ages import human
from bayesmort.ages.ungrouping import log_years_lived, relative
from bayesmort.data.observations import Observations
from bayesmort.priors.prior import Hyperparameters
from bayesmort.terms.gaussian import Cells, DynamicTerm, Labels

NAME = "exposure_error"
DIM = "wide_group"
# The standard deviation of the error in the slope of log exposure over age: in the first year, and
# once the cohorts in a group have been followed from younger ages. The error fades in between.
_FIRST_TILT = 0.015
_LATER_TILT = 0.002
_DAMPING = 0.87
# A smaller leverage, such as a five-year group's, gives an error that overdispersion covers.
_LEAST_LEVERAGE = 0.5


@dataclass(frozen=True)
class ExposureError(DynamicTerm):
    """An AR(1) error in each wide group's log rate. It does not move the single ages' rates.

    Attributes:
        groups: Each group's first and last age, and its leverage: the change in its log rate for a
            unit change in the slope of its log exposure over age.
    """

    name: str = NAME
    groups: tuple[tuple[int, int, float], ...] = ()

    @classmethod
    def of(cls, observations: Observations) -> list["ExposureError"]:
        """Return the term in a list, which is empty if no count is a sum over many ages."""
        if observations.sums is None:
            return []
        ages = observations.ages
        rates = np.exp(human.mean(ages, "total"))
        groups = []
        for covered in observations.sums.groups > 0:
            exposure = relative(log_years_lived(rates[covered]))
            within = ages[covered]
            mean_ages = [
                np.average(within, weights=w) for w in (exposure, exposure * rates[covered])
            ]
            if (leverage := abs(mean_ages[1] - mean_ages[0])) >= _LEAST_LEVERAGE:
                groups.append((int(within[0]), int(within[-1]), float(leverage)))
        return [cls(groups=tuple(groups))] if groups else []

    def labels(self, cells: Cells) -> Labels:
        return {DIM: np.array([first for first, _, _ in self.groups])}

    def observation(self, cells: Cells) -> np.ndarray:
        first, last, _ = np.transpose(self.groups)
        return ((first <= cells.ages[:, None]) & (cells.ages[:, None] <= last)).astype(float)

    def transition(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return _DAMPING**cells.step * np.eye(len(self.groups))

    def innovation(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return (1 - _DAMPING ** (2 * cells.step)) * self._covariance(_LATER_TILT)

    def start(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return self._covariance(_FIRST_TILT)

    def _covariance(self, tilt: float) -> np.ndarray:
        return np.diag([(tilt * leverage) ** 2 for _, _, leverage in self.groups])
