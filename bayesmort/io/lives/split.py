"""Lives cut at their birthdays and at the turns of the year.

Time is counted in whole ticks, so that no rounding puts a moment on the wrong side of a boundary.
"""

from calendar import isleap
from typing import NamedTuple

import numpy as np

# Ticks in any calendar year. A day of either kind of year is a whole number of them.
YEAR = 365 * 366 * 10_000


class Lives(NamedTuple):
    """Each is at risk from `entry` up to `exit`.

    Attributes:
        cohort: The year of birth.
        birthday: How far into a common year it falls, and into a leap year: (2, life).
    """

    cohort: np.ndarray
    birthday: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    died: np.ndarray
    population: np.ndarray
    weight: np.ndarray

    def where(self, kept: np.ndarray) -> "Lives":
        return Lives(*(values[..., kept] for values in self))

    def between(self, start: float, end: float) -> "Lives":
        """The parts that lie in a window."""
        died = self.died & (start <= self.exit) & (self.exit < end)
        entry, exit = np.maximum(self.entry, start), np.minimum(self.exit, end)
        return self._replace(entry=entry, exit=exit, died=died).where(died | (entry < exit))

    def cell(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each one's age last birthday at its moment, and the calendar year."""
        year = (moments // YEAR).astype(int)
        birthday = np.where(is_leap(year), self.birthday[1], self.birthday[0])
        return year - self.cohort - (moments - year * YEAR < birthday), year

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The ages and the years in which any lived or died."""
        ends = zip(self.cell(self.entry), self.cell(self.exit - ~self.died), strict=True)
        ages, years = (np.arange(first.min(), last.max() + 1) for first, last in ends)
        return ages, years


def is_leap(years: np.ndarray) -> np.ndarray:
    return (years % 4 == 0) & ((years % 100 != 0) | (years % 400 == 0))


def deaths(lives: Lives, populations: int, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Weighted, (population, age, year)."""
    dead, found = lives.where(lives.died), np.zeros((populations, len(ages), len(years)))
    age, year = dead.cell(dead.exit)
    np.add.at(found, (dead.population, age - ages[0], year - years[0]), dead.weight)
    return found


def exposure(lives: Lives, populations: int, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Weighted years, (population, age, year)."""
    # A part of no length may lie at the age below the first, or above the last.
    width = len(ages) + 2
    found = np.zeros((len(years), populations * width))
    places = lives.population * width + 1 - ages[0] - lives.cohort
    for total, year in zip(found, years.tolist(), strict=True):
        first, last = year * YEAR, (year + 1) * YEAR
        some = np.flatnonzero((lives.entry < last) & (lives.exit > first))
        start, stop = np.maximum(lives.entry[some], first), np.minimum(lives.exit[some], last)
        turn = np.clip(first + lives.birthday[int(isleap(year))][some], start, stop)
        older, weight = places[some] + year, lives.weight[some]
        total += np.bincount(older - 1, weight * (turn - start), len(total))
        total += np.bincount(older, weight * (stop - turn), len(total))
    return found.T.reshape(populations, width, -1)[:, 1:-1] / YEAR
