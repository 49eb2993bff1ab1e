"""The chances that lives of many ages are alive, year by year."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Survival:
    """The chance `px` (age, period, population, draw) to survive a year, at single ages.

    The last age stands for all older ones. Whoever reaches it keeps that period's chance.

    Attributes:
        step: The years in a period; None where a life stays in the period in which it starts.
    """

    px: np.ndarray
    youngest: int
    step: int | None

    def chances(
        self, ages: np.ndarray, periods: np.ndarray, populations: np.ndarray, years: int
    ) -> np.ndarray:
        """Those (life, year, draw) to survive each year, for lives that start in these cells."""
        last = len(self.px) - 1
        first = np.minimum(ages - self.youngest, last)[:, None]
        rows = np.minimum(first + np.arange(years), last)
        columns = periods[:, None] + ((rows - first) // self.step if self.step else 0)
        return self.px[rows, columns, populations[:, None]]


def alive(chances: np.ndarray) -> np.ndarray:
    """From the chances (life, year, draw) to survive each year, those to reach its start."""
    found = np.ones_like(chances)
    for year in range(1, chances.shape[1]):
        np.multiply(found[:, year - 1], chances[:, year - 1], out=found[:, year])
    return found
