"""What a pension or an assurance pays, as weights on those who are alive at whole years.

Deaths are spread evenly over each year. So whenever a payment falls, its chance is a mix of the
chances to be alive at the start and at the end of its year.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from bayesmort.actuarial.core import Yields
from bayesmort.actuarial.interest import Curve
from bayesmort.actuarial.survival import alive
from bayesmort.errors import check_choice, check_count

FREQUENCIES = {1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly"}
_DAILY = 366


class Weights(NamedTuple):
    """Each year's payments: to those alive at its `start`, to those alive at its `end`, and for
    `certain` to those who were alive after `deferred` years.

    After the last year they go on, each `growth` times the one before.
    """

    start: np.ndarray
    end: np.ndarray
    certain: np.ndarray
    deferred: Any
    growth: Any

    @property
    def on_survivors(self) -> np.ndarray:
        """All of them together, by the whole year at which a life must be alive."""
        weights = np.append(self.start, 0) + np.append(0, self.end)
        weights[self.deferred] += self.certain.sum()
        return weights

    @property
    def span(self) -> float:
        """How many years of age they reach."""
        if self.start[-1] or self.end[-1]:
            return np.inf
        return int(np.flatnonzero(self.on_survivors).max(initial=0)) + 1

    def total(self, chances: np.ndarray) -> np.ndarray:
        """From the chances (life, year, draw) to survive each year, and one that stays for ever."""
        living = alive(chances)
        later = remainder(self.start[-1], self.end[-1], self.growth, living[:, -1], chances[:, -1])
        return self.on_survivors @ living + later

    def yields(self, px: np.ndarray, open_px: np.ndarray) -> Yields:
        """`px` is by single years. Its last entry stands for all later ones, with `open_px`."""
        weights, last = self.on_survivors, len(px) - 1
        gain = np.empty_like(px)
        gain[:last] = weights[:last].reshape(-1, *[1] * (px.ndim - 1))
        rest = remainder(self.start[-1], self.end[-1], self.growth, 1, open_px) + weights[-1]
        for weight in weights[last:-1][::-1]:
            rest = weight + open_px * rest
        gain[last] = rest
        return Yields(gain, px)


def remainder(start: Any, end: Any, growth: Any, living: Any, open_px: Any) -> np.ndarray:
    """The value of all years after the last, to those `living` then: a geometric series."""
    first, ratio = growth * (start + end * open_px) * living, growth * open_px
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(first == 0, 0, first / np.maximum(1 - ratio, 0))


@dataclass(frozen=True)
class Pension:
    """1 a year. `deferred`, `term` and `guarantee` are whole years."""

    frequency: int = 1
    timing: str = "advance"
    increase: float = 0.0
    deferred: int = 0
    term: float = np.inf
    guarantee: int = 0

    def __post_init__(self) -> None:
        check_count("frequency", self.frequency, 1, _DAILY)
        check_choice("timing", self.timing, ("advance", "arrears"))

    @property
    def unguaranteed(self) -> "Pension":
        """As a spouse gets it."""
        return replace(self, guarantee=0)

    def years(self, curve: Curve) -> int:
        """So many that in the last, nothing changes any more but by a constant factor."""
        lasting = self.guarantee if np.isinf(self.term) else int(self.term)
        return max(self.deferred + lasting, ceil(curve.terms[-1])) + 2

    def weights(self, curve: Curve, years: int, worth: Callable | None = None) -> Weights:
        """`worth` gives that of 1 at each time; by default, its present value."""
        number = np.arange(self.frequency * min(self.term, years - self.deferred))
        periods = self.frequency * self.deferred + number + (self.timing == "arrears")
        times = periods / self.frequency
        year, part = np.divmod(times, 1)
        paid = (worth or curve.discount)(times) * (1 + self.increase) ** year / self.frequency
        certain = number < self.frequency * self.guarantee
        start, end, sure = (
            np.bincount(year.astype(int), paid * share, years)[:years]
            for share in (~certain * (1 - part), ~certain * part, certain)
        )
        return Weights(start, end, sure, self.deferred, (1 + self.increase) / (1 + curve.rates[-1]))

    def __str__(self) -> str:
        often = FREQUENCIES.get(self.frequency, f"{self.frequency} times a year")
        return f"in {self.timing}" if self.frequency == 1 else f"{often} in {self.timing}"


@dataclass(frozen=True)
class Assurance:
    """1 at the end of the year of death, if that is within `term` years."""

    term: float = np.inf

    def years(self, curve: Curve) -> int:
        return Pension(term=self.term).years(curve)

    def weights(self, curve: Curve, years: int) -> Weights:
        ends = np.arange(1, years + 1)
        paid = curve.discount(ends) * (ends <= self.term)
        return Weights(paid, -paid, np.zeros(years), 0, 1 / (1 + curve.rates[-1]))


def corners(values: Mapping[str, Any]) -> Iterator[tuple[dict[str, np.ndarray], np.ndarray]]:
    """The whole numbers around these, each set with its weight in a linear interpolation.

    The values may be arrays of one length. What is not finite stays as it is.
    """
    if not values:
        yield {}, np.array(1.0)
        return
    (name, value), *rest = values.items()
    below = np.floor(value)
    part = np.subtract(value, below, out=np.zeros_like(below, float), where=np.isfinite(value))
    for others, weight in corners(dict(rest)):
        yield {name: below, **others}, weight * (1 - part)
        if part.any():
            yield {name: np.ceil(value), **others}, weight * part
