"""Tables of the mean and quantiles of a surface's rates and death probabilities."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.summary import (
    INTERVALS,
    as_table,
    quantile_levels,
    quantiles_of_sorted,
    view_attribute,
)
from bayesmort.actuarial.surfaces.single_ages import by_single_ages, exports_single_ages
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.actuarial.surfaces.sweep import RateBlock, Reader, sweep
from bayesmort.data.domain import Domain
from bayesmort.data.draws import in_cache
from bayesmort.io.spreadsheets import provenance, write_workbook
from bayesmort.io.text import FilePath


class Projection(Reader):
    """Each cell's mean and quantiles, for the measures "m" and "q" or for one of them.

    Its tables are available once a sweep has read the surface. They are by single ages, unless the
    surface's ages are too few for that.
    """

    def __init__(
        self,
        surface: Surface,
        years: np.ndarray,
        measures: Sequence[str],
        intervals: Sequence[float] = INTERVALS,
    ) -> None:
        self.years = years
        self.single_ages = exports_single_ages(surface)
        self._measures = measures
        self._levels = quantile_levels(intervals)
        self._results: list[np.ndarray] = []
        # The surface itself is not kept, so that its draws can be freed after the sweep.
        self._domain = (by_single_ages(surface) if self.single_ages else surface).domain
        self._past_years = surface.past_years
        self._view = view_attribute(surface.views)
        self._title = surface.title
        self._notes = surface.notes
        self._n_draws = surface.n_draws

    @classmethod
    def of(
        cls,
        surface: Surface,
        years: np.ndarray,
        measure: str,
        intervals: Sequence[float] = INTERVALS,
    ) -> "Projection":
        """Return the finished projection of one measure, from a sweep of its own."""
        projection = cls(surface, years, [measure], intervals)
        sweep(surface, [projection])
        return projection

    def read(self, block: RateBlock) -> np.ndarray:
        """Return the block's statistics, (measure, statistic, age, year, ...)."""
        slices = in_cache(len(block.rates), block.rates[0].size)
        return np.concatenate([self._statistics(block, ages) for ages in slices], 2)

    def _statistics(self, block: RateBlock, ages: slice) -> list:
        m = np.array(np.moveaxis(block.rates[ages], (2, 3), (-2, -1)), order="C")
        rows = {"m": m.reshape(*m.shape[:-2], -1)}
        rows["m"].sort()
        if "q" in self._measures:
            # q rises with m, so it is sorted too.
            rows["q"], _ = core.probabilities(
                rows["m"], self._domain.ages[ages], self._domain.widths[ages], block.sex[..., None]
            )
        levels = [*self._levels.values()]
        return [
            [rows[measure].mean(-1), *quantiles_of_sorted(rows[measure], levels)]
            for measure in self._measures
        ]

    def keep(self, years: np.ndarray, result: np.ndarray) -> None:
        self._results.append(result)

    def frame(self, measure: str) -> pd.DataFrame:
        """Return a row for each population, age and year, with the columns of `summarize`."""
        statistics = np.concatenate(self._results, 3)[self._measures.index(measure)]
        mean, *quantiles = np.moveaxis(statistics, (1, 2), (-2, -1))
        template = self._domain.template(age=self._domain.ages, year=self.years)
        columns = dict(zip(self._levels, quantiles, strict=True))
        return as_table(template.copy(data=mean), columns).assign(**self._view)

    def to_excel(self, path: FilePath, statistic: str) -> None:
        """Write one statistic of q by age and year, with a sheet for each population."""
        tables = sheets(self._domain, self.years, self.frame("q")[statistic].to_numpy())
        within = "a year; 1 at the last age" if self.single_ages else "the age group"
        about = {
            "Values": f"q, the probability of dying within {within}",
            "Statistic": f"{statistic} of {self._n_draws} paths, cell by cell",
            "Model": self._title,
            "Fitted years": f"{self._past_years[0]} to {self._past_years[-1]}",
        }
        write_workbook(tables, [*about.items(), *provenance(self._view, self._notes)], path)


def sheets(domain: Domain, years: np.ndarray, values: np.ndarray) -> list[tuple[str, pd.DataFrame]]:
    """Return each population's name, and its values by age and year."""
    ages = pd.Index(domain.ages, name="age")
    grids = values.reshape(-1, len(ages), len(years))
    return [
        (name, pd.DataFrame(grid, ages, years))
        for name, grid in zip(domain.population_names(), grids, strict=True)
    ]


def median_rates(surface: Surface, years: np.ndarray) -> xr.DataArray:
    """Return each cell's median rate (..., age, year), for a surface that is at its finest ages."""
    template = surface.domain.template(age=surface.domain.ages, year=years)
    medians = Projection.of(surface, years, "m").frame("m")["median"].to_numpy()
    return template.copy(data=medians.reshape(template.shape))
