"""A population's five-year trends, compared with the expected improvement in mortality."""

from math import ceil
from typing import NamedTuple

import numpy as np

from bayesmort.data.observations import Observations

_YEARS = 5
# Trends with this standard error have a credibility of one half.
_NOISE = 0.02


class Trends(NamedTuple):
    """The trend over each span of five years that has deaths at both ends.

    Attributes:
        starts, ends: The first and the last year of each span.
        shortfalls: By how much the yearly fall of log rates fell short of the expected one.
        variances: The Poisson variance of each shortfall.
    """

    starts: np.ndarray
    ends: np.ndarray
    shortfalls: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(
        cls, past: Observations, falls: np.ndarray, weights: np.ndarray | float = 1.0
    ) -> "Trends":
        """Measure the trends, given each age's expected yearly fall and its weight."""
        expected = past.exposure * np.exp(-np.outer(falls, past.years - past.years.mean()))
        expected *= (past.deaths.sum(1) / np.maximum(expected.sum(1), 1e-300))[:, None]
        # Dividing by the root keeps the many deaths of the old from outweighing all other ages.
        weights = weights / np.sqrt(past.deaths.mean(1) + 1)
        deaths = weights @ past.deaths
        total = weights @ expected
        with np.errstate(divide="ignore", invalid="ignore"):
            level = np.log(deaths / total)
            noise = weights**2 @ expected / total**2
            gap = ceil(_YEARS / past.step)
            shortfalls = (level[gap:] - level[:-gap]) / (gap * past.step)
        variances = (noise[gap:] + noise[:-gap]) / (gap * past.step) ** 2
        columns = past.years[:-gap], past.years[gap:], shortfalls, variances
        return cls(*(values[np.isfinite(shortfalls)] for values in columns))

    @property
    def stall(self) -> float:
        """The root mean square of the shortfalls, net of noise. Negative ones count as zero."""
        if not len(self.shortfalls):
            return 0.0
        square = np.mean((self.shortfalls**2 - self.variances) * (self.shortfalls > 0))
        return float(np.sqrt(max(square, 0)) * self._credibility)

    @property
    def median_shortfall(self) -> float:
        """The median of the shortfalls, which a single shock hardly moves."""
        if not len(self.shortfalls):
            return 0.0
        return float(np.median(self.shortfalls) * self._credibility)

    @property
    def _credibility(self) -> float:
        """A factor from 0 to 1 that shrinks the estimates of a population with few deaths."""
        return 1 / (1 + self.variances.mean() / _NOISE**2)
