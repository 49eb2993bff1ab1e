"""A book's payments, year by year, on each path of a forecast.

Each payment depends on a status: one life, or two that are both alive. A spouse's pension is one to
the spouse less one to the couple. Members share few statuses and few kinds of pension, so their
amounts are added up first, and the work on a path does not grow with their number.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesmort import threads
from bayesmort.actuarial import lifetimes
from bayesmort.actuarial.interest import Curve
from bayesmort.actuarial.lifelines import AgeRange, Lifelines
from bayesmort.actuarial.payments import Pension, Weights, corners, remainder
from bayesmort.actuarial.survival import alive
from bayesmort.data.draws import CHUNK_CELLS
from bayesmort.results.forecast import Forecast

# Cash flows run until the youngest life is so old.
_LAST_AGE = 120
_PENSION = ["increase", "deferred", "term", "guarantee"]
# A life is a population and an age. This one never dies, and stands in for an absent second.
_NOBODY, _AGES = -1, 1000


class Flows(NamedTuple):
    """Each year's payments (..., year): as paid, discounted, and that times their due date."""

    paid: np.ndarray
    discounted: np.ndarray
    timed: np.ndarray


@dataclass(frozen=True)
class Outcome:
    """`Flows` over (chain, draw, year), and each member's mean present value."""

    expected: Flows
    simulated: Flows | None
    by_member: np.ndarray


class Book:
    """`members` has the columns of `Members.terms`."""

    def __init__(
        self, members: pd.DataFrame, ages: AgeRange, curve: Curve, frequency: int, timing: str
    ) -> None:
        self._curve, self._members, parts = curve, len(members), _parts(members)
        self._member, self._amount = parts["member"].to_numpy(), parts["amount"].to_numpy()
        self._kind, kinds = _distinct(parts[_PENSION])
        self._status, couples = _distinct(parts[["first", "second"]])
        lives = np.union1d(couples, [_NOBODY])
        self._couples = np.searchsorted(lives, couples).T
        self.populations, self._ages = np.divmod(lives[1:], _AGES)
        self.youngest = int(self._ages.min())
        pensions = [
            Pension(frequency, timing, increase, int(deferred), term, int(guarantee))
            for increase, deferred, term, guarantee in kinds
        ]
        lifetime = max(ages.oldest, _LAST_AGE) + 2 - self.youngest
        self.years = max(lifetime, *(pension.years(curve) for pension in pensions))
        worths = np.ones_like, curve.discount, lambda times: times * curve.discount(times)
        each = [[one.weights(curve, self.years, worth) for one in pensions] for worth in worths]
        # For each of the `Flows`, with a first axis for the kinds of pension.
        self._weights = [Weights(*map(np.array, zip(*own, strict=True))) for own in each]
        self._on_survivors = np.array([weights.on_survivors for weights in each[1]])
        cells = self._kind, self._status
        self._amounts = sparse.coo_array((self._amount, cells)).tocsr()
        self._entries = self._amounts.tocoo()

    def run(self, future: Forecast, year: int, seed: int | None = None) -> Outcome:
        """From the start of `year`. With a seed, each life's own death is drawn too."""
        lines = lifetimes.lines_of(future, self.youngest, "cohort", year=year)
        chains, draws = future.paths.sizes["chain"], future.paths.sizes["draw"]
        cells = future._cells(lines.crossed) + sum(self._amounts.shape) * self.years
        cells += self._amounts.nnz + (seed is not None) * len(self._member)
        size = max(CHUNK_CELLS // (cells * chains), 1)
        living = np.zeros((self._amounts.shape[1], self.years + 1))
        later = np.zeros(self._amounts.nnz)

        def work(start: int) -> tuple:
            rng = None if seed is None else np.random.default_rng([seed, start])
            some = future.paths.isel(draw=slice(start, start + size))
            return self._on_paths(future, some, lines, rng)

        def keep(result: tuple) -> np.ndarray:
            flows, own_living, own_later = result
            living[:] += own_living / future._count
            later[:] += own_later / future._count
            return flows.reshape(*flows.shape[:-1], chains, -1)

        parts = threads.each("Valuing the book", work, range(0, draws, size), keep=keep)
        expected, *simulated = (
            Flows(*one) for one in np.moveaxis(np.concatenate(parts, -1), 2, -1)
        )
        return Outcome(
            expected, simulated[0] if simulated else None, self._by_member(living, later)
        )

    def _on_paths(
        self, future: Forecast, draws: xr.Dataset, lines: Lifelines, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flows (expected or simulated, kind, year, path), and two sums over the paths."""
        table = lifetimes.survival(future, draws, lines, "cohort")
        own = table.chances(self._ages, np.zeros_like(self._ages), self.populations, self.years + 1)
        chances = np.concatenate([np.ones_like(own[:1]), own])
        lives, (first, second) = alive(chances), self._couples
        living = lives[first]
        living *= lives[second]
        entries, (start, end, *_, growth) = self._entries, self._weights[1]
        kinds, lasting = entries.row[:, None], chances[first, -1] * chances[second, -1]
        last = start[kinds, -1], end[kinds, -1], growth[kinds]
        later = remainder(*last, living[entries.col, -1], lasting[entries.col])
        in_force = [
            (self._amounts @ living.reshape(len(living), -1)).reshape(-1, *living.shape[1:])
        ]
        if rng is not None:
            in_force.append(self._drawn(lives, rng))
        flows = [self._flows(one, entries.data @ later) for one in in_force]
        return np.array(flows), living.sum(-1), later.sum(-1)

    def _flows(self, in_force: np.ndarray, later: np.ndarray) -> np.ndarray:
        """From the amounts (pension, year, path) that are in force at the start of each year."""
        at_first_payment = in_force[np.arange(len(in_force)), self._weights[0].deferred]
        flows = np.array(
            [
                np.einsum("py,pyd->yd", weights.start, in_force[:, :-1])
                + np.einsum("py,pyd->yd", weights.end, in_force[:, 1:])
                + weights.certain.T @ at_first_payment
                for weights in self._weights
            ]
        )
        last = self.years - 1
        flows[:, -1] += np.outer([1 / self._curve.discount(last), 1, last], later)
        return flows

    def _drawn(self, lives: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each person has one chance number on a path, which serves all parts of their pension."""
        kinds, (_, length, paths) = self._amounts.shape[0], lives.shape
        luck = rng.random((2, self._members, paths))
        seen = np.minimum(
            *(
                _starts_seen(lives, own[self._status], numbers[self._member])
                for own, numbers in zip(self._couples, luck, strict=True)
            )
        )
        cells = (self._kind[:, None] * length + seen - 1) * paths + np.arange(paths)
        ending = np.bincount(cells.ravel(), np.repeat(self._amount, paths), kinds * length * paths)
        return ending.reshape(kinds, length, paths)[:, ::-1].cumsum(1)[:, ::-1]

    def _by_member(self, living: np.ndarray, later: np.ndarray) -> np.ndarray:
        entries = self._entries
        each = np.einsum("ey,ey->e", self._on_survivors[entries.row], living[entries.col]) + later
        unit = sparse.csr_array((each, (entries.row, entries.col)), entries.shape)
        return np.bincount(
            self._member, self._amount * unit[self._kind, self._status], self._members
        )


def _parts(members: pd.DataFrame) -> pd.DataFrame:
    """Each member's pension as a sum of some whose ages and years are all whole."""
    names, found = ["age", "spouse_age", *_PENSION[1:]], []
    for whole, weight in corners({name: members[name].to_numpy() for name in names}):
        rows = members.assign(**whole, member=np.arange(len(members)))
        rows = rows.assign(amount=rows["amount"] * weight)[np.broadcast_to(weight > 0, len(rows))]
        rows["first"] = rows["population"] * _AGES + rows["age"].astype(int)
        rows["second"] = rows["spouse_population"] * _AGES + rows["spouse_age"].astype(int)
        married = rows[rows["spouse_share"] > 0]
        married = married.assign(guarantee=0.0, amount=married["amount"] * married["spouse_share"])
        each = [
            rows.assign(second=_NOBODY),
            married.assign(first=_NOBODY),
            married.assign(amount=-married["amount"]),
        ]
        found += [part[["member", "amount", "first", "second", *_PENSION]] for part in each]
    return pd.concat(found)


def _distinct(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the distinct ones, and those."""
    groups = rows.groupby(list(rows))
    return groups.ngroup().to_numpy(), groups.size().index.to_frame().to_numpy()


def _starts_seen(lives: np.ndarray, own: np.ndarray, luck: np.ndarray) -> np.ndarray:
    """How many years' starts each person is alive at, by bisection of their chances."""
    low, high = np.ones(luck.shape, int), np.full(luck.shape, lives.shape[1])
    paths = np.arange(lives.shape[2])
    for _ in range(lives.shape[1].bit_length()):
        middle = (low + high + 1) // 2
        reached = lives[own[:, None], middle - 1, paths] > luck
        low, high = np.where(reached, middle, low), np.where(reached, high, middle - 1)
    return low
