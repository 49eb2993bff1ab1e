"""Smooth death rates by single age that average back to the rates of given age groups.

A group's rate is the mean of its ages' rates, weighted by their `exposure`. If none is given, it is
that of a stationary population: the years lived in the curve's own life table. Among the curves
that have the groups' rates, kriging under `human`'s distribution picks the most usual one.

Arrays have their ages or groups on the last axis.
"""

import numpy as np

from bayesmort.ages import human
from bayesmort.data.age_sums import covering

_MAX_STEPS = 30
_TOLERANCE = 1e-3
_PLAUSIBLE = 1e-7, 5
# The standard deviation of a group's departure from any smooth curve, for a single age and for a
# wider group. It keeps the noise of single ages out of the groups beside them.
_ROUGHNESS = 0.05, 0.005
# The standard deviation of an estimated log rate, at two ages. Few die at the oldest ages, and a
# curve that had to pass smoothly through their rates would swing wildly.
_OLD_AGE_NOISE = (90, 105), (0.0, 0.1)


class Ungrouping:
    """The map between the rates of some age groups and those of single ages up to 120.

    Args:
        starts, widths: Each group's first age, and its width, which is infinite if it is open.
        sex: "female", "male" or "total".
        noise: The standard deviation of any random error in all the groups' log rates, or in each
            one's. The curve within a group is then less affected by its neighbours, and may step
            between groups.

    Attributes:
        ages: The single ages. Any that no group covers get the usual continuation of the others.
        covers: Ones and zeros, (group, age), that say which ages each group covers.
    """

    def __init__(
        self, starts: np.ndarray, widths: np.ndarray, sex: str, noise: float | np.ndarray = 0
    ) -> None:
        self.ages = human.single_ages(starts)
        self.widths = widths
        self.covers = covering(starts, widths, self.ages)
        self._usual = human.mean(self.ages, sex)
        flat = np.where(widths == 1, *_ROUGHNESS) ** 2 + noise**2
        covariance = human.covariance(self.ages, sex) + self.covers.T * flat @ self.covers
        self._gain = covariance @ self._death_shares(self._usual, None).T

    @classmethod
    def of_estimates(cls, starts: np.ndarray, widths: np.ndarray, sex: str) -> "Ungrouping":
        """Return the ungrouping for rates that are precise, except at the oldest ages."""
        return cls(starts, widths, sex, np.interp(starts, *_OLD_AGE_NOISE))

    def curves(self, rates: np.ndarray, exposure: np.ndarray | None = None) -> np.ndarray:
        """Return the single ages' rates. In a group whose rate is zero or NaN, so are theirs."""
        curve = self.log_curves(rates, exposure)
        factors = rates / np.exp(self.log_means(curve, exposure))
        in_groups = factors[..., self.covers.argmax(0)]
        return np.exp(curve) * np.where(self.covers.any(0), in_groups, 1)

    def log_curves(
        self, rates: np.ndarray, exposure: np.ndarray | None = None, steps: int = _MAX_STEPS
    ) -> np.ndarray:
        """Return the single ages' log rates, which meet the groups' rates to within about 0.1%.

        They are always finite: a group whose rate is not `plausible` gets one that is like the
        others. Fewer `steps` of Newton's method give a rougher match.
        """
        valid = plausible(rates)
        usual = self.log_means(self._usual, exposure)
        departures = np.log(np.where(valid, rates, 1)) - usual
        typical = (departures * valid).sum(-1) / np.maximum(valid.sum(-1), 1)
        target = usual + np.where(valid, departures, typical[..., None])
        # Newton's method, with the derivatives of the usual curve serving for every curve.
        response = self.response(self._usual, exposure)
        curve = self._usual + _times(response, target - usual)
        for _ in range(steps):
            misfit = target - self.log_means(curve, exposure)
            # Each curve stops by itself, so that it does not depend on the others in the array.
            misfit *= np.abs(misfit).max(-1, keepdims=True) > _TOLERANCE
            if not misfit.any():
                break
            curve += np.clip(_times(response, misfit), -1, 1)
        return curve

    def log_means(self, curve: np.ndarray, exposure: np.ndarray | None = None) -> np.ndarray:
        """Return the groups' log rates, given the single ages' log rates."""
        rates = np.exp(curve)
        exposure = relative(log_years_lived(rates)) if exposure is None else exposure
        return np.log((exposure * rates) @ self.covers.T / (exposure @ self.covers.T))

    def response(self, curve: np.ndarray, exposure: np.ndarray | None = None) -> np.ndarray:
        """Return how a curve's log rates follow small changes in the groups', (..., age, group).

        The exposure stays as it is.
        """
        return self._gain @ np.linalg.inv(self._death_shares(curve, exposure) @ self._gain)

    def _death_shares(self, curve: np.ndarray, exposure: np.ndarray | None) -> np.ndarray:
        """Return each age's share of each group's deaths: the derivative of `log_means`."""
        rates = np.exp(curve)
        exposure = relative(log_years_lived(rates)) if exposure is None else exposure
        deaths = (exposure * rates)[..., None, :] * self.covers
        return deaths / deaths.sum(-1, keepdims=True)


def plausible(rates: np.ndarray) -> np.ndarray:
    """Mark the rates that may shape a curve. A zero or a NaN must not affect other groups."""
    return (rates > _PLAUSIBLE[0]) & (rates < _PLAUSIBLE[1])


def log_years_lived(rates: np.ndarray) -> np.ndarray:
    """Return the log of the share who reach the middle of each single age, from the first."""
    return rates / 2 - rates.cumsum(-1)


def relative(logs: np.ndarray) -> np.ndarray:
    """Return positive numbers that are in proportion to the exponentials of these."""
    return np.exp(np.maximum(logs - logs.max(-1, keepdims=True), -600))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply vectors by one matrix, or each by its own."""
    return vectors @ matrices.T if matrices.ndim == 2 else (matrices @ vectors[..., None])[..., 0]
