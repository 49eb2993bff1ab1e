"""The one place where a model's draws become a surface of death rates."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from bayesmort.actuarial.surface import RatesByYear, Surface
from bayesmort.data.domain import Domain
from bayesmort.data.mortality import MortalityData
from bayesmort.results.forecaster import Forecaster, Predictor


def surface_of(
    model: Forecaster,
    data: MortalityData,
    draws: xr.Dataset,
    future_years: np.ndarray | None = None,
) -> Surface:
    """Return the model's rates on the data's cells, and in any future years that the draws have."""
    domain = Domain.of(data)
    last_past_year = domain.years[-1]
    if future_years is not None:
        domain = replace(domain, years=np.append(domain.years, future_years))
    source = partial(_rates_of, model, domain)
    return Surface(domain, draws, source, model, last_past_year, notes=data.notes)


def predictor_of(model: Forecaster, domain: Domain, draws: xr.Dataset) -> Predictor:
    """Return a function from years to the link of the rates, (chain, draw, ..., age, year)."""
    predictor = model.predictor(draws)
    return lambda years: domain.arrange(predictor(years))


def _rates_of(model: Forecaster, domain: Domain, draws: xr.Dataset) -> RatesByYear:
    predictor = predictor_of(model, domain, draws)
    return lambda years: model.observation.rate(predictor(years))
