"""A book's payments when each person's year of death is drawn."""

import numpy as np

from bayesmort.valuation.cash_flows.components import Components, distinct
from bayesmort.valuation.cash_flows.schedule import ALL_FLOWS, DISCOUNTED, Schedule


class OwnDeaths:
    """Draws the deaths of the people behind some components, whose members are in `groups`.

    Attributes:
        cells: About how many numbers it works on for each path.
    """

    def __init__(self, components: Components, schedule: Schedule, groups: np.ndarray) -> None:
        self._schedule = schedule
        self._amounts = components.amount
        self._n_people = 2 * len(groups)
        people = np.append(components.member, components.member + len(groups))
        position, (self._people, self._lives) = distinct(
            people, np.append(components.first, components.second)
        )
        self._first, self._second = position.reshape(2, -1)
        self._terms, (self._groups, kinds, increases) = distinct(
            groups[components.member], schedule.kinds(components), components.increase
        )
        self._weights = schedule.weights(kinds, schedule.growth[increases], ALL_FLOWS)
        self._after_a_death = np.flatnonzero(components.within)
        self._widowed = components.take(self._after_a_death[:, None])
        self.cells = 2 * len(self._amounts) + self._weights[:, 0].size

    def flows(
        self, lives: np.ndarray, rng: np.random.Generator, n_groups: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the flows (time, flow, path), and the present values (group, path)."""
        in_force = self._in_force(lives, rng)
        by_group = np.zeros((n_groups, lives.shape[2]))
        np.add.at(by_group, self._groups, (self._weights[:, DISCOUNTED, None] @ in_force)[:, 0])
        return self._weights.T @ in_force.swapaxes(0, 1), by_group

    def _in_force(self, lives: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw each person's death, and return the amounts in force (terms, time, path).

        A person has one uniform number on each path, which serves all components of their pension.
        """
        times, _, paths = lives.shape
        uniforms = rng.random((self._n_people, paths))
        last = _last_time_alive(lives, self._lives, uniforms[self._people])
        first = last[self._first]
        second = last[self._second]

        def ending(terms: np.ndarray, time: np.ndarray, amounts: np.ndarray) -> np.ndarray:
            cells = (terms[:, None] * times + time) * paths + np.arange(paths)
            return np.bincount(cells.ravel(), amounts.ravel(), len(self._weights) * times * paths)

        # After a death, a pension is one to the second life less one to both.
        rows = self._after_a_death
        within = self._widowed.within
        revalued = self._schedule.revalued(self._widowed, np.minimum(first[rows], within - 1))
        widowed = revalued * (first[rows] < within)
        amounts = np.repeat(self._amounts[:, None], paths, 1)
        amounts[rows] = -widowed
        ends = ending(self._terms, np.minimum(first, second), amounts)
        ends += ending(self._terms[rows], second[rows], widowed)
        return ends.reshape(-1, times, paths)[:, ::-1].cumsum(1)[:, ::-1]


def _last_time_alive(lives: np.ndarray, life: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return the last whole number of years after which each person is alive, by bisection."""
    low = np.zeros(uniforms.shape, int)
    high = np.full(uniforms.shape, len(lives) - 1)
    paths = np.arange(lives.shape[2])
    for _ in range(len(lives).bit_length()):
        middle = (low + high + 1) // 2
        reached = lives[middle, life[:, None], paths] > uniforms
        low = np.where(reached, middle, low)
        high = np.where(reached, high, middle - 1)
    return low
