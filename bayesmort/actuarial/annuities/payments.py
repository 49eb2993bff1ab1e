"""What a pension or an assurance pays, as weights on those who are alive at whole years.

Deaths are spread evenly over each year. The probability of a payment is therefore a weighted mean
of the probabilities of being alive at the start and at the end of its year.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesmort.actuarial.annuities.interest import Curve
from bayesmort.actuarial.annuities.survival import alive
from bayesmort.actuarial.core import Summands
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
    """

    start: np.ndarray
    end: np.ndarray
    certain: np.ndarray
    deferred: Any

    @property
    def on_survivors(self) -> np.ndarray:
        """The total weight on being alive after 0, 1, 2, ... years."""
        weights = np.append(self.start, 0) + np.append(0, self.end)
        weights[self.deferred] += self.certain.sum()
        return weights

    @property
    def span(self) -> int:
        """The number of years of age on which the payments depend."""
        return int(np.flatnonzero(self.on_survivors).max(initial=0)) + 1

    def total(self, px: np.ndarray) -> np.ndarray:
        """Return the value (life, draw), given one-year survival `px` (life, year, draw)."""
        return self.on_survivors @ alive(px)

    def summands(self, px: np.ndarray) -> Summands:
        """Return the terms whose sum is the value, given one-year survival `px` (age, ...)."""
        amount = self.on_survivors[: len(px)].reshape(-1, *[1] * (px.ndim - 1))
        return Summands(np.broadcast_to(amount, px.shape), px)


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

    @property
    def fewest_years(self) -> int:
        """The years that its weights must cover, however soon the life ends."""
        return self.deferred + int(min(self.guarantee, self.term)) + 1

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
        return Weights(start, end, guaranteed, self.deferred)

    def __str__(self) -> str:
        frequency = FREQUENCIES.get(self.frequency, f"{self.frequency} times a year")
        return f"in {self.timing}" if self.frequency == 1 else f"{frequency} in {self.timing}"


@dataclass(frozen=True)
class Assurance:
    """A payment of 1 at the end of the year of death, if that is within `term` years."""

    term: float = np.inf

    fewest_years = 1

    def weights(self, curve: Curve, years: int) -> Weights:
        ends = np.arange(1, years + 1)
        paid = curve.discount(ends) * (ends <= self.term)
        return Weights(paid, -paid, np.zeros(years), 0)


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
