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
    """Return a bump of height one, of shape (..., age, year).

    `shape` holds the parameters that `BUMP` names, each as an array of shape (...).
    """
    age, year, angle, length, width = (value[..., None, None] for value in shape)
    age_gap = ages[:, None] - age
    year_gap = years - year
    along = xp.cos(angle) / length * year_gap + xp.sin(angle) / length * age_gap
    across = xp.cos(angle) / width * age_gap - xp.sin(angle) / width * year_gap
    return xp.exp((along**2 + across**2) * -0.5)


def age_term(shape: Any, ages: np.ndarray, years: np.ndarray, xp: Any = np) -> Any:
    """Return a power of the distance to a pole outside the ages, scaled to peak at one."""
    pole, power = (value[..., None, None] for value in shape)
    log_term = -power * xp.log(xp.abs(ages[:, None] - pole))
    return xp.exp(log_term - xp.maximum(log_term[..., :1, :], log_term[..., -1:, :])) + 0 * years


@dataclass(frozen=True)
class Geometry:
    """The form of the trend on one grid.

    Its components are the bumps and any age term. A vector of "shapes" holds the shape parameters
    of each component in turn: five for a bump, and two for the age term.
    """

    ages: np.ndarray
    years: np.ndarray
    bumps: int
    has_age_term: bool
    latest_peak: float

    @property
    def components(self) -> list[tuple[slice, Any]]:
        """Each component's slice of the vector of shapes, and the function that evaluates it."""
        components: list = [(slice(5 * i, 5 * i + 5), bump) for i in range(self.bumps)]
        if self.has_age_term:
            components.append((slice(5 * self.bumps, None), age_term))
        return components

    @property
    def peak_ranges(self) -> np.ndarray:
        """The range of ages and that of years in which a bump is expected to peak."""
        youngest, oldest = self.ages[[0, -1]]
        first, last = self.years[[0, -1]]
        beyond = (oldest - youngest) / 2
        before = (last - first) / 2
        return np.array(
            [(youngest - beyond, oldest + beyond), (first - before, last + self.latest_peak)]
        )

    def columns(self, shapes: np.ndarray, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
        """Return the surface (..., height, cell) that each height multiplies, given the shapes."""
        by_parameter = np.moveaxis(shapes, -1, 0)
        cells = (*shapes.shape[:-1], len(ages) * len(years))
        surfaces = [
            component(by_parameter[where], ages, years).reshape(cells)
            for where, component in self.components
        ]
        return np.stack([*surfaces, np.ones(cells)], -2)

    def named(self, shapes: Any, heights: Any) -> dict[str, tuple[tuple[str, ...], Any]]:
        """Split the vectors into posterior variables, each as (trailing dimensions, values)."""
        count = self.bumps
        variables: dict[str, tuple[tuple[str, ...], Any]] = {
            "difference_level": ((), heights[..., -1])
        }
        if count:
            variables |= {
                n: (("bump",), shapes[..., i : 5 * count : 5]) for i, n in enumerate(BUMP)
            }
            variables["bump_height"] = ("bump",), heights[..., :count]
        if self.has_age_term:
            variables |= {name: ((), shapes[..., i - 2]) for i, name in enumerate(AGE_TERM)}
            variables["age_height"] = (), heights[..., count]
        return variables


NAMES = (*BUMP, *AGE_TERM, "bump_height", "age_height", "difference_level")


def surface(
    parameters: Mapping[str, Any], ages: np.ndarray, years: np.ndarray, xp: Any = np
) -> Any:
    """Return the trend (..., age, year), given its parameters by name."""
    total = parameters["difference_level"][..., None, None] + np.zeros((len(ages), len(years)))
    if "bump_height" in parameters:
        bumps = bump([parameters[name] for name in BUMP], ages, years, xp)
        total = total + (parameters["bump_height"][..., None, None] * bumps).sum(-3)
    if "age_height" in parameters:
        term = age_term([parameters[name] for name in AGE_TERM], ages, years, xp)
        total = total + parameters["age_height"][..., None, None] * term
    return total
