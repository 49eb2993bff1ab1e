"""Life expectancies, annuities and assurances: sums over the lifetimes of a forecast."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesmort.actuarial import closure, core
from bayesmort.actuarial.interest import Curve, check_rates
from bayesmort.actuarial.lifelines import AgeRange, Lifelines, lifelines
from bayesmort.actuarial.payments import Assurance, Pension, corners
from bayesmort.actuarial.survival import Survival
from bayesmort.actuarial.sweep import Lifetime, Table, zeros
from bayesmort.actuarial.tables import sex_axis, sex_named, sex_of
from bayesmort.data.draws import SAMPLE, in_chunks
from bayesmort.data.labels import parse_sex, year_step
from bayesmort.data.limits import LONGEST_HORIZON
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError, check_between, check_count

if TYPE_CHECKING:
    from bayesmort.results.forecast import Forecast

OTHER_SEX = {"female": "male", "male": "female", "total": "total"}


@dataclass(frozen=True)
class Terms:
    """A pension as a user gives it, whose numbers of years need not be whole."""

    frequency: int = 1
    timing: str = "advance"
    increase: float = 0
    deferred: float = 0
    term: float | None = None
    guarantee: float = 0

    def __post_init__(self) -> None:
        Pension(self.frequency, self.timing)
        check_between("increase", self.increase, -np.inf, np.inf)
        check_rates("increase", self.increase, self.increase)
        check_between("deferred", self.deferred, 0, LONGEST_HORIZON)
        check_between("guarantee", self.guarantee, 0, LONGEST_HORIZON)
        _check_term(self.term)

    @property
    def years(self) -> dict[str, float]:
        term = np.inf if self.term is None else self.term
        return {"deferred": self.deferred, "term": term, "guarantee": self.guarantee}

    def pension(self, whole: Mapping[str, Any]) -> Pension:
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
    """With no `share`, the annuity is paid while both are alive."""

    age: float
    share: float | None
    sex: str | None

    @classmethod
    def of(
        cls, age: float | None, share: float | None, sex: str | None, joint: bool
    ) -> "Spouse | None":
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


def whole(what: str, value: Any) -> int:
    """80.0 is as whole as 80."""
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    check_count(what, value, 0)
    return value


def age_range(future: "Forecast") -> AgeRange:
    return AgeRange.of(future.data.ages, future.data.age_widths, future._final)


def horizon_for(data: MortalityData, age: int, periods_ahead: int = 1) -> int:
    """The shortest that sees out those who have this age so many periods after the data."""
    last = int(AgeRange.of(data.ages, data.age_widths).closed[-1])
    return max(max(last - age, 0) // year_step(data.years) + periods_ahead, 1)


def lines_of(future: "Forecast", age: int, kind: str, **options: Any) -> Lifelines:
    ages, widths, years = future.data.ages, future.data.age_widths, future._all_years
    age_range(future).check(age)
    lines = lifelines(ages, widths, years, len(future.years), age=age, kind=kind, **options)
    if lines.ages[-1] >= ages[-1] + widths[-1]:
        closure.warn_if_doubtful(ages, widths[-1])
    return lines


def expectancy(future: "Forecast", age: int, kind: str) -> Lifetime:
    reader = Lifetime(
        future.paths,
        future.data,
        lines_of(future, age, kind),
        lambda table: core.Yields(table.lived, table.px),
        "life_expectancy",
        long_name=f"{kind.capitalize()} life expectancy at {age}",
        units="years",
    )
    future._marked(reader.draws)
    return reader


def life_expectancy(future: "Forecast", age: float, kind: str) -> xr.DataArray:
    _check_age(future, "age", age)
    found = _interpolated(future, {"age": age}, lambda at: expectancy(future, int(at["age"]), kind))
    return found.assign_attrs(long_name=f"{kind.capitalize()} life expectancy at {age:g}")


def annuity_reader(future: "Forecast", curve: Curve, age: int, kind: str) -> Lifetime:
    """Of 1 a year in advance."""
    reader = _benefit(future, curve, age, kind, Pension(), "annuity")
    reader.draws.attrs["long_name"] = _title("annuity", kind, age, curve, Terms())
    return reader


def annuity(
    future: "Forecast", curve: Curve, age: float, kind: str, terms: Terms, spouse: Spouse | None
) -> xr.DataArray:
    ages = {"age": age, **({"spouse_age": spouse.age} if spouse else {})}
    for name, value in ages.items():
        _check_age(future, name, value)

    def one(at: Mapping[str, Any]) -> Lifetime | xr.DataArray:
        if spouse is None:
            return _benefit(future, curve, int(at["age"]), kind, terms.pension(at), "annuity")
        both = np.array([at["age"], at["spouse_age"]], int)
        return _two_lives(future, curve, both, kind, terms.pension(at), spouse)

    found = _interpolated(future, ages | terms.years, one)
    return found.assign_attrs(long_name=_title("annuity", kind, age, curve, terms, spouse))


def assurance(
    future: "Forecast", curve: Curve, age: float, kind: str, term: float | None
) -> xr.DataArray:
    _check_age(future, "age", age)
    _check_term(term)

    def one(at: Mapping[str, Any]) -> Lifetime:
        cover = Assurance(float(at["term"]))
        return _benefit(future, curve, int(at["age"]), kind, cover, "assurance")

    found = _interpolated(future, {"age": age, "term": term or np.inf}, one)
    cover = f"for {term:g} years" if term else "whole life"
    return found.assign_attrs(long_name=_title("assurance", kind, age, curve, cover))


def survival(future: "Forecast", draws: xr.Dataset, lines: Lifelines, kind: str) -> Survival:
    """At the ages and in the years that the lines cross, with chains and draws as one axis."""
    data = future.data
    rates = future.model.observation.rate(future._predictor(draws, lines.crossed))
    rates = rates.transpose("age", "year", *data.population_dims, *SAMPLE).values
    rows = np.array(lines.rows(rates, sex_axis((*data.population_dims, *SAMPLE))), float)
    sex = sex_of(data.deaths.isel(age=0, year=0))[..., None, None]
    px = 1 - core.probabilities(rows, lines.ages, core.open_ended(lines.ages), sex)[0]
    px[-1] = _open_px(future, rows[-1])
    px = px.reshape(*px.shape[:2], -1, draws.sizes["chain"] * draws.sizes["draw"])
    return Survival(px, lines.ages[0], year_step(future._all_years) if kind == "cohort" else None)


def spouses_populations(data: MortalityData, sex: str | None) -> np.ndarray:
    """For each population, the position of that of its spouses."""
    like = data.deaths.isel(age=0, year=0)
    places = like.copy(data=np.arange(like.size).reshape(like.shape))
    sexes = [sex_named(label) for label in np.ravel(like.coords.get("sex", "total"))]
    wanted = [own if sexes == ["total"] else sex or OTHER_SEX[own] for own in sexes]
    if lacking := set(wanted) - set(sexes):
        raise DataError(
            f"The spouse is {lacking.pop()}, and the forecast is only {' and '.join(sexes)}. "
            f"Forecast both sexes, or give spouse_sex={sexes[0]!r} to use the same rates."
        )
    if "sex" in like.dims:
        places = places.isel(sex=[sexes.index(one) for one in wanted])
    return places.values.ravel()


def _benefit(
    future: "Forecast", curve: Curve, age: int, kind: str, paid: Pension | Assurance, name: str
) -> Lifetime:
    weights = paid.weights(curve, max(paid.years(curve), age_range(future).oldest + 2 - age))

    def yields(table: Table) -> core.Yields:
        return weights.yields(table.px, _open_px(future, table.open_rate))

    lines = lines_of(future, age, kind, single_years=True, span=weights.span)
    reader = Lifetime(future.paths, future.data, lines, yields, name)
    future._marked(reader.draws)
    return reader


def _two_lives(
    future: "Forecast", curve: Curve, ages: np.ndarray, kind: str, paid: Pension, spouse: Spouse
) -> xr.DataArray:
    data, youngest = future.data, int(ages.min())
    years = max(paid.years(curve), age_range(future).oldest + 2 - youngest)
    own, unguaranteed = (one.weights(curve, years) for one in (paid, paid.unguaranteed))
    lines = lines_of(future, youngest, kind, single_years=True)
    spouses = spouses_populations(data, spouse.sex)
    populations, periods = np.divmod(np.arange(len(spouses) * len(lines.years)), len(lines.years))

    def compute(draws: xr.Dataset) -> xr.DataArray:
        table = survival(future, draws, lines, kind)
        first, second = (
            table.chances(np.full(len(periods), age), periods, places, years + 1)
            for age, places in zip(ages, (populations, spouses[populations]), strict=True)
        )
        if spouse.share is None:
            values = own.total(first * second)
        else:
            widowed = unguaranteed.total(second) - unguaranteed.total(first * second)
            values = own.total(first) + spouse.share * widowed
        labelled = zeros(draws, data, lines.years)
        return labelled.copy(data=values.T.reshape(labelled.shape))

    found = in_chunks(future.paths, len(spouses) * len(lines.crossed) * years, compute)
    found.attrs = {"closure": lines.closure, "last_observed": data.years[-1]}
    return future._marked(found.rename("annuity"))


def _interpolated(
    future: "Forecast",
    numbers: Mapping[str, float],
    at_whole: Callable[[Mapping[str, Any]], Lifetime | xr.DataArray],
) -> xr.DataArray:
    """In the years that all the whole numbers around these have."""
    parts = [(at_whole(at), float(weight)) for at, weight in corners(numbers)]
    if readers := [part for part, _ in parts if isinstance(part, Lifetime)]:
        future._read(*readers)
    values = [part.draws if isinstance(part, Lifetime) else part for part, _ in parts]
    if len(values) == 1:
        return values[0]
    weighted = [weight * one for one, (_, weight) in zip(values, parts, strict=True)]
    return sum(weighted[1:], weighted[0]).assign_attrs(values[0].attrs)


def _open_px(future: "Forecast", rate: np.ndarray) -> np.ndarray:
    return np.zeros_like(rate) if future._final else np.exp(-rate)


def _check_age(future: "Forecast", what: str, age: Any) -> None:
    if not isinstance(age, Real) or isinstance(age, bool) or not 0 <= float(age) < np.inf:
        raise ValueError(f"{what} must be a number of years, such as 65 or 65.5, not {age!r}.")
    age_range(future).check(float(age))


def _check_term(term: float | None) -> None:
    if term is not None:
        check_between("term", term, 0, LONGEST_HORIZON)
    if term == 0:
        raise ValueError("term must be above 0 years. Leave it out for the whole life.")


def _title(what: str, kind: str, age: float, *terms: object) -> str:
    return ", ".join([f"{kind.capitalize()} {what} at {age:g}", *(str(t) for t in terms if t)])
