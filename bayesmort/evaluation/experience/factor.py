"""The percentage of a standard table that gives the same annuity values as a fit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.experience import TAIL, actual_over_expected
from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.data.masks import informative
from bayesmort.data.mortality import from_counts
from bayesmort.errors import DataError, ShockWarning, check_between, warn_the_caller
from bayesmort.evaluation.experience.expected import is_constant, reference_rates
from bayesmort.models.relational import populations
from bayesmort.models.relational.experience import fitted_experience
from bayesmort.models.relational.model import Relational
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.standards.table import MortalityTable
from bayesmort.terms.shocks.shock import in_pandemic
from bayesmort.words import listed

_DRAWS = 1000
_FACTORS = np.geomspace(0.02, 50, 800)
# The lives of an open age group are about this many years into it.
_INTO_OPEN_GROUP = 3


def table_factor(fit: Fit, table: Any, interest: float = 0.03) -> pd.DataFrame:
    """Return the multiple of a table's q that gives each population the fit's annuity values.

    The annuities are those of the lives at risk, at their ages and on the rates of each year of
    the study. Shock years are left out. Give the result's `factor` to `table.scaled`.

    Args:
        fit: A fit of `Relational`, with any reference.
        table: A standard table's projection, whose factor then applies to its base table. A table
            with no years is taken to describe the middle `year` of the study.
        interest: The yearly rate at which the annuities are valued, net of their increases.

    Returns:
        A row for each population: the posterior median `factor`, in which 0.9 is 90% of the table,
        its 95% interval, and the mean `year` of the exposure. The interval is the posterior's,
        widened where necessary to every factor that the population's own deaths allow.
    """
    if not (isinstance(fit, Fit) and isinstance(fit.model, Relational)):
        raise TypeError(
            "table_factor takes a fit of bm.Relational. For the ratio of deaths with no fit, use "
            "bm.experience(data, reference=table)."
        )
    check_between("interest, a yearly rate such as 0.03,", interest, -0.2, 0.5)
    projected = _projected(table)
    surface = by_single_ages(fit.surface)
    lives = _lives_at_risk(fit, projected.surface, surface.domain.ages)
    cells = from_counts(0 * lives, lives, np.ones(lives.sizes["age"]))
    standard = _q(reference_rates(projected, cells, xr.ones_like(lives, bool)))
    if projected.surface.terminal:  # Nobody outlives such a table, whatever its factor.
        standard = standard.where(standard["age"] < projected.surface.domain.ages[-1], np.inf)
    factors = xr.DataArray(_FACTORS, dims="draw")
    rates_in = surface.thinned(_DRAWS).by_year()
    labels = {dim: lives[dim].values for dim in lives.dims if dim != "year"}
    fitted = scaled = xr.DataArray(0.0)
    for year in lives["year"].values[:, None]:
        weights = lives.sel(year=year).reset_coords(drop=True)
        fitted = fitted + _value(_q(rates_in(year).sel(labels)), weights, interest)
        scaled = scaled + _value(standard.sel(year=year) * factors, weights, interest)
    if fitted.isnull().any():
        raise DataError(
            "An annuity needs rates for the rest of life, and the fit's reference stops young. "
            "Join it to a table of older ages with followed_by, and fit again."
        )
    draws = xr.apply_ufunc(
        lambda values, curve: np.exp(np.interp(-values, -curve, np.log(_FACTORS))),
        fitted.stack(sample=SAMPLE),
        scaled,
        input_core_dims=[["sample"], ["draw"]],
        output_core_dims=[["sample"]],
        exclude_dims={"draw"},
        vectorize=True,
    )
    median, lower, upper = (draws.quantile(p, "sample") for p in (0.5, TAIL, 1 - TAIL))
    dims = [str(dim) for dim in lives.dims if dim not in GRID]
    levels = _levels_that_deaths_allow(fit, dims, lives["year"].values)
    lowest, highest = (level.reindex_like(median) for level in levels)
    lower, upper = xr.ufuncs.fmin(lower, median * lowest), xr.ufuncs.fmax(upper, median * highest)
    year = (lives * lives["year"]).sum(GRID) / lives.sum(GRID)
    columns = {"factor": median, "lower_95": lower, "upper_95": upper, "year": year.round()}
    return _frame(columns, dims)


def _levels_that_deaths_allow(
    fit: Fit, dims: list[str], years: np.ndarray
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return Poisson's 95% limits of each population's deaths over its fitted deaths.

    The prior draws a small population towards its reference. So the posterior's interval holds the
    truth on average over populations, but too seldom for one that is far from the reference.
    """
    rows = fitted_experience(fit, [*dims, "year"])
    rows = rows.assign(fitted=rows["fitted"] * rows["expected"]).set_index([*dims, "year"])
    totals = rows[["actual", "fitted"]].to_xarray().reindex(year=years).sum("year")
    totals = totals.where(totals["fitted"] > 0)
    limits = actual_over_expected(totals["actual"].values, totals["fitted"].values)
    lower, upper = (totals["actual"].copy(data=limits[end]) for end in ("lower_95", "upper_95"))
    return lower.where(upper.notnull()), upper


def _projected(table: Any) -> Forecast:
    if isinstance(table, MortalityTable):
        return table.project()
    if not isinstance(table, Forecast):
        raise TypeError(
            "table_factor takes a MortalityTable or its projection, and not this "
            f"{type(table).__name__}. Read one with bm.read_xtbml or bm.read_life_table."
        )
    return table


def _lives_at_risk(fit: Fit, table: Surface, single_ages: np.ndarray) -> xr.DataArray:
    """Return the exposure (..., age, year) by single ages, where the table has rates."""
    assert isinstance(fit.model, Relational)
    data = populations.without_reference(fit.data, fit.model.label)
    offsets = np.nan_to_num(data.age_widths / 2, posinf=_INTO_OPEN_GROUP)
    middles = np.minimum(data.ages + offsets.astype(int), single_ages[-1])
    exposure = data.exposure.where(informative(data), 0).assign_coords(age=middles)
    exposure = exposure.groupby("age").sum().transpose(..., *GRID)
    covered = exposure["age"] >= table.domain.ages[0]
    if not is_constant(table):
        covered = covered & (exposure["year"] >= table.domain.years[0])
    exposure = exposure.where(covered, 0)
    if not exposure.any():
        raise DataError(
            f"The fit has no lives at the ages and in the years of {table.title}, which starts at "
            f"age {table.domain.ages[0]} in {table.domain.years[0]}. Give a table that has them."
        )
    years = data.years[exposure.any([*data.population_dims, "age"]).values]
    exposure = exposure.sel(year=_without_shocks(years, fit, fit.model))
    # A population without exposure takes the ages of all the others.
    exposure = exposure.where(exposure.any(GRID), exposure.sum(data.population_dims))
    youngest = exposure["age"].values[exposure.any([*data.population_dims, "year"]).values][0]
    return exposure.reindex(age=single_ages[single_ages >= youngest], fill_value=0)


def _without_shocks(years: np.ndarray, fit: Fit, model: Relational) -> np.ndarray:
    """Leave out the reference's shock years, and warn if a shock stays in the comparison."""
    shocks = np.empty(0, int) if model.common is None else model.reference_fit(fit).shock_years
    calm = np.setdiff1d(years, shocks)
    years = calm if len(calm) else years
    if len(shocked := years[np.isin(years, shocks) | in_pandemic(years)]):
        warn_the_caller(
            f"The factor includes the pandemic or shock of {listed(shocked)}, which lowers the "
            "value of pensions. Study other years, or fit against bm.DynamicTrend's fit of a "
            "nation that has those years.",
            ShockWarning,
        )
    return years


def _q(rates: xr.DataArray) -> xr.DataArray:
    return rates.copy(data=core.death_probability(rates.values, 1)).reset_coords(drop=True)


def _value(q: xr.DataArray, lives: xr.DataArray, interest: float) -> xr.DataArray:
    """Return the value of 1 a year in advance for each of the lives, summed over age and year."""
    q = q.transpose("age", ...)
    discounted = (1 - q.values.clip(max=1)) / (1 + interest)
    annuities = np.ones(q.shape)
    for age in reversed(range(len(q) - 1)):
        annuities[age] += discounted[age] * annuities[age + 1]
    return xr.dot(q.copy(data=annuities), lives, dim=GRID)


def _frame(columns: dict[str, xr.DataArray], dims: list[str]) -> pd.DataFrame:
    results = xr.Dataset({name: one.reset_coords(drop=True) for name, one in columns.items()})
    frame = results.to_dataframe(dims) if dims else results.to_pandas().to_frame().T
    return frame.astype({"year": int})
