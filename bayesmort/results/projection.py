"""A forecast's rates and death probabilities as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.data.mortality import MortalityData, population_name, populations
from bayesmort.results.summary import INTERVALS, as_table, quantile_levels, quantiles_of_sorted
from bayesmort.results.sweep import Block, Reader


class Projection(Reader):
    """Each cell's mean and quantiles, of "m" or of the life table's "q" or both."""

    def __init__(
        self,
        data: MortalityData,
        years: np.ndarray,
        measures: Sequence[str],
        intervals: Sequence[float] = INTERVALS,
    ) -> None:
        self.years, self._data, self._measures = years, data, measures
        self._levels, self._parts = quantile_levels(intervals), list[np.ndarray]()

    def read(self, block: Block) -> np.ndarray:
        """(measure, statistic, age, year, ...)."""
        data, (ages, years, _, _, *rest) = self._data, block.rates.shape
        rows = np.array(np.moveaxis(block.rates, (2, 3), (-2, -1)), order="C")
        rows = rows.reshape(ages, years, *rest, -1)
        rows.sort()
        found = []
        for measure in self._measures:
            values = rows
            if measure == "q":
                # It rises with the rate, so it is in order too.
                values, _ = core.probabilities(
                    rows, data.ages, data.age_widths, block.sex[..., None]
                )
            found.append([values.mean(-1), *quantiles_of_sorted(values, [*self._levels.values()])])
        return np.array(found)

    def keep(self, years: np.ndarray, part: np.ndarray) -> None:
        self._parts.append(part)

    def frame(self, measure: str) -> pd.DataFrame:
        """What `summarize` gives."""
        whole = np.concatenate(self._parts, 3)[self._measures.index(measure)]
        mean, *quantiles = np.moveaxis(whole, (1, 2), (-2, -1))
        like = self._data.deaths.isel(year=0, drop=True)
        labelled = xr.DataArray(mean, {**like.coords, "year": self.years}, self._data.deaths.dims)
        return as_table(labelled, dict(zip(self._levels, quantiles, strict=True)))


def by_age_and_year(values: pd.Series, data: MortalityData, years: np.ndarray) -> list:
    """Each population's name and table, from a column of a forecast's tidy frame."""
    ages = pd.Index(data.ages, name="age")
    surfaces = values.to_numpy().reshape(-1, len(ages), len(years))
    return [
        (population_name(part.deaths), pd.DataFrame(surface, ages, years))
        for (_, part), surface in zip(populations(data), surfaces, strict=True)
    ]
