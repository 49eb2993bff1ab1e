"""Counts of deaths that are each a sum over several ages of a model's domain."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.errors import DataError

# If a fit's counts are sums, its constant data hold each cell's exposure under these names.
CELL_EXPOSURE = "cell_exposure"
CELL_AGE = "cell_age"


@dataclass(frozen=True, eq=False)
class AgeSums:
    """A count's mean is the sum of exposure times rate over the ages that it covers in its year.

    Attributes:
        covers: Ones and zeros, (count, age), that say which ages each count covers.
        exposure: Each cell's exposure, (..., age, year). Only the shares within each count matter,
            since the count's total exposure comes from the data.
    """

    covers: np.ndarray
    exposure: np.ndarray

    @classmethod
    def of(cls, groups: np.ndarray, widths: np.ndarray, exposure: xr.DataArray) -> "AgeSums":
        """Map the ages of `exposure`, along `cell_age`, to groups with these bounds and widths."""
        ages = exposure[CELL_AGE].values
        ends = groups + widths
        for verb, bounds in (("starts at", groups), ("ends before", ends[ends < ages[-1]])):
            if len(lacking := np.setdiff1d(bounds, ages)):
                raise DataError(
                    f"An age group {verb} {lacking[0]:g}, which is not one of the model's ages. "
                    "Give the model ages that divide every group."
                )
        covers = (groups[:, None] <= ages) & (ages < ends[:, None])
        sums = cls(covers.astype(float), exposure.transpose(..., CELL_AGE, "year").values)
        if not ((sums.exposure >= 0).all() and (sums.covers @ sums.exposure > 0).all()):
            raise DataError(
                "The exposure by the model's ages must be known and not negative, and each age "
                "group needs some in every year. Estimate it where it is missing."
            )
        return sums

    def log_rates(self, cells: Any, xp: Any = np) -> Any:
        """Return each count's log rate, (..., count, year), from those of the cells."""
        return xp.log(self.covers @ (self.exposure * xp.exp(cells)) / self._totals)

    def shares(self, log_rates: np.ndarray | float) -> np.ndarray:
        """Return each age's share of each count's expected deaths, (..., year, count, age).

        That is also the gradient of a count's log rate in the log rates of its cells.
        """
        expected = (self.exposure * np.exp(log_rates)).mT[..., None, :] * self.covers
        return expected / expected.sum(-1, keepdims=True)

    def spread(self, counts: np.ndarray, log_rates: np.ndarray | float = 0.0) -> np.ndarray:
        """Divide counts, (..., count, year), among their cells by exposure times those rates."""
        return np.einsum("...cy,...yca->...ay", counts, self.shares(log_rates))

    def among(self, index: Any) -> "AgeSums":
        """Return the sums of the populations that the index selects."""
        return replace(self, exposure=self.exposure[index])

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.covers @ self.exposure
