"""Yearly improvements, and a user's own view of the future, which wraps a surface."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.assumptions.long_term import LongTermRate, convergence_weight
from bayesmort.actuarial.summary import quantiles_of
from bayesmort.actuarial.surfaces.single_ages import by_single_ages, can_be_completed, reading_of
from bayesmort.actuarial.surfaces.splitting import typical_rates
from bayesmort.actuarial.surfaces.surface import RatesByYear, Source, Surface
from bayesmort.actuarial.surfaces.sweep import RateBlock, Reader, sweep
from bayesmort.ages.ungrouping import log_years_lived, relative
from bayesmort.data.age_sums import covering
from bayesmort.errors import check_between, check_positive

CONVERGENCE_YEARS = 20
# A larger factor on rates is a percentage that was typed as one.
_LARGEST_FACTOR = 5


class View(NamedTuple):
    """A user's adjustment, as factors on every path's rates. Later years keep the last ones.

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
            factor = factor.reindex(year=surface.domain.years, method="ffill", fill_value=1)
            return partial(_multiplied_rates, source, factor, highest_rate)

        single = reading_of(surface)
        own_factor = self.single_age_factor if surface.terminal else self.factor
        return replace(
            surface,
            source=multiplied(surface.source, own_factor),
            single_ages=single._replace(source=multiplied(single.source, self.single_age_factor)),
            views=(*surface.views, self.description),
        )


class Adjustment(NamedTuple):
    """A view whose effect differs from path to path, such as the removal of a cause of death."""

    description: str
    change: Callable[[Surface], Surface]

    @classmethod
    def of(cls, surface: Surface, change: Callable[[Surface], Surface]) -> "Adjustment":
        """Return the view that `change` applies, and adds last to a surface's `views`."""
        return cls(change(surface).views[-1], change)

    def apply(self, surface: Surface, highest_rate: float = np.inf) -> Surface:
        """Return the surface under this view."""
        return self.change(surface)


def check_factor(factor: float) -> None:
    check_positive("factor", factor)
    check_between("factor, such as 0.8 for 80% of the rates,", factor, 0, _LARGEST_FACTOR)


def scaling(surface: Surface, factor: float) -> View:
    """Return the view that multiplies all future rates by one factor."""
    check_factor(factor)
    years = surface.future_years
    factors = xr.DataArray(np.full(len(years), float(factor)), {"year": years})
    return View(f"future rates times {factor:g}", factors, factors)


def with_lower_q(surface: Surface, factor: float) -> Surface:
    """Return the surface with each q at single ages, in every year, times a factor below 1.

    It is for values and life tables: the rates of a surface's own age groups stay as they are.
    """
    single = reading_of(surface)
    source = partial(_rates_of_lower_q, single.source, factor)
    if surface.terminal:
        return replace(surface, source=source)
    return replace(surface, single_ages=single._replace(source=source))


def _rates_of_lower_q(source: Source, factor: float, draws: xr.Dataset) -> RatesByYear:
    rates_in = source(draws)

    def lowered(years: np.ndarray) -> xr.DataArray:
        rates = rates_in(years)
        lower = core.single_year_rate(factor * core.death_probability(rates.values, 1))
        return rates.copy(data=lower)

    return lowered


def check_long_term_rate(what: str, rate: float) -> None:
    LongTermRate.of(rate, what)


def long_term(surface: Surface, rate: LongTermRate) -> View:
    """Return the view in which the median yearly improvement converges to `rate`."""
    years = np.append(surface.last_past_year, surface.future_years)
    medians = _median_improvement(finest(surface), years)
    ratios = (1 - rate.at(medians["age"])) / (1 - medians)
    return _phased_in(f"a long-term improvement of {rate}", ratios, surface, surface.last_past_year)


def long_term_shift(
    surface: Surface, rate: LongTermRate | None, addition: LongTermRate, start: int
) -> View:
    """Return the view that adds to the long-run improvement, which is `rate` if that is known."""
    labels = finest(surface).domain.ages
    ages = xr.DataArray(labels, {"age": labels})
    ratios = 1 - addition.at(ages) / (1 - (rate.at(ages) if rate else 0))
    return _phased_in(f"{addition} more improvement in the long term", ratios, surface, start)


def _phased_in(description: str, ratios: xr.DataArray, surface: Surface, start: int) -> View:
    """Return the view that multiplies each year's change by `ratios`, phased in after `start`."""
    domain = surface.domain
    single = finest(surface)
    years = domain.years[domain.years > start]
    weight = convergence_weight(xr.DataArray(years - start, {"year": years}) / CONVERGENCE_YEARS)
    cells = single.domain.template(age=single.domain.ages, year=years)
    factors = (cells + ratios ** (domain.step * weight)).cumprod("year")
    of_groups = factors if single is surface else _in_groups(factors, single, surface)
    return View(description, of_groups, factors)


def finest(surface: Surface) -> Surface:
    """Return the surface by single ages to 120, unless its ages do not allow those."""
    has_single_ages = reading_of(surface).modelled or can_be_completed(surface.domain)
    return by_single_ages(surface) if has_single_ages else surface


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


def _median_improvement(surface: Surface, years: np.ndarray) -> xr.DataArray:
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
