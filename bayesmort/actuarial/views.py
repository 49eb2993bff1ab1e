"""Yearly improvements, and a user's own view of the future, which wraps a surface."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.single_ages import by_single_ages, can_be_completed, reading_of
from bayesmort.actuarial.splitting import typical_rates
from bayesmort.actuarial.summary import quantiles_of
from bayesmort.actuarial.surface import RatesByYear, Source, Surface
from bayesmort.actuarial.sweep import RateBlock, Reader, sweep
from bayesmort.ages.ungrouping import log_years_lived, relative
from bayesmort.data.age_sums import covering
from bayesmort.errors import check_between, check_positive

_CONVERGENCE_YEARS = 20
_FASTEST_IMPROVEMENT = 0.1
# A larger factor on all future rates is a percentage that was typed as one.
_LARGEST_FACTOR = 5
# A long-term rate holds in full up to the first of these ages, and is zero from the second.
_TAPER = 85, 110


class View(NamedTuple):
    """A user's adjustment, as factors on every path's rates in the years that they have.

    Attributes:
        factor: The factor on the surface's own age groups.
        single_age_factor: The factor on its single ages.
    """

    description: str
    factor: xr.DataArray
    single_age_factor: xr.DataArray

    def apply(self, surface: Surface, highest_rate: float = np.inf) -> Surface:
        """Return the surface under this view, with no rate above `highest_rate`."""

        def multiplied(source: Source, factor: xr.DataArray) -> Source:
            factor = factor.reindex(year=surface.domain.years, fill_value=1)
            return partial(_multiplied_rates, source, factor, highest_rate)

        single = reading_of(surface)
        return replace(
            surface,
            source=multiplied(surface.source, self.factor),
            single_ages=single._replace(source=multiplied(single.source, self.single_age_factor)),
            views=(*surface.views, self.description),
        )


def scaling(surface: Surface, factor: float) -> View:
    """Return the view that multiplies all future rates by one factor."""
    check_positive("factor", factor)
    check_between("factor, such as 0.8 for 80% of the rates,", factor, 0, _LARGEST_FACTOR)
    years = surface.future_years
    factors = xr.DataArray(np.full(len(years), float(factor)), {"year": years})
    return View(f"future rates times {factor:g}", factors, factors)


def with_lower_q(surface: Surface, factor: float) -> Surface:
    """Return the surface with each future q at single ages multiplied by a factor below 1.

    It is for values and life tables: the rates of a surface's own age groups stay as they are.
    """
    single = reading_of(surface)
    source = partial(_rates_of_lower_q, single.source, factor, surface.last_past_year)
    if surface.terminal:
        return replace(surface, source=source)
    return replace(surface, single_ages=single._replace(source=source))


def _rates_of_lower_q(
    source: Source, factor: float, last_past_year: int, draws: xr.Dataset
) -> RatesByYear:
    rates_in = source(draws)

    def lowered(years: np.ndarray) -> xr.DataArray:
        rates = rates_in(years)
        lower = core.single_year_rate(factor * core.death_probability(rates.values, 1))
        return rates.where(rates["year"] <= last_past_year, lower)

    return lowered


def check_long_term_rate(what: str, rate: float) -> None:
    limit = _FASTEST_IMPROVEMENT
    check_between(f"{what}, a fraction such as 0.01 for 1%,", rate, -limit, limit)


def long_term(surface: Surface, rate: float) -> View:
    """Return the view in which the median yearly improvement converges to `rate`.

    The weight of `rate` rises from 0 to 1 along a cubic with flat ends. The rate itself tapers
    linearly from age 85, to nothing at 110.
    """
    step = surface.domain.step
    years = surface.future_years
    has_single_ages = reading_of(surface).modelled or can_be_completed(surface.domain)
    single = by_single_ages(surface) if has_single_ages else surface
    medians = median_improvement(single, np.append(surface.last_past_year, years))
    target = medians["age"].copy(data=np.interp(medians["age"].values, _TAPER, (rate, 0)))
    elapsed = step * xr.DataArray(np.arange(1, len(years) + 1), {"year": years})
    progress = np.minimum(elapsed / _CONVERGENCE_YEARS, 1)
    weight = progress * progress * (3 - 2 * progress)
    factors = (((1 - medians) / (1 - target)) ** (-step * weight)).cumprod("year")
    of_groups = factors if single is surface else _in_groups(factors, single, surface)
    return View(f"a long-term improvement of {100 * rate:g}% a year", of_groups, factors)


def _in_groups(factors: xr.DataArray, single: Surface, surface: Surface) -> xr.DataArray:
    """Average factors (..., age, year) over each age group, weighted by a life table's deaths."""
    domain = surface.domain
    of_groups = factors.sel(age=domain.ages)
    if (wide := domain.widths > 1).any():
        typical = typical_rates(single.with_few_draws())[:, -factors.sizes["year"] :]
        deaths = typical * relative(log_years_lived(typical))
        deaths = deaths.swapaxes(1, 2).reshape(factors.shape)
        covers = covering(domain.ages[wide], domain.widths[wide], single.domain.ages)
        of_groups.values[..., wide, :] = covers @ (deaths * factors.values) / (covers @ deaths)
    return of_groups


def improvement(surface: Surface) -> xr.DataArray:
    """Return the yearly improvement (chain, draw, ..., age, year) in each future period."""

    def compute(_: xr.Dataset, rates: xr.DataArray) -> xr.DataArray:
        later = rates[..., 1:]
        return later.copy(data=_yearly(later.values / rates.values[..., :-1], surface.domain.step))

    values = surface.map_draws(compute, np.append(surface.last_past_year, surface.future_years))
    return surface.annotate(
        values.rename("improvement").assign_attrs(long_name="Yearly improvement")
    )


def median_improvement(surface: Surface, years: np.ndarray) -> xr.DataArray:
    """Return the median yearly improvement (..., age, year) in all of `years` but the first."""
    domain = surface.domain
    reader = _MedianRatios(years)
    sweep(surface, [reader])
    template = domain.template(age=domain.ages, year=years[1:])
    ratios = np.stack(reader.ratios, -1).reshape(template.shape)
    return template.copy(data=_yearly(ratios, domain.step))


class _MedianRatios(Reader):
    """Collects each cell's median ratio of one period's rate to that of the period before."""

    def __init__(self, years: np.ndarray) -> None:
        self.years = years
        self.ratios: list[np.ndarray] = []
        self._previous: np.ndarray | None = None

    def read(self, block: RateBlock) -> np.ndarray:
        return block.rates

    def keep(self, years: np.ndarray, result: np.ndarray) -> None:
        # Each year's rates are (chain, draw, ..., age).
        for rates in np.moveaxis(result, (1, 0), (0, -1)):
            if self._previous is not None:
                ratios = (rates / self._previous).reshape(-1, rates[0, 0].size)
                self.ratios.append(quantiles_of(ratios, [0.5])[0])
            self._previous = rates


def _yearly(ratio: np.ndarray, step: int) -> np.ndarray:
    """Turn the ratio of two rates that are `step` years apart into a yearly improvement."""
    return 1 - ratio ** (1 / step)


def _multiplied_rates(
    source: Source, factor: xr.DataArray, highest_rate: float, draws: xr.Dataset
) -> RatesByYear:
    rates_in = source(draws)

    def multiplied(years: np.ndarray) -> xr.DataArray:
        product = rates_in(years) * factor.sel(year=years)
        return product if np.isinf(highest_rate) else product.clip(max=highest_rate)

    return multiplied
