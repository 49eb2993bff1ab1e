"""The one place where a model's draws become a surface of death rates."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from bayesmort.actuarial.causes import with_causes
from bayesmort.actuarial.surfaces.single_ages import shared_step
from bayesmort.actuarial.surfaces.surface import RatesByYear, SingleAges, Surface
from bayesmort.data.domain import Domain
from bayesmort.data.mortality import MortalityData
from bayesmort.results.forecaster import Forecaster, Predictor

_MODELLED = "the model itself describes single ages to 120"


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
    surface = Surface(domain, draws, source, model, last_past_year, notes=data.notes)
    if data.causes:
        surface = with_causes(surface, data.causes, partial(_shares_of, model, domain))
    if model.single_age_predictor(draws.isel(draw=slice(1))) is None:
        return replace(surface, single_ages=shared_step(surface, data))
    single_source = partial(_single_age_rates_of, model, domain)
    return replace(surface, single_ages=SingleAges(single_source, _MODELLED, modelled=True))


def predictor_of(model: Forecaster, domain: Domain, draws: xr.Dataset) -> Predictor:
    """Return a function from years to the link of the rates, (chain, draw, ..., age, year)."""
    predictor = model.predictor(draws)
    return lambda years: domain.arrange(predictor(years))


def _rates_of(model: Forecaster, domain: Domain, draws: xr.Dataset) -> RatesByYear:
    predictor = predictor_of(model, domain, draws)
    return lambda years: model.observation.rate(predictor(years))


def _shares_of(model: Forecaster, domain: Domain, draws: xr.Dataset) -> RatesByYear:
    shares = model.cause_shares(draws)
    assert shares is not None
    return lambda years: domain.arrange(shares(years))


def _single_age_rates_of(model: Forecaster, domain: Domain, draws: xr.Dataset) -> RatesByYear:
    log_rates = model.single_age_predictor(draws)
    assert log_rates is not None
    return lambda years: xr.ufuncs.exp(domain.arrange(log_rates(years)))
