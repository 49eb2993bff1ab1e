"""A book's payments, year by year, on each path of a surface.

Members share few whole ages, so their payments are added up first, and the work on a path does
not grow with their number.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmort import threads
from bayesmort.actuarial.annuities.interest import Curve
from bayesmort.actuarial.annuities.payments import Pension
from bayesmort.actuarial.annuities.survival import Survival, alive
from bayesmort.actuarial.surfaces.lifelines import AgeRange, lifelines, period_of
from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.data.draws import CHUNK_CELLS
from bayesmort.valuation.basis.increases import Inflation
from bayesmort.valuation.cash_flows import schedule
from bayesmort.valuation.cash_flows.components import AGES, NOBODY, Components, split
from bayesmort.valuation.cash_flows.own_deaths import OwnDeaths
from bayesmort.valuation.cash_flows.schedule import Block, Schedule


class Outcome(NamedTuple):
    """The result of valuing a book. Each array starts with (chain, draw).

    Attributes:
        paid: The payments in each year from the valuation.
        present: Their present value.
        timed: The sum of their present values times their times in years, for the duration.
        expected: The present value that is expected on the path, even if deaths are drawn.
        by_group: The present value of each group.
    """

    paid: np.ndarray
    present: np.ndarray
    timed: np.ndarray
    expected: np.ndarray
    by_group: np.ndarray


class Book:
    """The pensions of all members, added up by the conditions on which they are paid.

    Args:
        members: The columns of `Members.terms`.
        paid: A pension that has the book's frequency and timing.

    Attributes:
        youngest: The whole age of the youngest life.
        years: The years of payment. They run until that life has passed the last age.
        populations: The position of each distinct life's population.
    """

    def __init__(
        self,
        members: pd.DataFrame,
        ages: AgeRange,
        interest: Curve,
        inflation: Inflation | None,
        paid: Pension,
    ) -> None:
        self._n_members = len(members)
        spouses = members["spouse_age"][members["proportion_married"] > 0]
        self.youngest = int(np.append(members["age"], spouses).min())
        certain = np.minimum(members["guarantee"], members["term"])
        longest = int((np.ceil(members["deferred"]) + np.ceil(certain)).max()) + 1
        self.years = max(ages.oldest + 2 - self.youngest, longest)
        components, growth = split(members, inflation, self.years)
        lives = np.union1d(pd.unique(np.append(components.first, components.second)), [NOBODY])
        first, second = np.searchsorted(lives, [components.first, components.second])
        self._components = components._replace(first=first, second=second)
        self.populations, self._ages = np.divmod(lives[1:], AGES)
        self._times_alive = np.append(self.years + 1, ages.oldest + 1 - self._ages)
        self._schedule = Schedule(components, growth, interest, paid)

    def present_values(self, surface: Surface, time: float) -> np.ndarray:
        """Return the expected value at a decimal year on each path, with the chains joined."""
        blocks = self._for_the_value

        def work(lives: np.ndarray, _: int) -> np.ndarray:
            return _value(blocks, lives).reshape(surface.draws.sizes["chain"], -1)

        return np.concatenate(self._map(work, surface, time), 1).ravel()

    def run(
        self, surface: Surface, time: float, groups: np.ndarray, n_groups: int, seed: int | None
    ) -> Outcome:
        """Value the book at a decimal year. With a seed, each life's death is drawn too.

        `groups` numbers each member's group from 0.
        """
        whole = self._blocks(self._components, schedule.ALL_FLOWS)
        own = None if seed is None else OwnDeaths(self._components, self._schedule, groups)
        parts = []
        if n_groups > 1 and own is None:
            rows = schedule.positions_of_each(groups[self._components.member], n_groups)
            parts = [self._blocks(self._components.take(r), schedule.ONLY_THE_VALUE) for r in rows]

        def work(lives: np.ndarray, start: int) -> list[np.ndarray]:
            flows = np.zeros((len(lives), 4, lives.shape[2]))
            for block in whole:
                more = block.flows(lives)
                flows[: len(more)] += more
            expected = flows[:, schedule.DISCOUNTED].sum(0)
            if own:
                rng = np.random.default_rng([seed or 0, start])
                flows, by_group = own.flows(lives, rng, n_groups)
            else:
                by_group = np.array([_value(blocks, lives) for blocks in parts] or [expected])
            paid = flows[:-1, schedule.STARTING] + flows[1:, schedule.ENDING]
            present, timed = flows[:, [schedule.DISCOUNTED, schedule.TIMED]].sum(0)
            arrays = paid.T, present, timed, expected, by_group.T
            return [one.reshape(surface.draws.sizes["chain"], -1, *one.shape[1:]) for one in arrays]

        chunks = self._map(work, surface, time, own.cells if own else 0)
        return Outcome(*(np.concatenate(arrays, 1) for arrays in zip(*chunks, strict=True)))

    def by_member(self, surface: Surface, time: float) -> np.ndarray:
        """Return each member's mean present value at a decimal year."""
        blocks = self._for_the_value
        means: list[Any] = [0] * len(blocks)

        def keep(probabilities: list[np.ndarray]) -> None:
            for i, summed in enumerate(probabilities):
                means[i] += summed / surface.n_draws

        self._map(
            lambda lives, _: [one.probabilities(lives) for one in blocks], surface, time, keep=keep
        )
        values = np.zeros(self._n_members)
        parts = schedule.in_blocks(self._components)
        for block, (_, some), probabilities in zip(blocks, parts, means, strict=True):
            rows = block.rows(some, self._schedule)
            np.add.at(values, rows.member, self._schedule.present_values(rows, probabilities))
        return values

    @cached_property
    def _for_the_value(self) -> list[Block]:
        return self._blocks(self._components, schedule.ONLY_THE_VALUE)

    def _blocks(self, components: Components, flows: slice) -> list[Block]:
        return [
            block(some, self._schedule, flows, self._times_alive[some.second[0]])
            for block, some in schedule.in_blocks(components)
        ]

    def _map(
        self,
        work: Callable[[np.ndarray, int], Any],
        surface: Surface,
        time: float,
        cells: int = 0,
        keep: Callable[[Any], Any] = lambda result: result,
    ) -> list:
        """Call `work` with the survival (time, life, path) of a few draws, and the first's number.

        `cells` counts the further numbers that it works on for each path.
        """
        years = surface.domain.years
        period = period_of(surface, time)
        lines = lifelines(surface, self.youngest, "cohort", year=period)
        if time > period:  # The last years of life then reach into one more period.
            crossed = years[years >= period][: len(lines.crossed_years) + 1]
            lines = replace(lines, crossed_years=crossed)
        single = by_single_ages(surface)
        cells += single.domain.cells_per_year * len(lines.crossed_years)
        cells += len(self._ages) * self.years
        size = max(CHUNK_CELLS // (cells * surface.draws.sizes["chain"]), 1)

        def on_chunk(start: int) -> Any:
            chunk = single.with_draws(surface.draws.isel(draw=slice(start, start + size)))
            survival = Survival.of(chunk, chunk.by_year()(lines.crossed_years), lines, "cohort")
            periods = np.zeros_like(self._ages)
            px = survival.follow(
                self._ages, periods, self.populations, self.years + 1, time - period
            )
            # The first life is `NOBODY`, who never dies.
            px = np.concatenate([np.ones((1, *px.shape[1:])), px])
            return work(alive(px).swapaxes(0, 1), start)

        starts = range(0, surface.draws.sizes["draw"], size)
        return threads.each("Valuing the book", on_chunk, starts, keep=keep)


def _value(blocks: list[Block], lives: np.ndarray) -> np.ndarray:
    """Return each path's present value, from blocks that have no other flow."""
    return sum((block.flows(lives).sum((0, 1)) for block in blocks), np.zeros(lives.shape[2]))
