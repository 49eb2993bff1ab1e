"""Life-table arithmetic on arrays whose first axis is age. The last age is open."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# Andreev and Kingkade (2015), as in HMD's Methods Protocol v6: (upper bound of m0, a, b) for
# a0 = a + b * m0.
_INFANT_RULES = {
    "female": [(0.01724, 0.14903, -2.05527), (0.06891, 0.04667, 3.88089), (np.inf, 0.31411, 0)],
    "male": [(0.0230, 0.14929, -1.99545), (0.08307, 0.02832, 3.26021), (np.inf, 0.29915, 0)],
}


def infant_years_lived(rate: np.ndarray, sex: ArrayLike) -> np.ndarray:
    """The share of the first year that infants who die have lived; the sexes' mean if unknown."""
    female, male = (
        np.select(
            [rate < bound for bound, _, _ in rule], [a + b * rate for _, a, b in rule], np.nan
        )
        for rule in _INFANT_RULES.values()
    )
    sex = np.asarray(sex, dtype=str)
    return np.select([sex == "female", sex == "male"], [female, male], (female + male) / 2)


def years_lived_by_those_who_die(rate: np.ndarray, width: float) -> np.ndarray | float:
    """a(x): half of a single year, and what a constant hazard gives in a wider group."""
    if width == 1:
        # Beyond m = 1 a fixed half would drive q past 1; this joins it and keeps q below 1.
        return 0.5 if np.max(rate, initial=0) <= 1 else 1 / (1 + np.maximum(rate, 1))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if np.isinf(width):
            return 1 / rate
        hazard = rate * width
        return width * np.where(hazard < 1e-4, 0.5 - hazard / 12, 1 / hazard - 1 / np.expm1(hazard))


def death_probability(
    rate: np.ndarray, width: float, lived: np.ndarray | float | None = None
) -> np.ndarray:
    """q(x) of a closed age group."""
    lived = years_lived_by_those_who_die(rate, width) if lived is None else lived
    return np.minimum(width * rate / (1 + (width - lived) * rate), 1)


def probabilities(
    rates: np.ndarray,
    ages: np.ndarray,
    widths: np.ndarray,
    sex: ArrayLike = "total",
    a0: float | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return qx and ax. A group of infinite width is open."""
    qx, ax = np.empty_like(rates), np.empty_like(rates)
    for run, width, infant in _runs(ages, widths):
        lived = years_lived_by_those_who_die(rates[run], width)
        if infant:
            lived = infant_years_lived(rates[run], sex) if a0 is None else a0
        ax[run] = lived
        qx[run] = 1 if np.isinf(width) else death_probability(rates[run], width, lived)
    return qx, ax


def _runs(ages: np.ndarray, widths: np.ndarray) -> Iterator[tuple[slice, float, bool]]:
    """Neighbouring ages that follow one rule: their width, and whether they are the first year."""
    infant = (ages == 0) & (widths == 1)
    changes = (widths[1:] != widths[:-1]) | infant[:-1]
    for start, stop in pairwise([0, *np.flatnonzero(changes) + 1, len(ages)]):
        yield slice(start, stop), widths[start], infant[start]


def open_ended(ages: np.ndarray) -> np.ndarray:
    """The widths of groups that each reach to the next."""
    return np.append(np.diff(ages), np.inf)


class Yields(NamedTuple):
    """A sum over a lifetime: what each age adds for those who reach it, and the share, survivors'
    or discounted, in which the next age counts.
    """

    gain: np.ndarray
    carry: np.ndarray

    def total(self) -> np.ndarray:
        total = np.array(self.gain[-1])
        for gain, carry in zip(self.gain[-2::-1], self.carry[-2::-1], strict=True):
            total *= carry
            total += gain
        return total

    def joined(self, starts: np.ndarray) -> "Yields":
        """With the ages from each of these positions to the next as one."""
        if len(starts) == len(self.gain):
            return self
        parts = list(map(Yields, *(np.split(values, starts[1:]) for values in self)))
        return Yields(
            np.stack([p.total() for p in parts]), np.stack([p.carry.prod(0) for p in parts])
        )


def years_lived(qx: np.ndarray, ax: np.ndarray, widths: np.ndarray) -> Yields:
    """Life expectancy, in parts."""
    px, closed = 1 - qx, np.nan_to_num(widths, posinf=0).reshape(-1, *[1] * (qx.ndim - 1))
    return Yields(qx * ax + px * closed, px)


def columns(
    rates: np.ndarray, ages: np.ndarray, sex: ArrayLike = "total", a0: float | None = None
) -> dict[str, np.ndarray]:
    """Return qx, ax and ex."""
    qx, ax = probabilities(rates, ages, open_ended(ages), sex, a0)
    ex, carry = years_lived(qx, ax, open_ended(ages))
    # Backwards, so that an expectancy stays defined where nobody survives to reach it.
    for i in reversed(range(len(ages) - 1)):
        ex[i] += carry[i] * ex[i + 1]
    return {"qx": qx, "ax": ax, "ex": ex}


def survivors(qx: np.ndarray) -> np.ndarray:
    """The share alive at the start of each age."""
    return np.concatenate([np.ones_like(qx[:1]), np.cumprod(1 - qx[:-1], axis=0)])


def annuity(
    px: np.ndarray, open_rate: np.ndarray, interest: float, first: int, stop: float
) -> Yields:
    """The present value of 1 paid to survivors at the times first, first + 1, ... before `stop`.

    `px`, the chance to survive, is by single years. Its last entry stands for the open group, in
    which payments go on under the constant hazard `open_rate`.
    """
    discount, last, gain = 1 / (1 + interest), len(px) - 1, np.zeros_like(px)
    gain[first : int(min(stop, last))] = 1
    if stop > (begin := max(first, last)):
        ratio, count = discount * np.exp(-open_rate), stop - begin
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            series = np.where(ratio == 1, count, (1 - ratio**count) / (1 - ratio))
        gain[last] = ratio ** (begin - last) * series
    return Yields(gain, discount * px)
