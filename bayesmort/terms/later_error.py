"""Errors in the rates of the counts that `data.extend` adds. They leave single ages unchanged."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bayesmort.data.age_sums import covering
from bayesmort.data.later import counts
from bayesmort.data.mortality import MortalityData
from bayesmort.priors.prior import Hyperparameters
from bayesmort.terms.gaussian import Cells, Labels, StaticTerm


@dataclass(frozen=True)
class LaterError(StaticTerm):
    """Standard normal values, which move the log rates of all the ages in a later count alike.

    Attributes:
        loadings: Each value's effect on each count, (..., age, year, value).
        widths: The widths of the counts' age groups.
        key: The loadings as bytes. Designs are cached by term, so different ones must not be equal.
    """

    loadings: xr.DataArray = field(compare=False)
    widths: tuple[float, ...]
    key: bytes = field(repr=False)

    @classmethod
    def of(cls, data: MortalityData) -> list["LaterError"]:
        """Return the terms for the data's later counts, if they have any."""
        later = counts.stored_in(data.to_dataset())
        if later is None:
            return []
        # A hard winter is hard for both sexes.
        copies = {counts.SEASON_ERROR: tuple(d for d in data.population_dims if d != "sex")}
        widths = tuple(later["age_width"].values)
        return [
            cls(name, values, widths, repr(values.to_dict()).encode(), by=copies.get(name))
            for name, values in counts.error_loadings(later, data.ages[0]).items()
        ]

    @property
    def varies_by(self) -> tuple[str, ...]:
        return tuple(map(str, self.loadings.dims[:-3]))

    def labels(self, cells: Cells) -> Labels:
        return {str(self.loadings.dims[-1]): np.arange(self.loadings.shape[-1])}

    def design(self, cells: Cells) -> np.ndarray:
        loadings = self.loadings.sel(cells.population).reindex(year=cells.years, fill_value=0)
        covers = covering(loadings["age"].values, np.array(self.widths), cells.ages)
        return np.tensordot(covers.T, loadings.values, 1)

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return np.eye(self.loadings.shape[-1])
