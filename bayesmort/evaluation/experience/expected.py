"""A reference's death rates in the cells of other data."""

from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID, sex_named, year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError
from bayesmort.models.relational.ages import in_groups
from bayesmort.models.relational.table import StandardTable, is_table
from bayesmort.results.estimate import Estimate
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.standards.table import MortalityTable
from bayesmort.words import listed, place_of

# Observed counts that reach this age cover an open group.
_OLD_ENOUGH = 100


def reference_rates(reference: Any, data: MortalityData, needed: xr.DataArray) -> xr.DataArray:
    """Return a reference's central rates in the data's cells, with 0 where none is `needed`.

    A fit or a forecast gives its mean rates, and data their observed ones.
    """
    if isinstance(reference, MortalityTable) and set(reference.q.dims) - {"sex", *GRID}:
        reference = reference.project()  # A surface can have further dimensions, such as bands.
    if isinstance(reference, MortalityData):
        rates = _observed_rates(reference, data)
    elif isinstance(reference, Fit | Estimate | Forecast):
        rates = _mean_rates(reference.surface, data)
    elif is_table(reference):
        rates = StandardTable.of(reference).rates_for(data)
    else:
        raise TypeError(
            "reference takes a standard table, its projection, a fit, a forecast or a nation's "
            f"data; not this {type(reference).__name__}. Read a table with bm.read_xtbml or "
            "bm.read_life_table."
        )
    rates = _of_populations(rates, data)
    _refuse_gaps(rates.isnull() & needed, rates)
    return rates.fillna(0).broadcast_like(needed).reset_coords(drop=True)


def _observed_rates(nation: MortalityData, data: MortalityData) -> xr.DataArray:
    """Pool the nation's age groups that overlap each of the data's."""
    starts, ends = data.ages[:, None], (data.ages + data.age_widths)[:, None]
    overlap = np.minimum(ends, nation.ages + nation.age_widths) - np.maximum(starts, nation.ages)
    wanted = np.where(np.isinf(ends), np.maximum(_OLD_ENOUGH - starts, 1), ends - starts)
    covered = overlap.clip(0).sum(1, keepdims=True) >= wanted
    pools = xr.DataArray(1.0 * (covered & (overlap > 0)), {"group": data.ages, "age": nation.ages})
    deaths, exposure = (
        xr.dot(counts.where(nation.observed, 0), pools, dim="age").rename(group="age")
        for counts in (nation.deaths, nation.exposure)
    )
    rates = deaths / exposure.where(exposure > 0)
    return rates.reindex(year=_periods(nation.years, data)).assign_coords(year=data.years)


def _mean_rates(surface: Surface, data: MortalityData) -> xr.DataArray:
    """Average the draws, in the surface's own age groups if the data have the same ones."""
    domain = surface.domain
    groups = set(zip(data.ages, data.age_widths, strict=True))
    same_groups = groups <= set(zip(domain.ages, domain.widths, strict=True))
    rates_in = (surface if same_groups else by_single_ages(surface)).by_year()
    periods = _periods(domain.years, data)
    if is_constant(surface):
        periods[:] = domain.years[0]
    years = np.intersect1d(periods, domain.years)
    years = years if len(years) else domain.years[:1]
    means = [rates_in(year).mean(SAMPLE, skipna=False) for year in years[:, None]]
    rates = xr.concat(means, "year").assign_coords(domain.labels).transpose("age", ...)
    if not same_groups:
        known = data.ages >= domain.ages[0]
        values = in_groups(rates.values, domain.ages[0], data.ages[known], data.age_widths[known])
        rates = rates.reindex(age=data.ages[known])
        rates = rates.copy(data=values.reshape(rates.shape))
    return rates.reindex(age=data.ages, year=periods).assign_coords(year=data.years)


def is_constant(surface: Surface) -> bool:
    """Whether it is a table with no improvements, which serves the years before its base year."""
    if surface.n_draws > 1 or not len(surface.future_years):
        return False
    return not surface.rates().diff("year").fillna(0).any()


def _periods(years: np.ndarray, data: MortalityData) -> np.ndarray:
    """Return the periods on these years' grid that hold the middles of the data's periods."""
    middles = data.years + year_step(data.years) // 2
    return middles - (middles - years[0]) % year_step(years)


def _of_populations(rates: xr.DataArray, data: MortalityData) -> xr.DataArray:
    """Give each of the data's populations its own rates. A reference with one serves them all."""
    cells = data.deaths
    single = [dim for dim in rates.dims if dim not in GRID and rates.sizes[dim] == 1]
    rates = rates.squeeze(single)
    if "sex" in rates.coords and "sex" not in rates.dims and "sex" in cells.coords:
        sex = sex_named(rates["sex"].item())
        if others := [
            one for one in np.ravel(cells["sex"]) if sex not in ("total", sex_named(one))
        ]:
            raise DataError(
                f"The reference is for {sex} lives, but the data's sex is {listed(others)}. Give "
                "a reference with each of the data's sexes."
            )
    rates = rates.reset_coords(drop=True)
    for dim in [dim for dim in rates.dims if dim not in GRID]:
        labels = rates[dim].values.tolist()
        if dim not in cells.coords or not set(np.ravel(cells[dim]).tolist()) <= set(labels):
            theirs = listed(np.ravel(cells[dim])) if dim in cells.coords else "none"
            raise DataError(
                f"The reference differs by {dim} ({listed(labels)}), and the data have {theirs}. "
                f"Give a reference with the data's labels, or with only one {dim}."
            )
        rates = rates.sel({dim: cells[dim].values})
    return rates.reset_coords(drop=True)


def _refuse_gaps(gaps: xr.DataArray, rates: xr.DataArray) -> None:
    """Refuse cells that have exposure and no rate, and say how to select the others."""
    if not gaps.any():
        return
    if rates.isnull().all():
        raise DataError("The reference has none of the data's ages and years. Give one that has.")
    for dim in GRID:
        has_rates = rates.notnull().any(set(rates.dims) - {dim}).values
        if (lacking := gaps.any(set(gaps.dims) - {dim}).values & ~has_rates).any():
            labels = rates[dim].values
            raise DataError(
                f"The reference has no rates for the {dim} {listed(labels[lacking])}. Give one "
                f"that has, or select data.sel({dim}=slice({labels[has_rates][0]}, "
                f"{labels[has_rates][-1]}))."
            )
    first = gaps.isel(dict(zip(gaps.dims, np.argwhere(gaps.values)[0], strict=True)))
    raise DataError(
        f"The reference has no rate at {place_of({dim: first[dim].item() for dim in gaps.dims})}, "
        "where the data have lives. Leave that age or year out with data.sel(), or give a fit of "
        "the reference."
    )
