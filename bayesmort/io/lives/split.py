"""Splitting lives at their birthdays and at each new year, into deaths and exposures.

Time is counted in whole ticks, so that no rounding puts a moment on the wrong side of a boundary.
"""

from calendar import isleap
from typing import NamedTuple

import numpy as np

# Ticks in any calendar year. A day of either kind of year is a whole number of them.
YEAR = 365 * 366 * 10_000


class Lives(NamedTuple):
    """Lives as arrays with one entry each. A life is at risk from `entry` up to `exit`, in ticks.

    Attributes:
        cohort: The year of birth.
        birthday: The ticks from 1 January to the birthday, with shape (2, life): the first row
            for a common year and the second for a leap year.
        population: The position of the life's population among all populations.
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

    def between(self, start: float | np.ndarray, end: float | np.ndarray) -> "Lives":
        """Return the lives with their time at risk and their deaths restricted to a window."""
        died = self.died & (start <= self.exit) & (self.exit < end)
        entry = np.maximum(self.entry, start)
        exit = np.minimum(self.exit, end)
        return self._replace(entry=entry, exit=exit, died=died).where(died | (entry < exit))

    def cell(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each life's age last birthday and calendar year at its entry in `moments`."""
        year = (moments // YEAR).astype(int)
        birthday = np.where(is_leap(year), self.birthday[1], self.birthday[0])
        return year - self.cohort - (moments - year * YEAR < birthday), year

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ranges of ages and of years in which anyone was at risk or died."""
        ends = zip(self.cell(self.entry), self.cell(self.exit - ~self.died), strict=True)
        ages, years = (np.arange(first.min(), last.max() + 1) for first, last in ends)
        return ages, years


def is_leap(years: np.ndarray) -> np.ndarray:
    return (years % 4 == 0) & ((years % 100 != 0) | (years % 400 == 0))


def deaths(lives: Lives, populations: int, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return the weighted deaths, with shape (population, age, year)."""
    dead = lives.where(lives.died)
    totals = np.zeros((populations, len(ages), len(years)))
    age, year = dead.cell(dead.exit)
    np.add.at(totals, (dead.population, age - ages[0], year - years[0]), dead.weight)
    return totals


def exposure(lives: Lives, populations: int, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return the weighted person-years, with shape (population, age, year)."""
    # An interval of zero length may fall one age below the first, or one above the last.
    width = len(ages) + 2
    totals = np.zeros((len(years), populations * width))
    places = lives.population * width + 1 - ages[0] - lives.cohort
    for total, year in zip(totals, years.tolist(), strict=True):
        first = year * YEAR
        last = (year + 1) * YEAR
        at_risk = np.flatnonzero((lives.entry < last) & (lives.exit > first))
        start = np.maximum(lives.entry[at_risk], first)
        stop = np.minimum(lives.exit[at_risk], last)
        birthday = np.clip(first + lives.birthday[int(isleap(year))][at_risk], start, stop)
        older = places[at_risk] + year
        weight = lives.weight[at_risk]
        total += np.bincount(older - 1, weight * (birthday - start), len(total))
        total += np.bincount(older, weight * (stop - birthday), len(total))
    return totals.T.reshape(populations, width, -1)[:, 1:-1] / YEAR
