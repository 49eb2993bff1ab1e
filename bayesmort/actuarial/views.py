"""A user's own view of the future, laid over a model's paths."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.actuarial.summary import quantiles_of
from bayesmort.actuarial.sweep import Block, Reader
from bayesmort.data.labels import year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import check_between, check_positive

_CONVERGENCE_YEARS = 20
_FASTEST_FALL = 0.1


class View(NamedTuple):
    """`factor` multiplies every path's rates in the years that it has."""

    words: str
    factor: xr.DataArray


def scaling(factor: float, years: np.ndarray) -> View:
    check_positive("factor", factor)
    factors = xr.DataArray(np.full(len(years), float(factor)), {"year": years})
    return View(f"future rates times {factor:g}", factors)


def check_long_term_rate(what: str, rate: float) -> None:
    check_between(f"{what}, a fraction such as 0.01 for 1%,", rate, -_FASTEST_FALL, _FASTEST_FALL)


def long_term(rate: float, falls: xr.DataArray, step: int) -> View:
    """Bend the model's median yearly `falls` towards `rate`, along a cubic with flat ends."""
    elapsed = step * xr.DataArray(np.arange(1, falls.sizes["year"] + 1), {"year": falls["year"]})
    part = np.minimum(elapsed / _CONVERGENCE_YEARS, 1)
    weight = part * part * (3 - 2 * part)
    factors = ((1 - rate) / (1 - falls)) ** (step * weight)
    return View(f"a long-term improvement of {100 * rate:g}% a year", factors.cumprod("year"))


def yearly_fall(ratio: np.ndarray, step: int) -> np.ndarray:
    """From the ratio of one period's rate to the last one's."""
    return 1 - ratio ** (1 / step)


class MedianFalls(Reader):
    """Each cell's median yearly improvement, in all the years but the first."""

    def __init__(self, data: MortalityData, years: np.ndarray) -> None:
        self.years, self._like = years, data.deaths.isel(year=0, drop=True)
        self._before: np.ndarray | None = None
        self._ratios = list[np.ndarray]()

    def read(self, block: Block) -> np.ndarray:
        return block.rates

    def keep(self, years: np.ndarray, part: np.ndarray) -> None:
        for rates in np.moveaxis(part, (1, 0), (0, -1)):
            if self._before is not None:
                ratios = (rates / self._before).reshape(-1, self._like.size)
                self._ratios.append(quantiles_of(ratios, [0.5]).reshape(self._like.shape))
            self._before = rates

    @property
    def falls(self) -> xr.DataArray:
        falls = yearly_fall(np.stack(self._ratios, -1), year_step(self.years))
        coords = {**self._like.coords, "year": self.years[1:]}
        return xr.DataArray(falls, coords, (*self._like.dims, "year"))
