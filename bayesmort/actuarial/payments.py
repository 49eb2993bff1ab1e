"""What a pension or an assurance pays, as weights on those who are alive at whole years.

Deaths are spread evenly over each year. The probability of a payment is therefore a weighted mean
of the probabilities of being alive at the start and at the end of its year.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from bayesmort.actuarial.core import Summands
from bayesmort.actuarial.interest import Curve
from bayesmort.actuarial.survival import alive
from bayesmort.errors import check_choice, check_count

FREQUENCIES = {1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly"}
_DAILY = 366


class Weights(NamedTuple):
    """The value of each year's payments, split by the condition on which they are paid.

    Attributes:
        start: Paid to those who are alive at the start of the year.
        end: Paid to those who are alive at the end of the year.
        certain: Paid to those who were alive after `deferred` years, as under a guarantee.
        deferred: The whole years before the first year of payment.
        growth: After the last year, the ratio of each year's value to that of the year before.
    """

    start: np.ndarray
    end: np.ndarray
    certain: np.ndarray
    deferred: Any
    growth: Any

    @property
    def on_survivors(self) -> np.ndarray:
        """The total weight on being alive after 0, 1, 2, ... years."""
        weights = np.append(self.start, 0) + np.append(0, self.end)
        weights[self.deferred] += self.certain.sum()
        return weights

    @property
    def span(self) -> float:
        """The number of years of age on which the payments depend; infinite if for life."""
        if self.start[-1] or self.end[-1]:
            return np.inf
        return int(np.flatnonzero(self.on_survivors).max(initial=0)) + 1

    def total(self, px: np.ndarray) -> np.ndarray:
        """Return the value (life, draw), given one-year survival `px` (life, year, draw).

        The last year's probability holds for all later years.
        """
        living = alive(px)
        later = tail_value(self.start[-1], self.end[-1], self.growth, living[:, -1], px[:, -1])
        return self.on_survivors @ living + later

    def summands(self, px: np.ndarray, open_px: np.ndarray) -> Summands:
        """Return the terms whose sum is the value, given survival `px` (age, ...) by single ages.

        The last age stands for all older ones, and its probability of survival is `open_px`.
        """
        weights = self.on_survivors
        last = len(px) - 1
        amount = np.empty_like(px)
        amount[:last] = weights[:last].reshape(-1, *[1] * (px.ndim - 1))
        rest = tail_value(self.start[-1], self.end[-1], self.growth, 1, open_px) + weights[-1]
        for weight in weights[last:-1][::-1]:
            rest = weight + open_px * rest
        amount[last] = rest
        return Summands(amount, px)


def tail_value(start: Any, end: Any, growth: Any, living: Any, open_px: Any) -> np.ndarray:
    """Return the value of all years after the last, a geometric series, to those `living` then."""
    first = growth * (start + end * open_px) * living
    ratio = growth * open_px
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(first == 0, 0, first / np.maximum(1 - ratio, 0))


@dataclass(frozen=True)
class Pension:
    """A pension of 1 a year, whose `deferred`, `term` and `guarantee` are whole years."""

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
        """The same pension without its guarantee, which is how a spouse receives it."""
        return replace(self, guarantee=0)

    def years(self, curve: Curve) -> int:
        """Return a number of years after which the weights change only by a constant factor."""
        lasting = self.guarantee if np.isinf(self.term) else int(self.term)
        return max(self.deferred + lasting, ceil(curve.terms[-1])) + 2

    def weights(self, curve: Curve, years: int, unit_value: Callable | None = None) -> Weights:
        """Return the weights of the first `years` years.

        `unit_value` gives the value of 1 paid at each time. By default it is the present value.
        """
        number = np.arange(self.frequency * min(self.term, years - self.deferred))
        periods = self.frequency * self.deferred + number + (self.timing == "arrears")
        times = periods / self.frequency
        year, fraction = np.divmod(times, 1)
        paid = (unit_value or curve.discount)(times) * (1 + self.increase) ** year / self.frequency
        certain = number < self.frequency * self.guarantee
        start, end, guaranteed = (
            np.bincount(year.astype(int), paid * share, years)[:years]
            for share in (~certain * (1 - fraction), ~certain * fraction, certain)
        )
        return Weights(
            start, end, guaranteed, self.deferred, (1 + self.increase) / (1 + curve.rates[-1])
        )

    def __str__(self) -> str:
        frequency = FREQUENCIES.get(self.frequency, f"{self.frequency} times a year")
        return f"in {self.timing}" if self.frequency == 1 else f"{frequency} in {self.timing}"


@dataclass(frozen=True)
class Assurance:
    """A payment of 1 at the end of the year of death, if that is within `term` years."""

    term: float = np.inf

    def years(self, curve: Curve) -> int:
        return Pension(term=self.term).years(curve)

    def weights(self, curve: Curve, years: int) -> Weights:
        ends = np.arange(1, years + 1)
        paid = curve.discount(ends) * (ends <= self.term)
        return Weights(paid, -paid, np.zeros(years), 0, 1 / (1 + curve.rates[-1]))


def whole_neighbours(
    values: Mapping[str, Any],
) -> Iterator[tuple[dict[str, np.ndarray], np.ndarray]]:
    """Yield each combination of the whole numbers around the values, and its interpolation weight.

    The values may be arrays of one length. A value that is not finite stays as it is.
    """
    if not values:
        yield {}, np.array(1.0)
        return
    (name, value), *rest = values.items()
    below = np.floor(value)
    fraction = np.subtract(value, below, out=np.zeros_like(below, float), where=np.isfinite(value))
    for others, weight in whole_neighbours(dict(rest)):
        yield {name: below, **others}, weight * (1 - fraction)
        if fraction.any():
            yield {name: np.ceil(value), **others}, weight * fraction
