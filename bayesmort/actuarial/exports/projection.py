"""A forecast's rates and death probabilities as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.summary import (
    INTERVALS,
    as_table,
    named_view,
    quantile_levels,
    quantiles_of_sorted,
)
from bayesmort.actuarial.sweep import Block, Reader
from bayesmort.data.draws import in_cache
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.validity import population_name
from bayesmort.io.spreadsheets import provenance, write_workbook
from bayesmort.io.text import FilePath


class Projection(Reader):
    """Each cell's mean and quantiles, of "m" or of the life table's "q" or both."""

    def __init__(
        self,
        draws: xr.Dataset,
        data: MortalityData,
        years: np.ndarray,
        measures: Sequence[str],
        views: Sequence[str],
        intervals: Sequence[float] = INTERVALS,
    ) -> None:
        self._view = named_view(views)
        self.years, self._data, self._measures = years, data, measures
        self._levels, self._parts = quantile_levels(intervals), list[np.ndarray]()
        self._count = draws.sizes["chain"] * draws.sizes["draw"]

    def read(self, block: Block) -> np.ndarray:
        """(measure, statistic, age, year, ...)."""
        ages = in_cache(len(block.rates), block.rates[0].size)
        return np.concatenate([self._statistics(block, some) for some in ages], 2)

    def _statistics(self, block: Block, some: slice) -> list:
        m = np.array(np.moveaxis(block.rates[some], (2, 3), (-2, -1)), order="C")
        rows = {"m": m.reshape(*m.shape[:-2], -1)}
        rows["m"].sort()
        if "q" in self._measures:
            # It rises with the rate, so it is in order too.
            ages, widths = self._data.ages[some], self._data.age_widths[some]
            rows["q"], _ = core.probabilities(rows["m"], ages, widths, block.sex[..., None])
        levels = [*self._levels.values()]
        return [[rows[x].mean(-1), *quantiles_of_sorted(rows[x], levels)] for x in self._measures]

    def keep(self, years: np.ndarray, part: np.ndarray) -> None:
        self._parts.append(part)

    def frame(self, measure: str) -> pd.DataFrame:
        """What `summarize` gives."""
        whole = np.concatenate(self._parts, 3)[self._measures.index(measure)]
        mean, *quantiles = np.moveaxis(whole, (1, 2), (-2, -1))
        like = self._data.deaths.isel(year=0, drop=True)
        labelled = xr.DataArray(mean, {**like.coords, "year": self.years}, self._data.deaths.dims)
        columns = dict(zip(self._levels, quantiles, strict=True))
        return as_table(labelled, columns).assign(**self._view)

    def to_excel(self, path: FilePath, statistic: str, model: object) -> None:
        data, ages = self._data, pd.Index(self._data.ages, name="age")
        surfaces = self.frame("q")[statistic].to_numpy().reshape(-1, len(ages), len(self.years))
        tables = [
            (population_name(part.deaths), pd.DataFrame(surface, ages, self.years))
            for (_, part), surface in zip(populations(data), surfaces, strict=True)
        ]
        about = {
            "Values": "q, the probability of dying within the age group; 1 in an open one",
            "Statistic": f"{statistic} of {self._count} paths, cell by cell",
            "Model": str(model).splitlines()[0],
            "Fitted years": f"{data.years[0]} to {data.years[-1]}",
        }
        write_workbook(tables, [*about.items(), *provenance(self._view, data.notes)], path)
