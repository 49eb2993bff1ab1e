"""Yearly improvements, and a user's own view of the future, which wraps a surface."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.actuarial.summary import quantiles_of
from bayesmort.actuarial.surface import Surface
from bayesmort.actuarial.sweep import RateBlock, Reader, sweep
from bayesmort.errors import check_between, check_positive

_CONVERGENCE_YEARS = 20
_FASTEST_IMPROVEMENT = 0.1


class View(NamedTuple):
    """A user's adjustment: `factor` multiplies every path's rates in the years that it has."""

    description: str
    factor: xr.DataArray

    def apply(self, surface: Surface, highest_rate: float = np.inf) -> Surface:
        """Return the surface under this view, with no rate above `highest_rate`."""
        factor = self.factor.reindex(year=surface.domain.years, fill_value=1)
        multiply = partial(_multiply, factor=factor, highest_rate=highest_rate)
        return surface.map_rates(multiply, views=(*surface.views, self.description))


def scaling(surface: Surface, factor: float) -> View:
    """Return the view that multiplies all future rates by one factor."""
    check_positive("factor", factor)
    years = surface.future_years
    factors = xr.DataArray(np.full(len(years), float(factor)), {"year": years})
    return View(f"future rates times {factor:g}", factors)


def check_long_term_rate(what: str, rate: float) -> None:
    limit = _FASTEST_IMPROVEMENT
    check_between(f"{what}, a fraction such as 0.01 for 1%,", rate, -limit, limit)


def long_term(surface: Surface, rate: float) -> View:
    """Return the view in which the median yearly improvement converges to `rate`.

    The weight of `rate` rises from 0 to 1 along a cubic with flat ends.
    """
    step = surface.domain.step
    years = surface.future_years
    medians = median_improvement(surface, np.append(surface.last_past_year, years))
    elapsed = step * xr.DataArray(np.arange(1, len(years) + 1), {"year": years})
    progress = np.minimum(elapsed / _CONVERGENCE_YEARS, 1)
    weight = progress * progress * (3 - 2 * progress)
    factors = ((1 - rate) / (1 - medians)) ** (step * weight)
    return View(f"a long-term improvement of {100 * rate:g}% a year", factors.cumprod("year"))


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


def _multiply(rates: xr.DataArray, factor: xr.DataArray, highest_rate: float) -> xr.DataArray:
    product = rates * factor.sel(year=rates["year"].values)
    return product if np.isinf(highest_rate) else product.clip(max=highest_rate)
