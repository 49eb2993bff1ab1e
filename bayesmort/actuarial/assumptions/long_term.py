"""The long-term rate of improvement, and the weight with which improvements converge to it."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.limits import OLDEST_AGE
from bayesmort.errors import check_between
from bayesmort.priors.splines import Pairs, as_pairs, at_ages

FASTEST_IMPROVEMENT = 0.1
# A single rate holds in full up to the first of these ages, and is zero from the second.
TAPER = 85, 110
_MOST_AGES_NAMED = 6


@dataclass(frozen=True)
class LongTermRate:
    """A yearly improvement by age: straight lines between the given ages, and level beyond them.

    Attributes:
        by_age: The (age, rate) pairs, in order of age.
    """

    by_age: Pairs

    @classmethod
    def of(cls, rate: Any, what: str = "long_term_rate") -> "LongTermRate":
        """Check a user's rate by age, or one number, which tapers from age 85 to nothing at 110."""
        if isinstance(rate, LongTermRate):
            return rate
        if isinstance(rate, xr.DataArray):
            rate = rate.to_series() if rate.dims else rate.item()
        if isinstance(rate, Real):
            pairs = tuple(zip(map(float, TAPER), (float(rate), 0.0), strict=True))
        elif isinstance(rate, Mapping | pd.Series):
            pairs = as_pairs(what, dict(rate))
        else:
            raise ValueError(
                f"{what} takes a fraction such as 0.01, or one for each of some ages, as in "
                f"{{62: 0.0135, 95: 0.004, 115: 0}}; not {rate!r}."
            )
        limit = FASTEST_IMPROVEMENT
        for age, value in pairs:
            check_between(f"Each age of {what}", age, 0, OLDEST_AGE)
            check_between(f"{what}, a fraction such as 0.01 for 1%,", value, -limit, limit)
        return cls(pairs)

    def at(self, ages: xr.DataArray) -> xr.DataArray:
        """Return the rate at each of the ages."""
        return ages.copy(data=at_ages(self.by_age, ages.values))

    def __add__(self, other: "LongTermRate") -> "LongTermRate":
        ages = np.unique([age for age, _ in (*self.by_age, *other.by_age)])
        total = at_ages(self.by_age, ages) + at_ages(other.by_age, ages)
        return LongTermRate(tuple(zip(ages.tolist(), total.tolist(), strict=True)))

    @property
    def is_single(self) -> bool:
        """Whether it is one number with the usual taper."""
        return [age for age, _ in self.by_age] == list(TAPER) and self.by_age[-1][1] == 0

    def __str__(self) -> str:
        if self.is_single or len(self.by_age) == 1:
            return f"{100 * self.by_age[0][1]:g}% a year"
        named = self.by_age
        if len(named) > _MOST_AGES_NAMED:
            rows = np.linspace(0, len(named) - 1, _MOST_AGES_NAMED).astype(int)
            named = tuple(named[row] for row in rows)
        return ", ".join(f"{100 * rate:.3g}% a year at age {age:g}" for age, rate in named)

    def in_words(self) -> str:
        """Return the rate, with what becomes of it at other ages."""
        if self.is_single:
            return f"{self}, tapering from age {TAPER[0]} to nothing at {TAPER[1]}"
        return f"{self} at all ages" if len(self.by_age) == 1 else str(self)


def convergence_weight(progress: xr.DataArray, midpoint: float = 0.5) -> xr.DataArray:
    """Return the long-term rate's weight, once this share of the convergence period has passed.

    It is the cubic from 0 to 1 that ends flat, and leaves the share `midpoint` of the gap halfway.
    For a half, that is 3u² - 2u³.
    """
    u = progress.clip(0, 1)
    return u**2 * (3 - 2 * u) + 8 * (0.5 - midpoint) * u * (1 - u) ** 2
