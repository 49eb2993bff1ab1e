"""Whether a forecast from fitted rates starts where the data end.

An age is missed if its latest deaths lie outside a 95% interval about the fitted ones. The interval
holds the likelihood's noise and the forecast's own spread one period ahead, so a gap that the
forecast's first intervals cover anyway is no miss. A sound model misses at most one age in twenty,
and a population is doubted if chance cannot explain how many it has.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData, informative, populations
from bayesmort.data.observations import Observations
from bayesmort.data.validity import population_name
from bayesmort.inference.shock_years import shock_probability
from bayesmort.likelihoods.families import Likelihood
from bayesmort.results.forecaster import with_likelihood
from bayesmort.results.residuals import completed_deaths
from bayesmort.words import first_few

_MISS_RATE = 0.05
# How often a sound model may be doubted, over all its populations.
_FALSE_ALARMS = 0.001
# Overdispersion can pass off one year's gap as noise, but not a gap that lasts. So the last year
# is tried alone, and then together with those before it.
_YEARS = 3
_MOST_DRAWS = 250


def doubt(
    likelihood: Likelihood,
    data: MortalityData,
    known: xr.Dataset,
    paths: xr.Dataset,
    predictor: Callable[[xr.Dataset, np.ndarray], xr.DataArray],
    first_year: int,
) -> str:
    """Why the forecast starts in the wrong place, or nothing if it does not."""
    latest, draws = data.years[-_YEARS:], paths.isel(draw=slice(_MOST_DRAWS))
    surface = predictor(draws, np.append(latest, first_year))
    fitted = surface.sel(year=latest).mean(SAMPLE)
    spread = surface.sel(year=first_year, drop=True).std(SAMPLE)
    point = xr.Dataset({name: draws[name].mean(SAMPLE) for name in likelihood.parameters})
    recent, usable = data.sel(year=latest), informative(data) & ~_shock_years(data, known)
    deaths = completed_deaths(likelihood, recent, likelihood.rate(fitted), point)
    deaths, exposure = deaths.where(usable.sel(year=latest)), recent.exposure

    @np.errstate(divide="ignore", invalid="ignore")  # Unobserved cells are NaN on purpose.
    def standard_scores(deaths: Any, spread: Any, *arguments: Any) -> Any:
        mean, variance, slope = likelihood.moments(deaths, *arguments)
        gap, noise, reach = map(_sums_to_the_end, (deaths - mean, variance, slope * spread))
        # Without half a death's leeway, one death where few are expected would be a miss.
        return (abs(gap) - 0.5) / np.sqrt(noise + reach**2)

    scores = with_likelihood(standard_scores, likelihood, point, deaths, spread, fitted, exposure)
    missed = (scores > -special.ndtri(_MISS_RATE / 2)).sum("age")
    chance = missed.copy(data=special.bdtrc(missed - 1, scores.count("age"), _MISS_RATE))
    doubted = (chance < _FALSE_ALARMS / chance.size).any("year")
    rates = likelihood.rate(fitted.isel(year=-1))
    examples = [
        _worst_miss(part, rates.sel(labels))
        for labels, part in (populations(data) if doubted.any() else ())
        if doubted.sel(labels)
    ]
    return _words(latest[-1], examples) if examples else ""


def _shock_years(data: MortalityData, known: xr.Dataset) -> xr.DataArray:
    """A forecast should not start from one. If the model has none, a `ShockWarning` says more."""
    if "shock_probability" in known:
        return known["shock_probability"] > 0.5
    return data.deaths.isel(age=0, drop=True).copy(
        data=shock_probability(Observations.of(data)) > 0.5
    )


def _sums_to_the_end(values: np.ndarray) -> np.ndarray:
    return values[..., ::-1].cumsum(-1)[..., ::-1]


def _worst_miss(data: MortalityData, fitted: xr.DataArray) -> str:
    """Judged without the forecast's spread, so that every seed gives the same words."""
    observed, exposure = data.rates.isel(year=-1), data.exposure.isel(year=-1)
    # A censored cell is judged by the nearer end of its range.
    least, most = (bound.isel(year=-1) / exposure for bound in (data.at_least, data.censored))
    observed = observed.fillna(fitted.clip(least, most))
    age = int((exposure * (observed**0.5 - fitted**0.5) ** 2).idxmax("age"))
    name = population_name(data.deaths)
    rates = f"{float(fitted.sel(age=age)):.3g} against {float(observed.sel(age=age)):.3g}"
    return f"{rates} at age {age} ({name})" if name else f"{rates} at age {age}"


def _words(year: int, examples: list[str]) -> str:
    listed = "; ".join(first_few(examples))
    return (
        f"The fitted rates of {year} miss the observed ones at many ages, so the forecast's "
        f"intervals start in the wrong place. For example: {listed}. Forecast with "
        'jump_off="observed", or fit a model that follows each age, such as bm.DynamicTrend().'
    )
