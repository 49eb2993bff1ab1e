"""Survival probabilities for lives of many ages at once, year by year."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.surfaces.lifelines import Lifelines
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import sex_of
from bayesmort.errors import DataError


@dataclass(frozen=True)
class Survival:
    """One-year survival probabilities at single ages.

    Nobody survives the last age, and the last period stands for all later ones.

    Attributes:
        px: The probabilities (age, period, population, draw), with the chains joined.
        youngest: The first age.
        step: The years in a period; None if a life stays in the period in which it starts.
        missing: The message for a life that meets a missing rate; "" if the surface has none.
    """

    px: np.ndarray
    youngest: int
    step: int | None
    missing: str = ""

    @classmethod
    def of(cls, surface: Surface, rates: xr.DataArray, lines: Lifelines, kind: str) -> "Survival":
        """Convert some draws' rates, by single ages and in the years that the lifelines cross."""
        domain = surface.domain
        by_age = rates.transpose("age", "year", *domain.populations, *SAMPLE).values
        rows = np.ascontiguousarray(by_age[lines.rows(rates["age"].values)], float)
        sex = sex_of(domain.template())[..., None, None]
        px = 1 - core.probabilities(rows, lines.ages, core.open_ended(lines.ages), sex)[0]
        px = px.reshape(*px.shape[:2], -1, rates.sizes["chain"] * rates.sizes["draw"])
        missing = ""
        if surface.missing:
            missing = (
                f"{surface.title} has no rates for a life aged {{age}} in {lines.start_years[0]}. "
                f"{surface.missing.advice}"
            )
        return cls(px, lines.ages[0], domain.step if kind == "cohort" else None, missing)

    def follow(
        self,
        ages: np.ndarray,
        periods: np.ndarray,
        populations: np.ndarray,
        years: int,
        offset: float = 0,
    ) -> np.ndarray:
        """Return the probability (life, year, draw) that each life survives each coming year.

        `ages`, `periods` and `populations` give the cell in which each life starts, and `offset`
        the years of that period that have passed. A year of age that lies in two periods has
        the mean of their probabilities, weighted by its time in each.
        """
        last = len(self.px) - 1
        first = (ages - self.youngest)[:, None]
        rows = np.minimum(first + np.arange(years), last)

        def in_year(later: int) -> np.ndarray:
            columns = periods[:, None] + ((rows - first + later) // self.step if self.step else 0)
            return self.px[rows, np.minimum(columns, self.px.shape[1] - 1), populations[:, None]]

        whole, fraction = divmod(offset, 1)
        px = in_year(int(whole))
        if fraction:
            px += fraction * (in_year(int(whole) + 1) - px)
        if self.missing and (unknown := np.isnan(px).any((1, 2))).any():
            raise DataError(self.missing.replace("{age}", str(ages[unknown][0])))
        return px


def alive(px: np.ndarray) -> np.ndarray:
    """Turn one-year survival (life, year, draw) into the probability of reaching each year."""
    survivors = np.ones_like(px)
    for year in range(1, px.shape[1]):
        np.multiply(survivors[:, year - 1], px[:, year - 1], out=survivors[:, year])
    return survivors
