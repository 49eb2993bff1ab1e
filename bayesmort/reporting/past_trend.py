"""The forecast under each population's own past trend."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.actuarial.life_tables.tables import life_table
from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.thinning import thinned
from bayesmort.data.draws import SAMPLE
from bayesmort.results.fit import Fit

# The local trend's slope has a half-life of about a decade, so a shorter record cannot tell a
# passing spell from a long-run trend.
SHORTEST_RECORD = 10
_LONGEST_WINDOW = 30
_DRAWS = 200


class PastTrend(NamedTuple):
    """The continuation of each age's average yearly fall from `first_year` to `last_year`.

    Attributes:
        expectancy: The period life expectancy (..., age, year), from `last_year` onwards.
    """

    first_year: int
    last_year: int
    expectancy: xr.DataArray

    @classmethod
    def of(cls, fit: Fit, future_years: np.ndarray) -> "PastTrend | None":
        """Continue the fit's trend through these years. Return None if the record is too short."""
        years = fit.data.years
        last = years[-1]
        first = years[years >= last - _LONGEST_WINDOW][0]
        if last - first < SHORTEST_RECORD:
            return None
        start, end = (median_rates(fit, year) for year in (first, last))
        ahead = np.append(last, future_years)
        elapsed = xr.DataArray(ahead - last, {"year": ahead})
        rates = end * (end / start) ** (elapsed / (last - first))
        return cls(int(first), int(last), life_table(rates)["ex"])

    def __str__(self) -> str:
        return (
            f"after {self.last_year}, the death rate at each age keeps falling at its average pace "
            f"since {self.first_year}, with the effects of shocks left out"
        )


def median_rates(fit: Fit, year: int) -> xr.DataArray:
    """Return a fitted year's median rates (..., age) by single ages, without transient effects."""
    draws = fit.model.without_shocks(thinned(fit.posterior, _DRAWS))
    rates = by_single_ages(fit.surface.with_draws(draws)).rates(np.array([year]))
    return rates.isel(year=0, drop=True).median(SAMPLE, skipna=False)
