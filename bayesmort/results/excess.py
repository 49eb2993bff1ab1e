"""Excess deaths: those observed, less those that a fit expects without shocks."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.data.age_sums import covering
from bayesmort.data.domain import Domain
from bayesmort.data.draws import in_chunks
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError, check_choice
from bayesmort.results.forecaster import Forecaster
from bayesmort.results.later_rates import later_rates
from bayesmort.results.model_surface import predictor_of
from bayesmort.terms.shocks.shock import PANDEMIC, in_pandemic


def shock_years(draws: xr.Dataset, constant_data: xr.Dataset) -> np.ndarray:
    """Return the years that a fit keeps out of its trend, wholly or in part."""
    if "shock" in draws:
        return draws["shock_year"].values
    if "shock_probability" not in constant_data:
        return np.empty(0, int)
    # A model may leave its shock years out, and have no variable for them.
    probability = constant_data["shock_probability"]
    return probability["year"].values[(probability > 0.5).any(set(probability.dims) - {"year"})]


def pandemic_in_trend(data: MortalityData, shocks: np.ndarray) -> np.ndarray:
    """Return the years of COVID-19 that the data have, and that are not among the shock years."""
    return np.setdiff1d(data.years[in_pandemic(data.years)], shocks)


def chosen_years(data: MortalityData, shocks: np.ndarray, years: ArrayLike | None) -> np.ndarray:
    """Check a user's years, and return them; by default the shock years, and all from 2020."""
    if years is None:
        if not len(shocks):
            raise ValueError(
                "The fit has no shock years. Name them in the model's shocks=, or choose years."
            )
        chosen = np.union1d(shocks, data.years[data.years >= PANDEMIC[0]])
        return np.setdiff1d(chosen, pandemic_in_trend(data, shocks))
    wanted = np.ravel(years).tolist()
    unknown = [year for year in wanted if year not in data.years.tolist()]
    if unknown or not wanted:
        raise DataError(
            f"The data have no year {unknown[0] if unknown else years!r}. Choose one or more of "
            f"the years {data.years[0]} to {data.years[-1]}."
        )
    in_trend = np.intersect1d(wanted, pandemic_in_trend(data, shocks))
    if len(in_trend):
        raise ValueError(
            f"The model takes {in_trend[0]} for trend, so it expects the pandemic's deaths too. "
            "Fit bm.DynamicTrend(), or name the years in the model's shocks=."
        )
    return np.unique(wanted).astype(int)


def observed_and_expected(
    model: Forecaster, data: MortalityData, draws: xr.Dataset, years: np.ndarray
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the known deaths (..., age, year), and draws of those expected without shocks.

    If any of the years has later counts, all of them are given in those counts' age groups.
    """
    observed = data.deaths.sel(year=years)
    exposure = data.exposure.sel(year=years).where(observed.notnull())
    domain = Domain.of(data)

    def in_data_groups(some: xr.Dataset) -> xr.DataArray:
        predictor = predictor_of(model, domain, model.without_shocks(some))
        return model.observation.rate(predictor(years)) * exposure

    later = data.later
    if later is None or not np.isin(later.years, years).any():
        return observed, in_chunks(draws, exposure.size, in_data_groups)

    covers = covering(later.ages, later.age_widths, data.ages)
    starts = np.where(covers.any(0), later.ages[covers.argmax(0)], data.ages)
    groups = xr.DataArray(starts, {"age": data.ages}, name="group")

    def joined(of_data: xr.DataArray, of_later: xr.DataArray) -> xr.DataArray:
        """Add the data's age groups up to the later ones, and fill in the later counts."""
        added = of_data.groupby(groups).sum(min_count=1).rename(group="age")
        added = added.transpose(*of_data.dims)
        return added.fillna(of_later.reindex_like(added))

    def in_later_groups(some: xr.Dataset) -> xr.DataArray:
        rates = later_rates(model, data, model.without_shocks(some))
        return joined(in_data_groups(some), rates * later.exposure.where(later.deaths.notnull()))

    cells = 3 * data.deaths[..., 0].size * (len(years) + len(later.years))
    return joined(observed, later.deaths), in_chunks(draws, cells, in_later_groups)


def excess_deaths(
    observed: xr.DataArray, expected: xr.DataArray, share: bool, sum_over: str | Sequence[str]
) -> xr.DataArray:
    """Return observed less expected deaths, added up over some dimensions."""
    dims = [sum_over] if isinstance(sum_over, str) else list(sum_over)
    for dim in dims:
        check_choice("dimension", dim, list(map(str, observed.dims)))
    excess = -expected + observed  # In this order, chain and draw stay the first dimensions.
    if dims:
        excess, expected = (values.sum(dims, min_count=1) for values in (excess, expected))
    if share:
        relative = (excess / expected.where(expected > 0)).rename("excess_share")
        return relative.assign_attrs(long_name="Excess deaths as a share of the expected")
    return excess.rename("excess_deaths").assign_attrs(long_name="Excess deaths")
