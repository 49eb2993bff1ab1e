"""The cells of a surface that a life passes through, by period or by cohort."""

from dataclasses import dataclass

import numpy as np

from bayesmort.actuarial import closure
from bayesmort.actuarial.surface import Surface
from bayesmort.data.domain import Domain
from bayesmort.data.mortality import check_adjoining
from bayesmort.errors import DataError, check_choice

# The rates of an open group that starts sooner differ too much to stand for any one age in it.
_YOUNGEST_LEVEL_GROUP = 95


class ShortHorizonError(DataError):
    """The forecast ends before a cohort does."""


@dataclass(frozen=True)
class Lifelines:
    """The cells that people of one age pass through, for each starting year.

    Attributes:
        ages: The ages of the resulting life table.
        elapsed: For each age, the number of periods since the start.
        start_years: The starting years whose lifelines stay on the surface.
        crossed_years: The years that any of the lifelines passes through.
        needs_closure: Whether the lifelines go past the surface's own ages.
        closure: How the oldest ages are supplied, in words.
    """

    ages: np.ndarray
    elapsed: np.ndarray
    start_years: np.ndarray
    crossed_years: np.ndarray
    needs_closure: bool
    closure: str

    def rows(self, groups: np.ndarray) -> np.ndarray:
        """Return the position of each of the ages among age groups with these lower bounds."""
        return np.searchsorted(groups, self.ages, side="right") - 1


@dataclass(frozen=True)
class AgeRange:
    """The ages from which a life can be followed.

    Attributes:
        closed: The lower bounds of the age groups, including those that close the table.
        terminal: Whether nobody outlives the last of them.
    """

    closed: np.ndarray
    terminal: bool = False

    @classmethod
    def of(cls, domain: Domain, terminal: bool = False) -> "AgeRange":
        check_adjoining(domain.ages, domain.widths, "A life table")
        added = closure.added_ages(domain.ages, domain.widths[-1])
        return cls(np.append(domain.ages, added), terminal)

    @property
    def oldest(self) -> int:
        """The oldest age at which a life can be valued."""
        last = int(self.closed[-1])
        if self.terminal or last < _YOUNGEST_LEVEL_GROUP:
            return last
        return max(last, closure.OPEN_AGE)

    def __str__(self) -> str:
        words = f"starts at age {self.closed[0]} and gives values up to {self.oldest}"
        if self.terminal or self.oldest >= _YOUNGEST_LEVEL_GROUP:
            return words
        return (
            f"{words}. Its open group {self.oldest}+ has no detail by age: for older lives, fit "
            "the ages below it, which are then closed by Kannisto's law"
        )

    def check(self, age: float) -> None:
        if not self.closed[0] <= age <= self.oldest:
            raise DataError(
                f"Age {age:g} is outside the table, which {self}. Choose an age in that range, or "
                f"fit data that include age {age:g}."
            )


def age_range(surface: Surface) -> AgeRange:
    """Return the ages from which a life can be followed on a surface."""
    return AgeRange.of(surface.domain, surface.terminal)


def lifelines(
    surface: Surface,
    age: int,
    kind: str,
    *,
    single_years: bool = False,
    span: float = np.inf,
    year: int | None = None,
) -> Lifelines:
    """Plan the lifelines from `age`, and warn if they rest on an unreliable closure.

    Args:
        kind: "period" or "cohort". Rates are constant within an age group and a period.
        single_years: Whether to move by single years of age. Cohorts always do.
        span: The most years of age that are needed.
        year: The one starting year that is wanted; by default, all that the surface allows.
    """
    domain = surface.domain
    years = domain.years
    available = age_range(surface)
    available.check(age)
    check_choice("kind", kind, ("period", "cohort"))
    if single_years or kind == "cohort":
        ages = np.arange(age, max(min(available.closed[-1], age + span - 1), age) + 1, dtype=int)
    else:
        ages = np.append(age, available.closed[available.closed > age])
    elapsed = (ages - age) // domain.step if kind == "cohort" else np.zeros_like(ages)
    if year is not None and year not in years:
        raise DataError(f"{year} is not among the years {years[0]} to {years[-1]}.")
    starts = np.arange(len(years)) if year is None else np.flatnonzero(years == year)
    if (shortfall := starts[0] + elapsed[-1] + 1 - len(years)) > 0:
        horizon = len(surface.future_years)
        raise ShortHorizonError(
            f"Following those aged {age} in {years[starts[0]]} to age {ages[-1]} needs a horizon "
            f"of at least {horizon + shortfall}, not {horizon}. With horizon={elapsed[-1]} the "
            "cohorts of all observed years can be followed to the end."
        )
    starts = starts[starts + elapsed[-1] < len(years)]
    description = closure.describe(domain.ages, domain.widths[-1])
    needs_closure = bool((available.closed[len(domain.ages) :] <= ages[-1]).any())
    if needs_closure:
        closure.warn_if_unreliable(domain.ages, domain.widths[-1])
    crossed = years[starts[0] : starts[-1] + elapsed[-1] + 1]
    return Lifelines(ages, elapsed, years[starts], crossed, needs_closure, description)


def covering(surface: Surface, lines: Lifelines) -> Surface:
    """Return a surface that has every age of the lifelines, by closing this one if need be."""
    return closure.close(surface, lines.ages[0]) if lines.needs_closure else surface
