"""The geometric trend of Christiansen et al. (2015): rotated Gaussian bumps and an age term.

Given its shape parameters it is linear in its heights: one for each bump, the age term's, and a
constant.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

BUMP = ("bump_age", "bump_year", "bump_angle", "bump_length", "bump_width")
AGE_TERM = ("age_pole", "age_power")


def bump(shape: Any, ages: np.ndarray, years: np.ndarray, xp: Any = np) -> Any:
    """From the parameters `BUMP`, each of any one shape, to (..., age, year)."""
    age, year, angle, length, width = (value[..., None, None] for value in shape)
    up, on = ages[:, None] - age, years - year
    along = xp.cos(angle) / length * on + xp.sin(angle) / length * up
    across = xp.cos(angle) / width * up - xp.sin(angle) / width * on
    return xp.exp((along**2 + across**2) * -0.5)


def age_term(shape: Any, ages: np.ndarray, years: np.ndarray, xp: Any = np) -> Any:
    """A power of the distance to a pole outside the ages, scaled to peak at one."""
    pole, power = (value[..., None, None] for value in shape)
    log_term = -power * xp.log(xp.abs(ages[:, None] - pole))
    return xp.exp(log_term - xp.maximum(log_term[..., :1, :], log_term[..., -1:, :])) + 0 * years


@dataclass(frozen=True)
class Geometry:
    """The trend's form on one grid. A flat vector holds each part's shape parameters in turn."""

    ages: np.ndarray
    years: np.ndarray
    bumps: int
    has_age_term: bool
    latest_peak: float

    @property
    def parts(self) -> list[tuple[slice, Any]]:
        """Each part's place in the vector, and its function."""
        bumps: list = [(slice(5 * i, 5 * i + 5), bump) for i in range(self.bumps)]
        return bumps + [(slice(5 * self.bumps, None), age_term)] * self.has_age_term

    @property
    def places(self) -> np.ndarray:
        """The range of ages and that of years in which a bump is expected to peak."""
        youngest, oldest, first, last = *self.ages[[0, -1]], *self.years[[0, -1]]
        beyond, before = (oldest - youngest) / 2, (last - first) / 2
        return np.array(
            [(youngest - beyond, oldest + beyond), (first - before, last + self.latest_peak)]
        )

    def columns(self, shapes: np.ndarray, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
        """From vectors (..., parameter) to each height's surface, (..., height, cell)."""
        flipped, cells = np.moveaxis(shapes, -1, 0), (*shapes.shape[:-1], len(ages) * len(years))
        parts = [part(flipped[place], ages, years).reshape(cells) for place, part in self.parts]
        return np.stack([*parts, np.ones(cells)], -2)

    def named(self, shapes: Any, heights: Any) -> dict[str, tuple[tuple[str, ...], Any]]:
        """The variables, each with the dimensions that it has after the vectors' leading ones."""
        count = self.bumps
        found: dict[str, tuple[tuple[str, ...], Any]] = {"difference_level": ((), heights[..., -1])}
        if count:
            found |= {n: (("bump",), shapes[..., i : 5 * count : 5]) for i, n in enumerate(BUMP)}
            found["bump_height"] = ("bump",), heights[..., :count]
        if self.has_age_term:
            found |= {name: ((), shapes[..., i - 2]) for i, name in enumerate(AGE_TERM)}
            found["age_height"] = (), heights[..., count]
        return found


NAMES = (*BUMP, *AGE_TERM, "bump_height", "age_height", "difference_level")


def surface(given: Mapping[str, Any], ages: np.ndarray, years: np.ndarray, xp: Any = np) -> Any:
    """The trend (..., age, year) from its named parameters."""
    total = given["difference_level"][..., None, None] + np.zeros((len(ages), len(years)))
    if "bump_height" in given:
        bumps = bump([given[name] for name in BUMP], ages, years, xp)
        total = total + (given["bump_height"][..., None, None] * bumps).sum(-3)
    if "age_height" in given:
        term = age_term([given[name] for name in AGE_TERM], ages, years, xp)
        total = total + given["age_height"][..., None, None] * term
    return total
