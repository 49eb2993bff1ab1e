"""Counts of deaths that are each a sum over several ages of a model's domain."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

# If a fit's counts are sums, its draws have coordinates with these names.
CELL_EXPOSURE = "cell_exposure"
CELL_GROUP = "cell_group"
CELL_AGE = "cell_age"
# A PyMC model's `age` holds the single ages, and its counts lie along this dimension.
AGE_GROUP = "age_group"
# Beside values by the data's groups, which keep the name `age`, single ages take this name.
SINGLE_AGE = "single_age"


@dataclass(frozen=True, eq=False)
class AgeSums:
    """A count's mean is the sum of exposure times rate over the ages that it covers in its year.

    Attributes:
        covers: Ones and zeros, (count, age), that say which ages each count covers.
        exposure: Each cell's exposure, (..., age, year). Only the shares within each count matter,
            since the count's total exposure comes from the data.
        later: How many of the counts, at the end, are the data's later ones. They cover the same
            ages as the others, so in any year either they or the others are missing.
        dispersion: A factor on each count's overdispersion. It is below one in a later count, over
            whose ages the independent departures of the data's own groups average out.
    """

    covers: np.ndarray
    exposure: np.ndarray
    later: int = 0
    dispersion: np.ndarray | float = 1.0

    @classmethod
    def of(cls, groups: np.ndarray, widths: np.ndarray, exposure: xr.DataArray) -> "AgeSums":
        """Map the single ages of `exposure`, along `cell_age`, to these age groups."""
        covers = covering(groups, widths, exposure[CELL_AGE].values)
        return cls(covers, exposure.transpose(..., CELL_AGE, "year").values)

    def followed_by(self, later: "AgeSums", deaths: np.ndarray) -> "AgeSums":
        """Return these counts, whose typical sizes are `deaths`, and then the later ones."""
        parts = later.covers @ self.covers.T / self.covers.sum(1) * deaths
        dispersion = np.append(np.ones(len(deaths)), np.linalg.norm(parts, axis=1) / parts.sum(1))
        covers = np.vstack([self.covers, later.covers])
        return AgeSums(covers, self.exposure, len(later.covers), dispersion)

    @property
    def groups(self) -> np.ndarray:
        """The rows of `covers` that are the data's own age groups."""
        return self.covers[: len(self.covers) - self.later]

    @property
    def are_single(self) -> bool:
        """Whether each count covers one age, so that its log rate is simply that of its cell."""
        return self.covers.sum() == len(self.covers)

    def log_rates(self, cells: Any, xp: Any = np) -> Any:
        """Return each count's log rate, (..., count, year), from those of the cells."""
        return xp.log(self.covers @ (self.exposure * xp.exp(cells)) / self._totals)

    def shares(self, log_rates: np.ndarray | float) -> np.ndarray:
        """Return each cell's share of its count's expected deaths, (..., pair, year).

        The pairs of a count and an age are those of `covers.nonzero()`. A share is also the
        gradient of the count's log rate in the cell's.
        """
        counts, ages = self.covers.nonzero()
        expected = self.exposure * np.exp(log_rates)
        return expected[..., ages, :] / (self.covers @ expected)[..., counts, :]

    def spread(self, counts: np.ndarray, log_rates: np.ndarray | float = 0.0) -> np.ndarray:
        """Divide counts, (..., count, year), among their cells by exposure times those rates."""
        expected = self.exposure * np.exp(log_rates)
        return expected * (self.covers.T @ (counts / (self.covers @ expected)))

    def among(self, index: Any) -> "AgeSums":
        """Return the sums of the populations that the index selects."""
        return replace(self, exposure=self.exposure[index])

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.covers @ self.exposure


def covering(starts: np.ndarray, widths: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Return ones and zeros, (group, age), that say which of the ages each group covers."""
    return ((starts[:, None] <= ages) & (ages < (starts + widths)[:, None])).astype(float)
