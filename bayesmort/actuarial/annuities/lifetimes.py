"""Life tables, life expectancies, annuities and assurances along the lifelines of a surface."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.annuities.interest import Curve, check_rates
from bayesmort.actuarial.annuities.payments import Assurance, Pension, whole_neighbours
from bayesmort.actuarial.annuities.survival import Survival
from bayesmort.actuarial.life_tables import tables
from bayesmort.actuarial.surfaces.lifelines import age_range, followed_age, lifelines
from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.actuarial.surfaces.sweep import LifetimeSum, sweep, zeros
from bayesmort.data.domain import Domain
from bayesmort.data.labels import parse_sex, sex_named
from bayesmort.data.limits import LONGEST_HORIZON
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError, check_between, check_count

OTHER_SEX = {"female": "male", "male": "female", "total": "total"}
# Improvements beyond this age hardly change the value of a pension.
OLD_AGE = 100


@dataclass(frozen=True)
class Terms:
    """A pension's terms as a user gives them. Its numbers of years need not be whole."""

    frequency: int = 1
    timing: str = "advance"
    increase: float = 0
    deferred: float = 0
    term: float | None = None
    guarantee: float = 0

    def __post_init__(self) -> None:
        Pension(self.frequency, self.timing)  # This checks those two.
        check_between("increase", self.increase, -np.inf, np.inf)
        check_rates("increase", self.increase, self.increase)
        check_between("deferred", self.deferred, 0, LONGEST_HORIZON)
        check_between("guarantee", self.guarantee, 0, LONGEST_HORIZON)
        _check_term(self.term)

    @property
    def years(self) -> dict[str, float]:
        """The terms that are numbers of years, by name."""
        term = np.inf if self.term is None else self.term
        return {"deferred": self.deferred, "term": term, "guarantee": self.guarantee}

    def pension(self, whole: Mapping[str, Any]) -> Pension:
        """Return the pension that has these whole numbers in place of `years`."""
        years = int(whole["deferred"]), float(whole["term"]), int(whole["guarantee"])
        return Pension(self.frequency, self.timing, self.increase, *years)

    def __str__(self) -> str:
        clauses = {
            f"rising by {100 * self.increase:g}%": self.increase,
            f"deferred {self.deferred:g} years": self.deferred,
            f"for {self.term or 0:g} years": self.term,
            f"guaranteed {self.guarantee:g} years": self.guarantee,
        }
        paid = str(Pension(self.frequency, self.timing))
        return ", ".join([paid, *(words for words, applies in clauses.items() if applies)])


@dataclass(frozen=True)
class Spouse:
    """The second life of an annuity. With no `share`, it is paid only while both are alive."""

    age: float
    share: float | None
    sex: str | None

    @classmethod
    def of(
        cls, age: float | None, share: float | None, sex: str | None, joint: bool
    ) -> "Spouse | None":
        """Check a user's arguments, and return the spouse, or None for an annuity on one life."""
        if age is None and share is None and sex is None and not joint:
            return None
        if age is None or (share is not None) == bool(joint):
            raise ValueError(
                "An annuity on two lives needs spouse_age, and either spouse_share or joint=True."
            )
        if share is not None:
            check_between("spouse_share, a fraction such as 0.5,", share, 0, 1)
        return cls(age, share, sex and parse_sex(sex))

    def __str__(self) -> str:
        paid = "joint" if self.share is None else f"{100 * self.share:g}%"
        return f"{paid} with a spouse of {self.age:g}"


def whole_number(what: str, value: Any) -> int:
    """Return a whole number of at least 0 as an integer, even if it was given as 80.0."""
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    check_count(what, value, 0)
    return value


def horizon_for(data: MortalityData, age: int, periods_ahead: int = 1) -> int:
    """Return a horizon that gives a cohort a value, and follows it at least to age 100.

    The cohort has this age `periods_ahead` periods after the data end.
    """
    domain = Domain.of(data)
    last = max(followed_age(domain), OLD_AGE)
    return max(max(last - age, 0) // domain.step + periods_ahead, 1)


def life_table(surface: Surface, year: int, kind: str, age: int | None) -> xr.Dataset:
    """Return each draw's life table for one year, or for those who reach `age` in that year."""
    start = surface.domain.ages[0] if age is None else whole_number("age", age)
    lines = lifelines(surface, start, kind, year=year)

    def follow(_: xr.Dataset, rates: xr.DataArray) -> xr.DataArray:
        template = rates.isel(age=0, year=0, drop=True).expand_dims(age=lines.ages, axis=-1)
        rows = lines.ages - surface.domain.ages[0]
        return template.copy(data=rates.values[..., rows, lines.columns])

    rates = by_single_ages(surface).map_draws(follow, lines.crossed_years)
    rates = rates.assign_coords(year=year).assign_attrs(closure=lines.closure)
    return surface.annotate(tables.life_table(rates))


def expectancy_reader(surface: Surface, age: int, kind: str) -> LifetimeSum:
    """Return the reader that sums the life expectancy at a whole age."""
    return LifetimeSum(
        surface,
        lifelines(surface, age, kind),
        lambda table: core.Summands(table.lived, table.px),
        "life_expectancy",
        long_name=f"{kind.capitalize()} life expectancy at {age}",
        units="years",
    )


def life_expectancy(surface: Surface, age: float, kind: str) -> xr.DataArray:
    """Return the life expectancy (chain, draw, ..., year) at any age."""
    _check_age(surface, "age", age)
    values = _interpolated(
        surface, {"age": age}, lambda at: expectancy_reader(surface, int(at["age"]), kind)
    )
    return values.assign_attrs(long_name=f"{kind.capitalize()} life expectancy at {age:g}")


def annuity_reader(surface: Surface, curve: Curve, age: int, kind: str) -> LifetimeSum:
    """Return the reader that sums the value of 1 a year for life, paid yearly in advance."""
    reader = _benefit_reader(surface, curve, age, kind, Pension(), "annuity")
    reader.draws.attrs["long_name"] = _title("annuity", kind, age, curve, Terms())
    return reader


def annuity(
    surface: Surface, curve: Curve, age: float, kind: str, terms: Terms, spouse: Spouse | None
) -> xr.DataArray:
    """Return the value (chain, draw, ..., year) of an annuity on one life or on two."""
    ages = {"age": age}
    if spouse:
        ages["spouse_age"] = spouse.age
    for name, value in ages.items():
        _check_age(surface, name, value)

    def at_whole(at: Mapping[str, Any]) -> LifetimeSum | xr.DataArray:
        pension = terms.pension(at)
        if spouse is None:
            return _benefit_reader(surface, curve, int(at["age"]), kind, pension, "annuity")
        both = np.array([at["age"], at["spouse_age"]], int)
        return _two_lives(surface, curve, both, kind, pension, spouse)

    values = _interpolated(surface, ages | terms.years, at_whole)
    return values.assign_attrs(long_name=_title("annuity", kind, age, curve, terms, spouse))


def assurance(
    surface: Surface, curve: Curve, age: float, kind: str, term: float | None
) -> xr.DataArray:
    """Return the value (chain, draw, ..., year) of 1 paid at the end of the year of death."""
    _check_age(surface, "age", age)
    _check_term(term)

    def at_whole(at: Mapping[str, Any]) -> LifetimeSum:
        cover = Assurance(float(at["term"]))
        return _benefit_reader(surface, curve, int(at["age"]), kind, cover, "assurance")

    values = _interpolated(surface, {"age": age, "term": term or np.inf}, at_whole)
    cover = f"for {term:g} years" if term else "whole life"
    return values.assign_attrs(long_name=_title("assurance", kind, age, curve, cover))


def _spouse_populations(domain: Domain, spouse_sex: str | None) -> np.ndarray:
    """Return, for each population, the flat position of the population of its spouses."""
    template = domain.template()
    positions = template.copy(data=np.arange(template.size).reshape(template.shape))
    sexes = [sex_named(label) for label in np.ravel(template.coords.get("sex", "total"))]
    wanted = sexes if sexes == ["total"] else [spouse_sex or OTHER_SEX[sex] for sex in sexes]
    if missing := set(wanted) - set(sexes):
        raise DataError(
            f"The spouse is {missing.pop()}, and the forecast is only {' and '.join(sexes)}. "
            f"Forecast both sexes, or give spouse_sex={sexes[0]!r} to use the same rates."
        )
    if "sex" in template.dims:
        positions = positions.isel(sex=[sexes.index(sex) for sex in wanted])
    return positions.values.ravel()


def _benefit_reader(
    surface: Surface, curve: Curve, age: int, kind: str, benefit: Pension | Assurance, name: str
) -> LifetimeSum:
    """Return the reader that sums the value of a benefit on one life."""
    years = max(benefit.fewest_years, age_range(surface).oldest + 1 - age)
    weights = benefit.weights(curve, years)
    lines = lifelines(surface, age, kind, span=weights.span)
    return LifetimeSum(surface, lines, lambda table: weights.summands(table.px), name)


def _two_lives(
    surface: Surface, curve: Curve, ages: np.ndarray, kind: str, pension: Pension, spouse: Spouse
) -> xr.DataArray:
    """Return the value of a pension on two lives, whose whole `ages` have the annuitant's first."""
    youngest = int(ages.min())
    years = max(pension.fewest_years, age_range(surface).oldest + 1 - youngest)
    weights = pension.weights(curve, years)
    unguaranteed = pension.unguaranteed.weights(curve, years)
    lines = lifelines(surface, youngest, kind)
    if surface.missing:
        first = lifelines(surface, int(ages.max()), kind).start_years[0]
        lines = lines.starting_from(min(first, lines.start_years[-1]))
    spouses = _spouse_populations(surface.domain, spouse.sex)
    n_starts = len(lines.start_years)
    populations, periods = np.divmod(np.arange(len(spouses) * n_starts), n_starts)

    def compute(draws: xr.Dataset, rates: xr.DataArray) -> xr.DataArray:
        survival = Survival.of(surface, rates, lines, kind)
        first, second = (
            survival.follow(np.full(len(periods), age), periods, positions, years + 1)
            for age, positions in zip(ages, (populations, spouses[populations]), strict=True)
        )
        if spouse.share is None:
            values = weights.total(first * second)
        else:
            widowed = unguaranteed.total(second) - unguaranteed.total(first * second)
            values = weights.total(first) + spouse.share * widowed
        labelled = zeros(draws, surface.domain, lines.start_years)
        return labelled.copy(data=values.T.reshape(labelled.shape))

    cells = len(spouses) * len(lines.crossed_years) * years
    values = by_single_ages(surface).map_draws(compute, lines.crossed_years, cells)
    values.attrs = {"closure": lines.closure, "last_observed": surface.last_past_year}
    return surface.annotate(values.rename("annuity"))


def _interpolated(
    surface: Surface,
    numbers: Mapping[str, float],
    at_whole: Callable[[Mapping[str, Any]], LifetimeSum | xr.DataArray],
) -> xr.DataArray:
    """Interpolate linearly between the values at the whole numbers around `numbers`.

    `at_whole` returns a value, or a reader of one. The result has the years that all values have.
    """
    neighbours = [(at_whole(at), float(weight)) for at, weight in whole_neighbours(numbers)]
    if readers := [item for item, _ in neighbours if isinstance(item, LifetimeSum)]:
        sweep(surface, readers)
    values = [item.draws if isinstance(item, LifetimeSum) else item for item, _ in neighbours]
    if len(values) == 1:
        return values[0]
    weighted = [weight * value for value, (_, weight) in zip(values, neighbours, strict=True)]
    return sum(weighted[1:], weighted[0]).assign_attrs(values[0].attrs)


def _check_age(surface: Surface, what: str, age: Any) -> None:
    if not isinstance(age, Real) or isinstance(age, bool) or not 0 <= float(age) < np.inf:
        raise ValueError(f"{what} must be a number of years, such as 65 or 65.5, not {age!r}.")
    age_range(surface).check(float(age))


def _check_term(term: float | None) -> None:
    if term is not None:
        check_between("term", term, 0, LONGEST_HORIZON)
    if term == 0:
        raise ValueError("term must be above 0 years. Leave it out for the whole life.")


def _title(what: str, kind: str, age: float, *terms: object) -> str:
    return ", ".join([f"{kind.capitalize()} {what} at {age:g}", *(str(t) for t in terms if t)])
