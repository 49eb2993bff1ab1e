"""The one place where a model's draws become a surface of death rates."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from bayesmort.actuarial.surface import RatesByYear, Surface
from bayesmort.data.age_sums import CELL_EXPOSURE, AgeSums
from bayesmort.data.domain import Domain
from bayesmort.data.mortality import MortalityData
from bayesmort.results.forecaster import Forecaster, Predictor


def surface_of(
    model: Forecaster,
    data: MortalityData,
    draws: xr.Dataset,
    constant_data: xr.Dataset,
    future_years: np.ndarray | None = None,
) -> Surface:
    """Return the model's rates on the data's cells, and in any future years that the draws have."""
    domain = Domain.of(data)
    last_past_year = domain.years[-1]
    if future_years is not None:
        domain = replace(domain, years=np.append(domain.years, future_years))
    source = partial(_rates_of, model, domain, constant_data)
    return Surface(domain, draws, source, model, last_past_year, notes=data.notes)


def on_data_cells(
    predictor: xr.DataArray, domain: Domain, constant_data: xr.Dataset
) -> xr.DataArray:
    """Return a model's predictor on the data's domain, as (chain, draw, ..., age, year).

    If the model describes finer ages, each group's rate is their mean, weighted by exposure. Future
    years have the weights of the last fitted one.
    """
    predictor = domain.arrange(predictor)
    if CELL_EXPOSURE not in constant_data:
        return predictor
    exposure = constant_data[CELL_EXPOSURE].sel(year=predictor["year"].values, method="ffill")
    log_rates = AgeSums.of(domain.ages, domain.widths, exposure).log_rates(predictor.values)
    coords = {**predictor.drop_vars("age").coords, "age": domain.ages}
    return xr.DataArray(log_rates, coords, predictor.dims)


def predictor_of(
    model: Forecaster, domain: Domain, constant_data: xr.Dataset, draws: xr.Dataset
) -> Predictor:
    """Return a function from years to the link of the draws' rates, on the data's domain."""
    predictor = model.predictor(draws)
    return lambda years: on_data_cells(predictor(years), domain, constant_data)


def _rates_of(
    model: Forecaster, domain: Domain, constant_data: xr.Dataset, draws: xr.Dataset
) -> RatesByYear:
    predictor = predictor_of(model, domain, constant_data, draws)
    return lambda years: model.observation.rate(predictor(years))
