"""Life-table arithmetic on arrays whose first axis is age. The last age is open."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesmort.ages.human import LAST_AGE

# (upper bound of m0, a, b) for a0 = a + b * m0, for girls and then boys.
INFANT_RULES = {
    # Andreev and Kingkade (2015), as in HMD's Methods Protocol v6.
    "andreev-kingkade": (
        [(0.01724, 0.14903, -2.05527), (0.06891, 0.04667, 3.88089), (np.inf, 0.31411, 0)],
        [(0.0230, 0.14929, -1.99545), (0.08307, 0.02832, 3.26021), (np.inf, 0.29915, 0)],
    ),
    "coale-demeny": (
        [(0.107, 0.053, 2.8), (np.inf, 0.35, 0)],
        [(0.107, 0.045, 2.684), (np.inf, 0.33, 0)],
    ),
}
_DEFAULT_RULE = "andreev-kingkade"
# The share of a wide first age group that those who die in it have lived. Most are infants.
_SHARE_LIVED_BY_CHILDREN = 0.2
# q = 1 would need an infinite rate, so q is capped at this before it is converted.
_HIGHEST_Q = 1 - 1e-12


def infant_years_lived(rate: np.ndarray, sex: ArrayLike, rule: str = _DEFAULT_RULE) -> np.ndarray:
    """Return the share of the first year that infants who die have lived.

    An unknown sex gets the mean of the two sexes' rules.
    """
    female, male = (
        np.select(
            [rate < bound for bound, _, _ in pieces], [a + b * rate for _, a, b in pieces], np.nan
        )
        for pieces in INFANT_RULES[rule]
    )
    sex = np.asarray(sex, dtype=str)
    return np.select([sex == "female", sex == "male"], [female, male], (female + male) / 2)


def years_lived_by_those_who_die(rate: np.ndarray, width: float) -> np.ndarray | float:
    """Return a(x): half of a single year, or what a constant hazard gives in a wider group."""
    if width == 1:
        # Beyond m = 1 a fixed half would drive q past 1; this joins it and keeps q below 1.
        return 0.5 if np.max(rate, initial=0) <= 1 else 1 / (1 + np.maximum(rate, 1))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if np.isinf(width):
            return 1 / rate
        hazard = rate * width
        return width * np.where(hazard < 1e-4, 0.5 - hazard / 12, 1 / hazard - 1 / np.expm1(hazard))


def death_probability(
    rate: np.ndarray, width: Any, lived: np.ndarray | float | None = None
) -> np.ndarray:
    """Return q(x) for a closed age group. `lived` is its a(x), if that is known."""
    lived = years_lived_by_those_who_die(rate, width) if lived is None else lived
    return np.minimum(width * rate / (1 + (width - lived) * rate), 1)


def single_year_rate(q: np.ndarray) -> np.ndarray:
    """Return the central rate for which `death_probability` over one year is q, below 1."""
    return np.where(q <= 2 / 3, q / (1 - q / 2), np.sqrt(0.25 + q / (1 - q)) - 0.5)


def probabilities(
    rates: np.ndarray,
    ages: np.ndarray,
    widths: np.ndarray,
    sex: ArrayLike = "total",
    a0: float | str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return qx and ax. A group of infinite width is open."""
    qx = np.empty_like(rates)
    ax = np.empty_like(rates)
    for run, width, from_birth in _runs(ages, widths):
        lived = years_lived_by_those_who_die(rates[run], width)
        if from_birth:
            lived = _lived_from_birth(rates[run], width, sex, a0)
        if np.isinf(width) and ages[run][0] >= LAST_AGE:
            lived = np.minimum(lived, 0.5)  # Those who reach the last age die within the year.
        ax[run] = lived
        qx[run] = 1 if np.isinf(width) else death_probability(rates[run], width, lived)
    return qx, ax


def rates_of(
    qx: np.ndarray, ages: np.ndarray, sex: ArrayLike = "total", a0: float | str | None = None
) -> np.ndarray:
    """Return the central rates that have these probabilities of death.

    The last group is as wide as the one before it. Where its q is 1 it is open, and those who reach
    it live for half that width.
    """
    widths = np.append(np.diff(ages), np.diff(ages[-2:]) if len(ages) > 1 else 1)
    rates = np.empty_like(qx)
    below_one = np.minimum(qx, _HIGHEST_Q)
    for run, width, from_birth in _runs(ages, widths):
        q = below_one[run]
        if width > 1:
            rates[run] = -np.log1p(-q) / width
        else:
            rates[run] = single_year_rate(q)
        # The infant rule depends on the rate, but so little that this iteration soon converges.
        for _ in range(30 if from_birth else 0):
            lived = _lived_from_birth(rates[run], width, sex, a0)
            rates[run] = q / (width - (width - lived) * q)
    rates[-1] = np.where(qx[-1] == 1, 2 / widths[-1], rates[-1])
    return rates


def _lived_from_birth(
    rate: np.ndarray, width: float, sex: ArrayLike, a0: float | str | None
) -> np.ndarray | float:
    """Return a(x) for the group that starts at birth: the user's number, or else by rule."""
    if not isinstance(a0, str | None):
        return a0
    if width > 1:
        return _SHARE_LIVED_BY_CHILDREN * width
    return infant_years_lived(rate, sex, a0 or _DEFAULT_RULE)


def _runs(ages: np.ndarray, widths: np.ndarray) -> Iterator[tuple[slice, float, bool]]:
    """Yield each run of ages that follow one rule, its width, and whether it starts at birth."""
    first = (ages == 0) & np.isfinite(widths)
    changes = (widths[1:] != widths[:-1]) | first[:-1]
    for start, stop in pairwise([0, *np.flatnonzero(changes) + 1, len(ages)]):
        yield slice(start, stop), widths[start], first[start]


def open_ended(ages: np.ndarray) -> np.ndarray:
    """Return the widths of groups that each reach to the next, and of which the last is open."""
    return np.append(np.diff(ages), np.inf)


class Summands(NamedTuple):
    """The terms (age, ...) of a sum over a lifetime, V(x) = amount(x) + factor(x) V(x + 1).

    Attributes:
        amount: What each age adds for a life that reaches it.
        factor: The weight of the next age, which is the probability of surviving to it.
    """

    amount: np.ndarray
    factor: np.ndarray

    def total(self) -> np.ndarray:
        """Return the sum from the first age."""
        total = np.array(self.amount[-1])
        for amount, factor in zip(self.amount[-2::-1], self.factor[-2::-1], strict=True):
            total *= factor
            total += amount
        return total

    def grouped(self, starts: np.ndarray) -> "Summands":
        """Return the same sum, with the ages from each position in `starts` merged into one."""
        if len(starts) == len(self.amount):
            return self
        groups = list(map(Summands, *(np.split(values, starts[1:]) for values in self)))
        return Summands(
            np.stack([group.total() for group in groups]),
            np.stack([group.factor.prod(0) for group in groups]),
        )


def years_lived(qx: np.ndarray, ax: np.ndarray, widths: np.ndarray) -> Summands:
    """Return the terms whose sum is the life expectancy."""
    px = 1 - qx
    closed = np.nan_to_num(widths, posinf=0).reshape(-1, *[1] * (qx.ndim - 1))
    return Summands(qx * ax + px * closed, px)


def columns(rates: np.ndarray, ax: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return qx and ex."""
    qx = np.ones_like(rates)
    widths = np.diff(ages).reshape(-1, *[1] * (rates.ndim - 1))
    qx[:-1] = death_probability(rates[:-1], widths, ax[:-1])
    ex, factor = years_lived(qx, ax, open_ended(ages))
    # Summing backwards keeps an expectancy defined where nobody survives to reach it.
    for i in reversed(range(len(ages) - 1)):
        ex[i] += factor[i] * ex[i + 1]
    return qx, ex


def survivors(qx: np.ndarray) -> np.ndarray:
    """Return the share of lives that reach the start of each age."""
    return np.concatenate([np.ones_like(qx[:1]), np.cumprod(1 - qx[:-1], axis=0)])
