"""A model's rates in the age groups of the data's later counts."""

import numpy as np
import xarray as xr

from bayesmort.data.age_sums import CELL_AGE, CELL_EXPOSURE, covering
from bayesmort.data.draws import SAMPLE
from bayesmort.data.later import counts
from bayesmort.data.mortality import MortalityData
from bayesmort.results.forecaster import Forecaster
from bayesmort.terms import exposure_error


def later_rates(model: Forecaster, data: MortalityData, draws: xr.Dataset) -> xr.DataArray:
    """Return the draws' rates on the cells of `data.later`, (chain, draw, ..., age, year).

    They include the errors of that source, so that times `data.later.exposure` they are the
    expected values of `data.later.deaths`.
    """
    later = counts.stored_in(data.to_dataset())
    predictor = model.single_age_predictor(draws)
    assert later is not None and predictor is not None
    years = later["year"].values
    ages = draws[CELL_AGE].values
    log_rates = predictor(years).reset_coords(drop=True).rename(age=CELL_AGE)
    if exposure_error.NAME in draws:
        errors = draws[exposure_error.NAME].sel(year=years)
        starts = errors[exposure_error.DIM].values
        widths = data.age_widths[np.searchsorted(data.ages, starts)]
        within = xr.DataArray(covering(starts, widths, ages), dims=(exposure_error.DIM, CELL_AGE))
        log_rates = log_rates + xr.dot(errors, within, dim=exposure_error.DIM)
    covers = covering(later["age"].values, later["age_width"].values, ages)
    weights = draws[CELL_EXPOSURE].sel(year=years).reset_coords(drop=True) * xr.DataArray(
        covers, {"age": later["age"].values}, ("age", CELL_AGE)
    )
    rates = xr.dot(np.exp(log_rates), weights / weights.sum(CELL_AGE), dim=CELL_AGE)
    for name, loadings in counts.error_loadings(later, data.ages[0]).items():
        if name in draws:
            rates = rates * np.exp(xr.dot(draws[name], loadings, dim=loadings.dims[-1:]))
    cells = later["deaths"]
    return rates.reset_coords(drop=True).transpose(*SAMPLE, *cells.dims).assign_coords(cells.coords)
