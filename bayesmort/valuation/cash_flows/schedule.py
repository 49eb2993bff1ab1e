"""The payments of many pensions, added up before any mortality is applied to them.

Each total is a weight on the probability of a condition at a whole number of years from the
valuation. Survival comes as `lives` (time, life, path).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmort.actuarial.annuities.interest import Curve
from bayesmort.actuarial.annuities.payments import Pension
from bayesmort.valuation.cash_flows.components import Components, distinct

# The flows that have weights. The first two are what is paid in the year that starts, and in the
# year that ends, at a time. Then come present values, and those times their times.
STARTING, ENDING, DISCOUNTED, TIMED = range(4)
ALL_FLOWS = slice(None)
ONLY_THE_VALUE = slice(DISCOUNTED, DISCOUNTED + 1)
# A block has first lives from a band this wide, so that its weights are dense.
_BAND = 32
_ROWS_AT_ONCE = 20_000


class Schedule:
    """What a pension of 1 pays in each year, by its start and stop and by its increase.

    Attributes:
        growth: What 1 has grown to (increase, year).
    """

    def __init__(
        self, components: Components, growth: np.ndarray, curve: Curve, paid: Pension
    ) -> None:
        self.growth = growth
        years = growth.shape[1]
        _, (starts, stops) = distinct(components.start, components.stop)
        self._kinds = np.zeros((years + 1, years + 1), int)
        self._kinds[starts, stops] = np.arange(len(starts))
        unit_values = np.ones_like, curve.discount, lambda times: times * curve.discount(times)
        # The weights on the start and on the end of each year, each (kind, flow, year).
        self._start, self._end = np.zeros((2, len(starts), 4, years))
        for kind, (start, stop) in enumerate(zip(starts.tolist(), stops.tolist(), strict=True)):
            pension = Pension(paid.frequency, paid.timing, 0, start, stop - start)
            flows = [pension.weights(curve, years, value) for value in unit_values]
            self._start[kind, [STARTING, DISCOUNTED, TIMED]] = [flow.start for flow in flows]
            self._end[kind, [ENDING, DISCOUNTED, TIMED]] = [flow.end for flow in flows]

    def kinds(self, components: Components) -> np.ndarray:
        """Return each component's position among the distinct starts and stops."""
        return self._kinds[components.start, components.stop]

    def revalued(self, components: Components, years: np.ndarray) -> np.ndarray:
        """Return the amounts that stand for `components` if the first life dies in these years."""
        revaluation = self.growth[components.revaluation, years]
        return components.amount * revaluation / self.growth[components.increase, years]

    def weights(self, kinds: np.ndarray, amounts: np.ndarray, flows: slice) -> np.ndarray:
        """Return the weights (pension, flow, time) of pensions with amounts (pension, year)."""
        start = self._start[kinds, flows]
        weights = np.zeros((*start.shape[:2], start.shape[2] + 1))
        weights[..., :-1] = start * amounts[:, None]
        weights[..., 1:] += self._end[kinds, flows] * amounts[:, None]
        return weights

    def summed(self, rows: "Rows", flows: slice) -> np.ndarray:
        """Return the total weights (time, flow, condition)."""
        entry, (conditions, kinds) = distinct(rows.condition, rows.kind)
        by_increase = sparse.coo_array(
            (rows.amount, (entry, rows.increase)), (len(kinds), len(self.growth))
        )
        weights = self.weights(kinds, by_increase.tocsr() @ self.growth, flows)
        adding = sparse.csr_array((np.ones(len(kinds)), (conditions, np.arange(len(kinds)))))
        return (adding @ weights.reshape(len(kinds), -1)).reshape(-1, *weights.shape[1:]).T

    def present_values(self, rows: "Rows", probabilities: np.ndarray) -> np.ndarray:
        """Return each row's value, given its condition's probability (time, condition)."""
        position, (conditions, kinds, increases) = distinct(
            rows.condition, rows.kind, rows.increase
        )
        values = np.empty(len(kinds))
        for start in range(0, len(kinds), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            weights = self.weights(kinds[some], self.growth[increases[some]], ONLY_THE_VALUE)
            values[some] = np.vecdot(
                weights[:, 0, : len(probabilities)], probabilities.T[conditions[some]]
            )
        return rows.amount * values[position]


class Rows(NamedTuple):
    """Pensions that each depend on one of a block's conditions."""

    member: np.ndarray
    condition: np.ndarray
    kind: np.ndarray
    increase: np.ndarray
    amount: np.ndarray


class WhileBothLive:
    """The pensions that are paid while one second life and any of a band of first lives are alive.

    `times` counts the times at which the second life may still be alive.
    """

    def __init__(self, some: Components, schedule: Schedule, flows: slice, times: int) -> None:
        self._second = some.second[0]
        self._firsts = slice(some.first.min(), some.first.max() + 1)
        self._weights = schedule.summed(self.rows(some, schedule), flows)[:times].copy()

    def rows(self, some: Components, schedule: Schedule) -> Rows:
        """Return the block's components by their conditions, which are their first lives."""
        conditions = some.first - self._firsts.start
        return Rows(some.member, conditions, schedule.kinds(some), some.increase, some.amount)

    def flows(self, lives: np.ndarray) -> np.ndarray:
        """Return the flows (time, flow, path)."""
        lives = lives[: len(self._weights)]
        return (self._weights @ lives[:, self._firsts]) * lives[:, self._second, None]

    def probabilities(self, lives: np.ndarray) -> np.ndarray:
        """Return the probabilities (time, condition), summed over the paths."""
        lives = lives[: len(self._weights)]
        return np.vecdot(lives[:, self._firsts], lives[:, self._second, None])


class AfterADeath:
    """The pensions that are paid to one second life after a first life has died in deferment."""

    def __init__(self, some: Components, schedule: Schedule, flows: slice, times: int) -> None:
        self._second = some.second[0]
        self._lowest = some.first.min()
        longest = np.zeros(some.first.max() + 1 - self._lowest, int)
        np.maximum.at(longest, some.first - self._lowest, some.within)
        self._offsets = np.cumsum(longest) - longest
        firsts, self._years = _each_year(longest)
        self._firsts = self._lowest + firsts
        self._has_died = np.arange(times)[:, None] > self._years
        weights = schedule.summed(self.rows(some, schedule), flows)[:times]
        self._weights = np.ascontiguousarray(weights * self._has_died[:, None])

    def rows(self, some: Components, schedule: Schedule) -> Rows:
        """Return the block's components by their conditions: a first life and its year of death."""
        repeated, years = _each_year(some.within)
        some = some.take(repeated)
        conditions = self._offsets[some.first - self._lowest] + years
        amounts = schedule.revalued(some, years)
        return Rows(some.member, conditions, schedule.kinds(some), some.increase, amounts)

    def flows(self, lives: np.ndarray) -> np.ndarray:
        """Return the flows (time, flow, path)."""
        times, flows, conditions = self._weights.shape
        due = self._weights.reshape(-1, conditions) @ self._deaths(lives)
        return due.reshape(times, flows, -1) * lives[:times, self._second, None]

    def probabilities(self, lives: np.ndarray) -> np.ndarray:
        """Return the probabilities (time, condition), summed over the paths."""
        return self._has_died * (lives[: len(self._weights), self._second] @ self._deaths(lives).T)

    def _deaths(self, lives: np.ndarray) -> np.ndarray:
        return lives[self._years, self._firsts] - lives[self._years + 1, self._firsts]


Block = WhileBothLive | AfterADeath


def in_blocks(components: Components) -> Iterator[tuple[type[Block], Components]]:
    """Yield the components of each block, with its class. Life 0 must be nobody."""
    # A spouse alone takes the first place, so that single lives share few blocks.
    is_alone = components.first == 0
    first = np.where(is_alone, components.second, components.first)
    components = components._replace(first=first, second=components.second * ~is_alone)
    block, _ = distinct(components.within > 0, components.second, first // _BAND)
    for rows in positions_of_each(block):
        some = components.take(rows)
        yield (AfterADeath if some.within[0] else WhileBothLive), some


def positions_of_each(codes: np.ndarray, count: int = 0) -> list[np.ndarray]:
    """Return the positions of each of the codes 0, 1, 2 and so on; at least `count` of them."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(np.argsort(codes, kind="stable"), ends)[:-1]


def _each_year(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each position as many times as its count, and beside it the years 0, 1, 2, ..."""
    positions = np.repeat(np.arange(len(counts)), counts)
    return positions, np.arange(len(positions)) - (np.cumsum(counts) - counts)[positions]
