"""A book's payments, year by year, on each path of a surface.

Each payment depends on a status: one life, or two that are both alive. A spouse's pension is a
pension to the spouse less a pension to the couple. Members share few statuses, so their payments
are added up first, and the work on a path does not grow with their number.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmort import threads
from bayesmort.actuarial.interest import Curve
from bayesmort.actuarial.lifelines import AgeRange, lifelines
from bayesmort.actuarial.payments import Pension, whole_neighbours
from bayesmort.actuarial.single_ages import by_single_ages
from bayesmort.actuarial.surface import Surface
from bayesmort.actuarial.survival import Survival, alive
from bayesmort.data.draws import CHUNK_CELLS
from bayesmort.errors import DataError
from bayesmort.valuation.schedule import GroupPayments, Schedule, distinct

# These make a kind of pension, and are split into whole years.
_PERIODS = ["deferred", "term", "guarantee"]
# A life is coded as population * _AGES + age.
_AGES = 1000
# A life that never dies, which fills the other place in the status of a single life.
_NOBODY = -1


class Flows(NamedTuple):
    """Each year's payments (..., year).

    Attributes:
        paid: The amounts as they are paid.
        discounted: Their present values.
        timed: Their present values times their times in years, for the duration.
    """

    paid: np.ndarray
    discounted: np.ndarray
    timed: np.ndarray


@dataclass(frozen=True)
class Outcome:
    """The result of valuing a book.

    Attributes:
        expected: The flows (chain, draw, year) that are expected on each path.
        simulated: The flows when each life's death is drawn, if that was asked for.
        by_member: Each member's mean present value.
    """

    expected: Flows
    simulated: Flows | None
    by_member: np.ndarray


class Book:
    """The pensions of all members, added up by status.

    `members` has the columns of `Members.terms`.
    """

    def __init__(
        self, members: pd.DataFrame, ages: AgeRange, curve: Curve, frequency: int, timing: str
    ) -> None:
        self._n_members = len(members)
        components = _components(members)
        self._member = components["member"].to_numpy()
        self._amount = components["amount"].to_numpy()
        self._increase = components["increase"].to_numpy()
        self._kind, kinds = distinct(*(components[name].to_numpy() for name in _PERIODS))
        self._status, couples = distinct(*components[["first", "second"]].to_numpy().T)
        lives = np.union1d(couples, [_NOBODY])
        self._couples = np.searchsorted(lives, couples)
        self.populations, self._ages = np.divmod(lives[1:], _AGES)
        self.youngest = int(self._ages.min())
        pensions = [
            Pension(frequency, timing, 0, int(deferred), term, int(guarantee))
            for deferred, term, guarantee in zip(*kinds, strict=True)
        ]
        # Cash flows run until the youngest life reaches the last age.
        lifetime = ages.oldest + 2 - self.youngest
        self.years = max(lifetime, *(pension.fewest_years for pension in pensions))
        self._schedule = Schedule(pensions, curve, self.years)
        self._by_status = self._schedule.summed(
            self._status, self._kind, self._amount, self._increase
        )

    def run(self, surface: Surface, time: float, seed: int | None = None) -> Outcome:
        """Value the book at a decimal year. With a seed, each life's death is drawn too."""
        years = surface.domain.years
        period = years[max(np.searchsorted(years, time, "right") - 1, 0)]
        if not 0 <= time - period < surface.domain.step:
            raise DataError(f"{int(time)} is not among the years {years[0]} to {years[-1]}.")
        lines = lifelines(surface, self.youngest, "cohort", year=period)
        if time > period:  # The last years of life then reach into one more period.
            crossed = years[years >= period][: len(lines.crossed_years) + 1]
            lines = replace(lines, crossed_years=crossed)
        chains = surface.draws.sizes["chain"]
        single = by_single_ages(surface)
        cells = single.domain.cells_per_year * len(lines.crossed_years)
        statuses = self._couples.shape[1]
        cells += statuses * self.years
        if seed is not None:
            cells += len(self._member) + self._by_terms[1].start.shape[-1] * self.years
        size = max(CHUNK_CELLS // (cells * chains), 1)
        mean_living = np.zeros((statuses, self.years + 1))

        def work(start: int) -> tuple:
            rng = None if seed is None else np.random.default_rng([seed, start])
            chunk = single.with_draws(surface.draws.isel(draw=slice(start, start + size)))
            survival = Survival.of(chunk, chunk.by_year()(lines.crossed_years), lines, "cohort")
            return self._on_paths(survival, time - period, rng)

        def keep(result: tuple) -> np.ndarray:
            flows, living = result
            mean_living[:] += living / surface.n_draws
            return flows.reshape(*flows.shape[:-1], chains, -1)

        starts = range(0, surface.draws.sizes["draw"], size)
        chunks = threads.each("Valuing the book", work, starts, keep=keep)
        flows = [Flows(*values) for values in np.moveaxis(np.concatenate(chunks, -1), 2, -1)]
        simulated = None if seed is None else flows[1]
        return Outcome(flows[0], simulated, self._by_member(mean_living))

    def _on_paths(
        self, survival: Survival, offset: float, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the flows of some paths, and each status's survival summed over those paths.

        The flows are (expected or simulated, field of `Flows`, year, path).
        """
        periods = np.zeros_like(self._ages)
        px = survival.follow(self._ages, periods, self.populations, self.years + 1, offset)
        # The first life is `_NOBODY`, who never dies.
        px = np.concatenate([np.ones_like(px[:1]), px])
        lives = alive(px)
        first, second = self._couples
        living = lives[first]
        living *= lives[second]
        flows = [self._by_status.flows(living)]
        if rng is not None:
            flows.append(self._by_terms[1].flows(self._simulated_in_force(lives, rng)))
        return np.array(flows), living.sum(-1)

    @cached_property
    def _by_terms(self) -> tuple[np.ndarray, GroupPayments]:
        """Each component's position among the distinct terms, and what 1 a year on them pays."""
        position, (kinds, increases) = distinct(self._kind, self._increase)
        each = np.arange(len(kinds))
        return position, self._schedule.summed(each, kinds, np.ones(len(kinds)), increases)

    def _simulated_in_force(self, lives: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw each person's death, and return the amounts in force (terms, year, path).

        A person has one uniform number on each path, which serves all components of their pension.
        """
        position, payments = self._by_terms
        kinds = payments.start.shape[-1]
        _, length, paths = lives.shape
        uniforms = rng.random((2, self._n_members, paths))
        started = np.minimum(
            *(
                _years_started(lives, life[self._status], numbers[self._member])
                for life, numbers in zip(self._couples, uniforms, strict=True)
            )
        )
        cells = (position[:, None] * length + started - 1) * paths + np.arange(paths)
        ending = np.bincount(cells.ravel(), np.repeat(self._amount, paths), kinds * length * paths)
        return ending.reshape(kinds, length, paths)[:, ::-1].cumsum(1)[:, ::-1]

    def _by_member(self, living: np.ndarray) -> np.ndarray:
        """Return each member's value, from the mean survival of each status."""
        values = self._schedule.present_values(living, self._status, self._kind, self._increase)
        return np.bincount(self._member, self._amount * values, self._n_members)


def _components(members: pd.DataFrame) -> pd.DataFrame:
    """Split each member's pension into components with one status and whole ages and years."""
    names = ["age", "spouse_age", *_PERIODS]
    frames = []
    for whole, weight in whole_neighbours({name: members[name].to_numpy() for name in names}):
        rows = members.assign(**whole, member=np.arange(len(members)))
        rows = rows.assign(amount=rows["amount"] * weight)[np.broadcast_to(weight > 0, len(rows))]
        rows["first"] = rows["population"] * _AGES + rows["age"].astype(int)
        rows["second"] = rows["spouse_population"] * _AGES + rows["spouse_age"].astype(int)
        married = rows[rows["spouse_share"] > 0]
        married = married.assign(guarantee=0.0, amount=married["amount"] * married["spouse_share"])
        statuses = [
            rows.assign(second=_NOBODY),
            married.assign(first=_NOBODY),
            married.assign(amount=-married["amount"]),
        ]
        kept = ["member", "amount", "increase", "first", "second", *_PERIODS]
        frames += [frame[kept] for frame in statuses]
    return pd.concat(frames)


def _years_started(lives: np.ndarray, life: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return the number of years at whose start each person is alive, by bisection."""
    low = np.ones(uniforms.shape, int)
    high = np.full(uniforms.shape, lives.shape[1])
    paths = np.arange(lives.shape[2])
    for _ in range(lives.shape[1].bit_length()):
        middle = (low + high + 1) // 2
        reached = lives[life[:, None], middle - 1, paths] > uniforms
        low = np.where(reached, middle, low)
        high = np.where(reached, high, middle - 1)
    return low
