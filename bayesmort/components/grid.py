"""Mortality data as the plain arrays that fitting works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesmort.data.labels import year_step
from bayesmort.data.mortality import MortalityData


@dataclass(frozen=True)
class Grid:
    """Counts over (populations..., age, year). A missing cell has no deaths and no exposure,
    which gives it a likelihood of one.
    """

    deaths: np.ndarray
    exposure: np.ndarray
    ages: np.ndarray
    years: np.ndarray
    populations: dict[str, np.ndarray]

    @classmethod
    def of(cls, data: MortalityData) -> "Grid":
        seen = data.observed.values
        deaths, exposure = (np.where(seen, part.values, 0) for part in (data.deaths, data.exposure))
        labels = {dim: data.deaths[dim].values for dim in data.population_dims}
        return cls(deaths, exposure, data.ages, data.years, labels)

    @property
    def observed(self) -> np.ndarray:
        return self.exposure > 0

    @property
    def step(self) -> int:
        return year_step(self.years)

    def without(self, years: np.ndarray) -> "Grid":
        """With those years missing."""
        return self.where(~np.isin(self.years, years))

    def where(self, kept: np.ndarray) -> "Grid":
        """With the other cells missing."""
        return replace(self, deaths=self.deaths * kept, exposure=self.exposure * kept)

    def population(self, position: tuple[int, ...]) -> "Grid":
        return Grid(self.deaths[position], self.exposure[position], self.ages, self.years, {})

    def age_pattern(self, offset: np.ndarray | float = 0.0, link: Callable = np.log) -> np.ndarray:
        """The link of each age's rate over all years, beyond a log rate `offset`.

        Ages with hardly a death take their neighbours'.
        """
        deaths, expected = self.deaths.sum(1), (self.exposure * np.exp(offset)).sum(1)
        firm = deaths >= min(5, deaths.max())
        return np.interp(self.ages, self.ages[firm], link(deaths[firm] / expected[firm]))
