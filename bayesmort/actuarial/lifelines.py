"""Reading periods and cohorts off a surface of rates."""

from dataclasses import dataclass

import numpy as np

from bayesmort.actuarial import closure
from bayesmort.data.labels import year_step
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
        ages: The ages of the resulting table.
        years: The starting years whose lifelines stay on the surface.
        closure: How the oldest ages were supplied.
        elapsed: For each age, the periods since the start.
        crossed: The years that any of them passes through.
    """

    ages: np.ndarray
    years: np.ndarray
    closure: str
    elapsed: np.ndarray
    crossed: np.ndarray
    _rows: np.ndarray
    _surface_ages: np.ndarray
    _last_width: float

    def rows(self, rates: np.ndarray, sex_axis: int | None) -> list[np.ndarray]:
        """From rates (age, ...): those at each of its ages."""
        rows = list(rates)
        if self._rows[-1] >= len(rates):
            rows.extend(closure.extrapolate(rates, self._surface_ages, self._last_width, sex_axis))
        return [rows[row] for row in self._rows]

    def follow(self, rates: np.ndarray, sex_axis: int | None) -> np.ndarray:
        """The first lifeline's rates (..., age), from the crossed years' (..., age, year)."""
        pairs = zip(self.rows(np.moveaxis(rates, -2, 0), sex_axis), self.elapsed, strict=True)
        return np.stack([row[..., column] for row, column in pairs], -1)


@dataclass(frozen=True)
class AgeRange:
    """The ages from which a life can be followed.

    Attributes:
        closed: The lower bounds of the groups, with those that close the table.
        final: Whether nobody outlives the last of them.
    """

    closed: np.ndarray
    final: bool = False

    @classmethod
    def of(cls, ages: np.ndarray, widths: np.ndarray, final: bool = False) -> "AgeRange":
        check_adjoining(ages, widths, "A life table")
        return cls(np.append(ages, closure.added_ages(ages, widths[-1])), final)

    @property
    def oldest(self) -> int:
        last = int(self.closed[-1])
        return last if self.final or last < _YOUNGEST_LEVEL_GROUP else max(last, closure.OPEN_AGE)

    def __str__(self) -> str:
        words = f"starts at age {self.closed[0]} and gives values up to {self.oldest}"
        if self.final or self.oldest >= _YOUNGEST_LEVEL_GROUP:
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


def lifelines(
    ages: np.ndarray,
    widths: np.ndarray,
    years: np.ndarray,
    horizon: int,
    *,
    age: int,
    kind: str,
    single_years: bool = False,
    span: float = np.inf,
    year: int | None = None,
) -> Lifelines:
    """Plan the lifelines from `age` on a surface whose last `horizon` years are forecast.

    Cohorts always move by single years, with rates constant within a group and a period. `span`
    limits how many ages are needed, and `year` picks one starting year.
    """
    check_choice("kind", kind, ("period", "cohort"))
    closed = AgeRange.of(ages, widths).closed
    if single_years or kind == "cohort":
        path = np.arange(age, max(min(closed[-1], age + span - 1), age) + 1, dtype=int)
    else:
        path = np.append(age, closed[closed > age])
    step = year_step(years)
    elapsed = (path - age) // step if kind == "cohort" else np.zeros_like(path)
    if year is not None and year not in years:
        raise DataError(f"{year} is not among the years {years[0]} to {years[-1]}.")
    starts = np.arange(len(years)) if year is None else np.flatnonzero(years == year)
    if (lacking := starts[0] + elapsed[-1] + 1 - len(years)) > 0:
        raise ShortHorizonError(
            f"Following those aged {age} in {years[starts[0]]} to age {path[-1]} needs a horizon "
            f"of at least {horizon + lacking}, not {horizon}. With horizon={elapsed[-1]} the "
            "cohorts of all observed years are seen out."
        )
    starts = starts[starts + elapsed[-1] < len(years)]
    return Lifelines(
        path,
        years[starts],
        closure.describe(ages, widths[-1]),
        elapsed,
        years[starts[0] : starts[-1] + elapsed[-1] + 1],
        np.searchsorted(closed, path, side="right") - 1,
        ages,
        widths[-1],
    )
