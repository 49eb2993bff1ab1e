"""The cells of a surface that a life passes through, by period or by cohort."""

from dataclasses import dataclass, replace

import numpy as np

from bayesmort.actuarial.surfaces import closure
from bayesmort.actuarial.surfaces.single_ages import reading_of
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.ages import human
from bayesmort.data.domain import Domain
from bayesmort.data.mortality import check_adjoining
from bayesmort.errors import DataError, check_choice

# Where the data have no open group, a forecast must follow a cohort to this age.
_FOLLOWED_AGE = 110


class ShortHorizonError(DataError):
    """The forecast ends before a cohort does."""


@dataclass(frozen=True)
class Lifelines:
    """The cells that people of one age pass through, for each starting year.

    Attributes:
        ages: The single ages of the resulting life table.
        elapsed: For each age, the number of periods since the start.
        start_years: The starting years whose lifelines the surface follows far enough.
        crossed_years: The years that any of the lifelines passes through. A lifeline that goes on
            beyond the last of them keeps that year's rates.
        closure: How the single ages and the oldest ones come about, in words.
    """

    ages: np.ndarray
    elapsed: np.ndarray
    start_years: np.ndarray
    crossed_years: np.ndarray
    closure: str

    @property
    def columns(self) -> np.ndarray:
        """For each age, the place of the first lifeline's year among `crossed_years`."""
        return np.minimum(self.elapsed, len(self.crossed_years) - 1)

    def rows(self, single_ages: np.ndarray) -> slice:
        """Return the place of the lifelines' ages among a surface's single ages."""
        return slice(self.ages[0] - single_ages[0], self.ages[-1] + 1 - single_ages[0])

    def starting_from(self, year: int) -> "Lifelines":
        """Return those of the lifelines that start in this year or later."""
        starts, crossed = (years[years >= year] for years in (self.start_years, self.crossed_years))
        return replace(self, start_years=starts, crossed_years=crossed)


@dataclass(frozen=True)
class AgeRange:
    """The ages from which a life can be followed. Nobody outlives the oldest."""

    youngest: int
    oldest: int

    def __str__(self) -> str:
        return f"starts at age {self.youngest} and gives values up to {self.oldest}"

    def check(self, age: float) -> None:
        if not self.youngest <= age <= self.oldest:
            other_data = f", or fit data that include age {age:g}" if age < self.youngest else ""
            raise DataError(
                f"Age {age:g} is outside the table, which {self}. Choose an age in that "
                f"range{other_data}."
            )


def age_range(surface: Surface) -> AgeRange:
    """Return the ages from which a life can be followed on a surface."""
    domain = surface.domain
    check_adjoining(domain.ages, domain.widths, "A life table")
    closure.check_enough_ages(domain.ages, domain.widths[-1])
    ages = domain.ages if surface.terminal else human.single_ages(domain.ages)
    return AgeRange(int(ages[0]), int(ages[-1]))


def followed_age(domain: Domain) -> int:
    """Return the age to which a forecast must follow a cohort: the open age, or else 110."""
    last = int(domain.ages[-1])
    return last if np.isinf(domain.widths[-1]) else max(last, _FOLLOWED_AGE)


def age_to_follow(surface: Surface) -> int:
    """Return the age to which a surface's years must follow a cohort."""
    return surface.followed_age or followed_age(surface.domain)


def period_of(surface: Surface, time: float) -> int:
    """Return the first year of the surface's period that holds a decimal year."""
    years = surface.domain.years
    if not years[0] <= time < years[-1] + surface.domain.step:
        raise DataError(f"{int(time)} is not among the years {years[0]} to {years[-1]}.")
    return int(years[years <= time][-1])


def lifelines(
    surface: Surface, age: int, kind: str, *, span: float = np.inf, year: int | None = None
) -> Lifelines:
    """Plan the lifelines from `age`, and warn if they rest on an unreliable closure.

    Args:
        kind: "period" or "cohort". Rates are constant within a period.
        span: The most years of age that are needed.
        year: The one starting year that is wanted; by default, all that the surface allows.
    """
    domain = surface.domain
    years = domain.years
    available = age_range(surface)
    available.check(age)
    check_choice("kind", kind, ("period", "cohort"))
    ages = np.arange(age, max(min(available.oldest, age + span - 1), age) + 1, dtype=int)
    elapsed = (ages - age) // domain.step if kind == "cohort" else np.zeros_like(ages)
    followed = int(np.clip(age_to_follow(surface) - age, 0, len(ages) - 1))
    if year is not None and year not in years:
        raise DataError(f"{year} is not among the years {years[0]} to {years[-1]}.")
    starts = np.arange(len(years)) if year is None else np.flatnonzero(years == year)
    if (shortfall := starts[0] + elapsed[followed] + 1 - len(years)) > 0:
        horizon = len(surface.future_years)
        advice = f"Forecast again with horizon={horizon + shortfall}"
        if year is None:
            advice += f", or with horizon={elapsed[followed]} for the cohorts of all observed years"
        raise ShortHorizonError(
            f"Following those aged {age} in {years[starts[0]]} to age {ages[followed]} needs a "
            f"horizon of at least {horizon + shortfall}, not {horizon}. {advice}."
        )
    starts = starts[starts + elapsed[followed] < len(years)]
    # Where the span ends first, its last age only closes the sum, and its rate is not used.
    used = slice(None if ages[-1] == available.oldest else max(len(ages) - 1, 1))
    starts = with_rates(surface, ages[used], elapsed[used], starts)
    if surface.missing is None and ages[-1] >= domain.ages[-1] + domain.widths[-1]:
        closure.warn_if_unreliable(domain.ages, domain.widths[-1])
    crossed = years[starts[0] : starts[-1] + elapsed[-1] + 1]
    return Lifelines(ages, elapsed, years[starts], crossed, reading_of(surface).closure)


def with_rates(
    surface: Surface, ages: np.ndarray, elapsed: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Return the starting periods whose lifelines meet no missing rate. Refuse if none is left."""
    if surface.missing is None:
        return starts
    years = surface.domain.years
    columns = np.minimum(starts[:, None] + elapsed, len(years) - 1)
    missing = surface.missing.cells[ages - surface.domain.ages[0], columns]
    if missing.any(1).all():
        first = missing[-1].argmax()
        when = "" if len(starts) > 1 else f" in {years[columns[-1, first]]}"
        raise DataError(
            f"{surface.title} has no rate at age {ages[first]}{when}. {surface.missing.advice}"
        )
    # The lifelines must start in consecutive periods, so only the last run of them is kept.
    complete = starts[~missing.any(1)]
    return np.split(complete, np.flatnonzero(np.diff(complete) > 1) + 1)[-1]
