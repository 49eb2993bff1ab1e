"""A population's five-year trends, against the fall in mortality that is usual."""

from typing import NamedTuple

import numpy as np

from bayesmort.data.observations import Observations

_YEARS = 5
# What the trends say counts by half, if the noise in one is this large.
_NOISE = 0.02


class Trends(NamedTuple):
    """Wherever both ends have deaths.

    Attributes:
        lags: The yearly change of log rates beyond the usual one; positive in a stall.
        variances: Their Poisson noise.
    """

    starts: np.ndarray
    ends: np.ndarray
    lags: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(
        cls, past: Observations, falls: np.ndarray, weights: np.ndarray | float = 1.0
    ) -> "Trends":
        """`falls` and `weights` are by age."""
        expected = past.exposure * np.exp(-np.outer(falls, past.years - past.years.mean()))
        expected *= (past.deaths.sum(1) / np.maximum(expected.sum(1), 1e-300))[:, None]
        # The root keeps the many deaths of the old from drowning all other ages.
        weights = weights / np.sqrt(past.deaths.mean(1) + 1)
        deaths, total = weights @ past.deaths, weights @ expected
        with np.errstate(divide="ignore", invalid="ignore"):
            level, noise = np.log(deaths / total), weights**2 @ expected / total**2
            gap = -(-_YEARS // past.step)
            lags = (level[gap:] - level[:-gap]) / (gap * past.step)
        variances = (noise[gap:] + noise[:-gap]) / (gap * past.step) ** 2
        found = past.years[:-gap], past.years[gap:], lags, variances
        return cls(*(values[np.isfinite(lags)] for values in found))

    @property
    def stall(self) -> float:
        """The root mean square of the lags, less their noise. A faster fall counts as none."""
        if not len(self.lags):
            return 0.0
        square = np.mean((self.lags**2 - self.variances) * (self.lags > 0))
        return float(np.sqrt(max(square, 0)) * self._trust)

    @property
    def usual_lag(self) -> float:
        """The median, which no shock moves."""
        return float(np.median(self.lags) * self._trust) if len(self.lags) else 0.0

    @property
    def _trust(self) -> float:
        return 1 / (1 + self.variances.mean() / _NOISE**2)
