"""Where a forecast starts: from observed rates, or from fitted ones that are checked first.

In the check, an age is missed if its latest deaths lie outside a 95% interval about the fitted
ones. The interval includes the likelihood's noise and the forecast's spread one period ahead, so a
gap that the forecast's first intervals cover is not a miss. A correct model misses at most one age
in twenty, and a population is flagged if chance cannot explain its number of misses.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.actuarial.surfaces.single_ages import reading_of, shared_step
from bayesmort.actuarial.surfaces.splitting import spread_over_ages
from bayesmort.actuarial.surfaces.surface import RatesByYear, Source, Surface
from bayesmort.data.domain import Domain
from bayesmort.data.draws import SAMPLE
from bayesmort.data.masks import informative
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.observations import Observations
from bayesmort.data.validity import first_cell, population_name
from bayesmort.errors import warn_the_caller
from bayesmort.inference.shock_years import shock_probability
from bayesmort.likelihoods.base import Likelihood
from bayesmort.results.forecaster import with_likelihood
from bayesmort.results.residuals import completed_deaths
from bayesmort.words import first_few

_MISS_RATE = 0.05
# The probability that a correct model gets a warning, over all its populations.
_FALSE_ALARMS = 0.001
# Overdispersion can pass off one year's gap as noise, but not a gap that lasts. So the last year
# is tested alone, and then together with those before it.
_YEARS = 3
_MOST_DRAWS = 250

_Shift = Callable[[xr.Dataset], xr.DataArray]


def from_observed_rates(surface: Surface, likelihood: Likelihood, data: MortalityData) -> Surface:
    """Return the surface with its future shifted to start from the last year's observed rates.

    The shift is on the scale of the likelihood's link. Past years keep their fitted rates. A
    model's own single ages take the same shift, which is spread smoothly over any wide groups.
    """
    with np.errstate(divide="ignore"):
        observed = likelihood.link(data.rates.isel(year=[-1]))
    if (unusable := ~np.isfinite(observed)).any():
        warn_the_caller(
            f"{int(unusable.sum())} cells of the last year have no deaths or no data, the "
            f"first {first_cell(unusable)[1]}. They jump off from their fitted rates instead.",
            UserWarning,
        )
    last_year = data.years[-1]
    shift_of = partial(_shift, surface.source, likelihood, observed.where(~unusable))
    source = partial(_shifted_rates, surface.source, likelihood, last_year, shift_of)
    shifted = replace(surface, source=source)
    single = reading_of(surface)
    if not single.modelled:
        return replace(shifted, single_ages=shared_step(shifted, data))
    shift_of = partial(_single_age_shift, shift_of, single.source, Domain.of(data))
    source = partial(_shifted_rates, single.source, likelihood, last_year, shift_of)
    return replace(shifted, single_ages=single._replace(source=source))


def _shift(
    source: Source, likelihood: Likelihood, observed: xr.DataArray, draws: xr.Dataset
) -> xr.DataArray:
    """Return the shift (chain, draw, ..., age) from each draw's last fitted year to `observed`.

    `observed` is the link of that year's rates, (..., age, year). Where it is NaN nothing shifts.
    """
    fitted = likelihood.link(source(draws)(observed["year"].values))
    return (-fitted + observed).fillna(0).isel(year=0, drop=True)


def _single_age_shift(
    shift_of: _Shift, single_source: Source, domain: Domain, draws: xr.Dataset
) -> xr.DataArray:
    """Return the groups' shift, spread over the single ages of the `domain`'s last year."""
    fitted = single_source(draws)(domain.years[-1:]).isel(year=0, drop=True)
    return spread_over_ages(shift_of(draws), fitted, domain)


def _shifted_rates(
    source: Source, likelihood: Likelihood, last_year: int, shift_of: _Shift, draws: xr.Dataset
) -> RatesByYear:
    """Return the draws' rates, with their shift applied in the years after `last_year`."""
    fitted_in = source(draws)
    shift = shift_of(draws)
    factor = np.exp(shift)

    def rates_in(years: np.ndarray) -> xr.DataArray:
        rates = fitted_in(years)
        is_future = rates["year"] > last_year
        if not is_future.any():
            return rates
        # Under a log link the shift is a factor, which saves a logarithm and an exponential.
        if likelihood.link_name == "log m":
            shifted = rates * factor
        else:
            with np.errstate(divide="ignore"):  # A binomial model's rate of 2 has an infinite link.
                shifted = likelihood.rate(likelihood.link(rates) + shift)
        return shifted if is_future.all() else shifted.where(is_future, rates)

    return rates_in


def jump_off_warning(
    surface: Surface, likelihood: Likelihood, data: MortalityData, constant_data: xr.Dataset
) -> str:
    """Return a warning if the fitted rates miss the latest deaths at too many ages, or else ""."""
    years = data.years[-_YEARS:]
    first_future_year = surface.future_years[0]
    draws = surface.draws.isel(draw=slice(_MOST_DRAWS))
    rates_in = surface.with_draws(draws).by_year()
    with np.errstate(divide="ignore"):
        predictor = likelihood.link(rates_in(np.append(years, first_future_year)))
    fitted = predictor.sel(year=years).mean(SAMPLE)
    spread = predictor.sel(year=first_future_year, drop=True).std(SAMPLE)
    point = xr.Dataset({name: draws[name].mean(SAMPLE) for name in likelihood.parameters})
    recent = data.sel(year=years)
    usable = informative(data) & ~_shock_years(data, constant_data)
    deaths = completed_deaths(likelihood, recent, likelihood.rate(fitted), point)
    deaths = deaths.where(usable.sel(year=years))

    @np.errstate(divide="ignore", invalid="ignore")  # Unobserved cells are NaN on purpose.
    def standard_scores(deaths: Any, spread: Any, *arguments: Any) -> Any:
        mean, variance, slope = likelihood.moments(deaths, *arguments)
        gap = _sums_to_the_end(deaths - mean)
        noise_variance = _sums_to_the_end(variance)
        forecast_sd = _sums_to_the_end(slope * spread)
        # Without this continuity correction, one death where few are expected would be a miss.
        return (abs(gap) - 0.5) / np.sqrt(noise_variance + forecast_sd**2)

    arrays = deaths, spread, fitted, recent.exposure
    scores = with_likelihood(standard_scores, likelihood, point, *arrays)
    missed = (scores > -special.ndtri(_MISS_RATE / 2)).sum("age")
    p_value = missed.copy(data=special.bdtrc(missed - 1, scores.count("age"), _MISS_RATE))
    flagged = (p_value < _FALSE_ALARMS / p_value.size).any("year")
    if not flagged.any():
        return ""
    rates = likelihood.rate(fitted.isel(year=-1))
    examples = [
        _worst_miss(population, rates.sel(labels))
        for labels, population in populations(data)
        if flagged.sel(labels)
    ]
    return _message(years[-1], examples)


def _shock_years(data: MortalityData, constant_data: xr.Dataset) -> xr.DataArray:
    """Mark the shock years (..., year), from which a forecast is not meant to start.

    If the model has no shocks they are detected in the data, and a `ShockWarning` has named them.
    """
    if "shock_probability" in constant_data:
        return constant_data["shock_probability"] > 0.5
    return data.deaths.isel(age=0, drop=True).copy(
        data=shock_probability(Observations.of(data)) > 0.5
    )


def _sums_to_the_end(values: np.ndarray) -> np.ndarray:
    """Return, for each year on the last axis, the sum over that year and all later ones."""
    return values[..., ::-1].cumsum(-1)[..., ::-1]


def _worst_miss(data: MortalityData, fitted: xr.DataArray) -> str:
    """Describe the age whose fitted rate is furthest from the observed one in the last year.

    The forecast's spread is ignored here, so that every seed gives the same message.
    """
    observed = data.rates.isel(year=-1)
    exposure = data.exposure.isel(year=-1)
    # A censored cell is judged by the nearer end of its range.
    least, most = (bound.isel(year=-1) / exposure for bound in (data.at_least, data.censored))
    observed = observed.fillna(fitted.clip(least, most))
    age = int((exposure * (observed**0.5 - fitted**0.5) ** 2).idxmax("age"))
    name = population_name(data.deaths)
    rates = f"{float(fitted.sel(age=age)):.3g} against {float(observed.sel(age=age)):.3g}"
    return f"{rates} at age {age} ({name})" if name else f"{rates} at age {age}"


def _message(year: int, examples: list[str]) -> str:
    listed = "; ".join(first_few(examples))
    return (
        f"The fitted rates of {year} miss the observed ones at many ages, so the forecast's "
        f"intervals start in the wrong place. For example: {listed}. Forecast with "
        'jump_off="observed", or fit a model that follows each age, such as bm.DynamicTrend().'
    )
