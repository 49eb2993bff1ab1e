"""The data's age groups, for draws that describe single ages.

Such draws carry two coordinates along `cell_age`. `cell_group` is the lower bound of the group that
holds each age, or -1 if none does, and `cell_exposure` is the age's weight in that group by year.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmort.actuarial.surfaces.surface import with_ages
from bayesmort.ages.exposure import carried_forward
from bayesmort.data.age_sums import CELL_AGE, CELL_EXPOSURE, CELL_GROUP
from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.results.forecaster import Predictor
from bayesmort.terms import exposure_error
from bayesmort.terms.base import ForecastRequest

# The mean of this many paths is precise enough to carry the exposure into the future.
_PATHS = 100


def coordinates(data: MortalityData, cell_exposure: xr.DataArray | None) -> xr.Coordinates:
    """Return the coordinates that tie a fit's single ages to the groups, if it has single ages."""
    if cell_exposure is None:
        return xr.Coordinates()
    observations = Observations.of(data, cell_exposure)
    sums = observations.sums
    assert sums
    groups = np.where(sums.groups.any(0), data.ages[sums.groups.argmax(0)], -1)
    dims = *observations.populations, CELL_AGE, "year"
    labels = {CELL_AGE: observations.ages, CELL_GROUP: (CELL_AGE, groups)}
    return xr.Coordinates({**labels, CELL_EXPOSURE: (dims, np.ascontiguousarray(sums.exposure))})


def on_groups(predictor: Predictor, draws: xr.Dataset) -> Predictor:
    """Return the predictor of the data's groups, given that of the draws' own ages."""
    if CELL_EXPOSURE not in draws.coords:
        return predictor
    of_cells = draws[CELL_GROUP].values
    groups = np.unique(of_cells[of_cells >= 0])
    exposure = draws[CELL_EXPOSURE].variable
    all_years = draws.indexes["year"]

    def group_predictor(years: np.ndarray) -> xr.DataArray:
        cells = predictor(years)
        # This runs on every block of a surface, so it keeps the cells' order in memory.
        by_age = cells.variable.transpose("year", "age", ...)
        periods = all_years.get_indexer(years)
        weights = exposure.isel(year=periods).set_dims(("year", CELL_AGE, *by_age.dims[2:])).values
        values = by_age.values[:, np.searchsorted(draws[CELL_AGE].values, groups)]
        for i in np.flatnonzero(np.bincount(of_cells[of_cells >= 0])[groups] > 1):
            first, *_, last = np.flatnonzero(of_cells == groups[i])
            ages = np.s_[:, first : last + 1]
            expected = np.einsum("ya...,ya...->y...", np.exp(by_age.values[ages]), weights[ages])
            values[:, i] = np.log(expected / weights[ages].sum(1))
        if exposure_error.NAME in draws:
            errors = draws.variables[exposure_error.NAME].isel(year=periods)
            errors = errors.set_dims(("year", exposure_error.DIM, *by_age.dims[2:]))
            values[:, np.searchsorted(groups, draws[exposure_error.DIM].values)] += errors.values
        return with_ages(cells, xr.Variable(by_age.dims, values), groups)

    return group_predictor


def by_cell(request: ForecastRequest, draws: xr.Dataset) -> ForecastRequest:
    """Return the request with its counts divided among the draws' own ages."""
    if CELL_EXPOSURE not in draws.coords:
        return request
    observations = request.observations.over_ages(draws[CELL_EXPOSURE])
    return replace(request, observations=observations.by_cell)


def extend(
    paths: xr.Dataset,
    draws: xr.Dataset,
    request: ForecastRequest,
    predictor_of: Callable[[xr.Dataset], Predictor],
) -> xr.Dataset:
    """Add the future exposure within groups to a forecast's paths. `request` is by cell.

    The last year's cohorts grow older and die at the paths' mean rates. Any error in the last
    year's exposure stays.
    """
    if CELL_EXPOSURE not in draws.coords:
        return paths
    observations = request.observations
    past = draws[CELL_EXPOSURE].transpose(*observations.populations, CELL_AGE, "year")
    some = paths.isel(chain=[0], draw=slice(_PATHS))
    log_rates = predictor_of(some)(np.append(observations.years[-1], request.years)).mean(SAMPLE)
    rates = np.exp(log_rates.transpose(*observations.populations, "year", "age").values)
    future = carried_forward(observations.exposure[..., -1], rates, observations.step)
    exposure = np.concatenate([past.values, future.mT], -1)
    paths = paths.assign_coords({CELL_EXPOSURE: (past.dims, exposure)})
    if exposure_error.NAME in draws:
        periods = np.minimum(np.arange(paths.sizes["year"]), len(observations.years) - 1)
        paths[exposure_error.NAME] = draws.variables[exposure_error.NAME].isel(year=periods)
    return paths
