"""Excess deaths in a fit's shock years, by broad age band."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.summary import summarize
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import Span, year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.plotting.selection import with_fewer_draws
from bayesmort.results.excess import excess_deaths, observed_and_expected, pandemic_in_trend
from bayesmort.results.fit import Fit

DRAWS = 1000
_BAND_STARTS = (15, 45, 65, 75, 85)


class Excess(NamedTuple):
    """Observed and expected deaths, which are both NaN where no deaths are known.

    Attributes:
        observed: The deaths (..., ages, year). The labels of `ages` are text, such as "65-74".
        expected: Draws (chain, draw, ..., ages, year) of the deaths without shocks.
    """

    observed: xr.DataArray
    expected: xr.DataArray

    @classmethod
    def of(cls, fit: Fit) -> "Excess | None":
        """Return the deaths of the fit's shock years, or None if it has none.

        Other years are part of the trend, so their excess would be near zero whatever happened.
        """
        data = fit.data
        years = np.intersect1d(fit.shock_years, observed_years(data))
        if not len(years):
            return None
        starts = _band_starts(data)
        names = _band_names(data, starts)

        def by_band(deaths: xr.DataArray) -> xr.DataArray:
            members = np.arange(len(starts))[:, None] == _band_of(deaths["age"].values, starts)
            bands = xr.DataArray(members.astype(float), {"ages": names, "age": deaths["age"]})
            return xr.dot(deaths.fillna(0), bands, dim="age").reindex(year=years, fill_value=0)

        observed: Any = 0
        expected: Any = 0
        some = with_fewer_draws(fit, DRAWS).posterior
        # One year at a time, since a long record of many populations would fill the memory.
        for year in years:
            deaths, draws = observed_and_expected(fit.model, data, some, np.array([year]))
            observed = observed + by_band(deaths)
            expected = expected + by_band(draws)
        known = (expected > 0).any(SAMPLE)
        return cls(observed.where(known), expected.where(known))

    def deaths(self, *sum_over: str) -> xr.DataArray:
        """Return draws of the excess deaths, added up over these dimensions."""
        return excess_deaths(self.observed, self.expected, False, sum_over)

    def share(self, *sum_over: str) -> xr.DataArray:
        """Return draws of the excess as a share of the expected deaths."""
        return excess_deaths(self.observed, self.expected, True, sum_over)

    def with_totals(self, data: MortalityData) -> "Excess":
        """Return these deaths with years as text, and with the pandemic's and the sexes' totals."""
        step = year_step(data.years)
        years = self.observed["year"].values
        names = [str(Span(year, step)) for year in years]
        result = Excess(*(deaths.assign_coords(year=names) for deaths in self))
        pandemic = pandemic_in_trend(data, np.empty(0, int))
        if len(pandemic) > 1 and np.isin(pandemic, years).all():
            label = str(Span(pandemic[0], len(pandemic) * step))
            result = _with_total(result, "year", label, np.isin(years, pandemic))
        if "sex" in data.population_dims and set(data.deaths["sex"].values) == {"female", "male"}:
            result = _with_total(result, "sex", "total")
        return result

    def frame(self) -> pd.DataFrame:
        """Return a row for each measure, population, year and age band, and for all ages."""
        measures = {
            name: xr.concat([measure(), measure("ages").expand_dims(ages=["all"])], "ages")
            for name, measure in (("excess_deaths", self.deaths), ("share_of_expected", self.share))
        }
        return summarize(xr.Dataset(measures).transpose(..., "year", "ages")).dropna(
            subset="median"
        )


def observed_years(data: MortalityData) -> np.ndarray:
    """Return the years in which any deaths are known, among the later counts too."""
    years = data.years[data.observed.any([*data.population_dims, "age"]).values]
    later = data.later
    return np.union1d(years, observed_years(later)) if later else years


def _with_total(excess: Excess, dim: str, label: str, among: np.ndarray | None = None) -> Excess:
    """Append a total along a dimension. It is NaN if any of its parts is."""

    def extended(deaths: xr.DataArray) -> xr.DataArray:
        parts = deaths if among is None else deaths.isel({dim: among})
        return xr.concat([deaths, parts.sum(dim, skipna=False).expand_dims({dim: [label]})], dim)

    return Excess(*map(extended, excess))


def _band_starts(data: MortalityData) -> np.ndarray:
    """Return the first age of each band. No band divides a group of the later counts."""
    later = data.later
    ages = np.intersect1d(data.ages, later.ages) if later else data.ages
    positions = np.searchsorted(ages, _BAND_STARTS)
    return np.union1d(data.ages[:1], ages[positions[positions < len(ages)]])


def _band_of(ages: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.searchsorted(starts, ages, side="right") - 1


def _band_names(data: MortalityData, starts: np.ndarray) -> list[str]:
    bands = _band_of(data.ages, starts)
    ends = data.ages + data.age_widths
    return [str(Span(start, ends[bands == i][-1] - start)) for i, start in enumerate(starts)]
