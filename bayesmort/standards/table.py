"""A published table of mortality."""

from datetime import date
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.data.cells import canonical
from bayesmort.data.labels import sex_of
from bayesmort.data.limits import LONGEST_HORIZON, OLDEST_AGE
from bayesmort.errors import DataError, check_count
from bayesmort.results.forecast import Forecast
from bayesmort.standards import completion, labelled, plausibility
from bayesmort.standards.projected import ProjectedTable
from bayesmort.standards.published import Published
from bayesmort.standards.scale import as_scale, improvements

_LAST_BASE_YEAR = 2200


class MortalityTable(Published):
    """Probabilities of death at single ages, and optionally by sex and by year or year of birth.

    Values that cannot be probabilities of death from all causes are refused.

    Args:
        q: A Series or a DataArray whose labels are named age, sex, and year or birth_year; or a
            DataFrame with those columns and q. Values that are named m are central rates.
        select: q by the `age` at selection and the `duration`, which is 1 in the first year.

    Attributes:
        q: The ultimate table, as a DataArray, with NaN where the table has no value. A table by
            year of birth is by calendar year here, which is the year of birth plus the age.
        select: The select table, as a DataArray, or None.
    """

    def __init__(self, q: Any, name: str = "The table", select: xr.DataArray | None = None) -> None:
        q = labelled.as_grid(q, name)
        if canonical(q.name) in labelled.RATES:
            plausibility.check_rates(q, name)
            by_age = q.transpose("age", ...)
            ages = q["age"].values
            sex = sex_of(by_age.isel(age=0))
            probabilities = core.probabilities(by_age.values, ages, np.ones(len(ages)), sex)[0]
            q = by_age.copy(data=probabilities).transpose(*q.dims)
        for values in (q, select):
            if values is not None:
                plausibility.check_range(values, name)
        if "year" in q.dims and labelled.BY_BIRTH not in q.attrs:
            completion.check_years_agree(q, name)
        q = completion.without_padding(q, name)
        plausibility.check_mortality(q, name)
        if "birth_year" in q.dims:
            q = labelled.by_calendar_year(q, name)
        self.name = name
        self.q = q.rename("q")
        self.select = select

    @property
    def _values(self) -> xr.DataArray:
        return self.q

    def selected(self, age: int) -> "MortalityTable":
        """Return the table of lives selected at `age`: their select years, then ultimate ones."""
        if self.select is None:
            raise ValueError(f"{self.name} has no select years. Use it as it is.")
        ages = self.select["age"].values
        if age not in ages:
            raise DataError(
                f"{self.name} has no selection at age {age}. Choose from {ages[0]} to {ages[-1]}, "
                "among the ages of table.select."
            )
        select_q = self.select.sel(age=age, drop=True).dropna("duration").rename(duration="age")
        select_q = select_q.assign_coords(age=select_q["age"] + int(age) - 1)
        q = select_q.combine_first(self.q).sel(age=slice(age, None))
        return MortalityTable(q, f"{self.name}, selected at {age}")

    def followed_by(self, other: "MortalityTable", age: int) -> "MortalityTable":
        """Return the table that is this one below `age`, and `other` from that age on.

        Use it to join a table of employees to one of pensioners, at the age of retirement.
        """
        if not isinstance(other, MortalityTable):
            raise TypeError(f"followed_by takes a MortalityTable, not this {type(other).__name__}.")
        check_count("age", age, 1, OLDEST_AGE)
        if age - 1 not in self.q["age"] or age not in other.q["age"]:
            first, second = (
                f"{t.q['age'].values[0]} to {t.q['age'].values[-1]}" for t in (self, other)
            )
            raise DataError(
                f"{self.name} has the ages {first}, and {other.name} has {second}. They cannot be "
                f"joined at {age}. Choose an age that the second has, and the first reaches."
            )
        _check_same_sexes(self, other)
        (young, young_notes), (old, old_notes) = map(completion.completed, (self.q, other.q))
        parts = young.sel(age=slice(age - 1)), old.sel(age=slice(age, None))
        parts = xr.align(*parts, join="inner", exclude=["age"])
        if not parts[0].size or not parts[1].size:
            raise DataError(f"{self.name} and {other.name} share no year. Give tables that do.")
        q = xr.concat(xr.broadcast(*parts, exclude=["age"]), "age", coords="minimal")
        q = q.assign_attrs(self.q.attrs | other.q.attrs)
        select = self.select
        if select is not None:
            select = select.where(select["age"] + select["duration"] <= age).dropna(
                "age", how="all"
            )
        name = f"{self.name}, followed at {age} by {other.name}"
        if notes := " ".join(dict.fromkeys(young_notes + old_notes)):
            name = f"{name} ({notes})"
        return MortalityTable(q, name, select)

    def project(
        self, scale: Any = None, base_year: int | None = None, *, horizon: int = 200
    ) -> Forecast:
        """Return a forecast with one path, which starts in the year after `base_year`.

        Args:
            scale: An `ImprovementScale`, what one is made from, or one yearly fall. Each year's q
                is the last year's times 1 less that year's value. Without one, the table goes on
                through its own years, and then stays as it is.
            base_year: The year to which the table applies. The default is a table's last year.
                With no scale, it is the previous calendar year for a table that has no years or is
                by year of birth.
            horizon: How many years ahead.
        """
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        base_year = self._base_year(base_year, scale)
        q, notes = completion.completed(self.q)
        q = q if "year" in q.dims else q.expand_dims(year=[base_year], axis=-1)
        years = base_year + np.arange(1, horizon + 1)
        title = self.name
        # A cohort needs every year, so the past starts after the last year that the table skips.
        first = base_year
        while first - 1 in q.indexes["year"]:
            first -= 1
        past = q.reindex(year=range(first, base_year + 1), method="ffill")
        if scale is None:
            later = q.reindex(year=years, method="ffill")
        else:
            scale = as_scale(scale, q)
            base = past.isel(year=-1, drop=True)
            improved = base * (1 - improvements(scale, base, years)).cumprod("year")
            later = improved.clip(max=1).where(base != 1, 1)
            title = f"{title} with {scale.name} from {base_year}"
        whole = xr.concat(xr.broadcast(past, later, exclude=["year"]), "year")
        return ProjectedTable.of(whole.transpose(..., "age", "year"), base_year, title, notes)

    def _base_year(self, base_year: int | None, scale: Any) -> int:
        """Check the user's base year, or choose the default one."""
        last_year = date.today().year - 1
        if "year" in self.q.dims:
            first = int(self.q["year"][0])
            last = int(self.q["year"][-1])
            if base_year is None and scale is None and labelled.BY_BIRTH in self.q.attrs:
                return min(max(last_year, first), last)
            if base_year is None and last > last_year:
                raise ValueError(
                    f"{self.name} runs to {last}. Give base_year=, its last year that is past."
                )
            base_year = last if base_year is None else base_year
            check_count("base_year", base_year, first, last)
        else:
            if base_year is None and scale is not None:
                raise ValueError("A scale needs the table's base year. Give base_year=.")
            base_year = last_year if base_year is None else base_year
            check_count("base_year", base_year, labelled.FIRST_YEAR, _LAST_BASE_YEAR)
        return base_year

    def __repr__(self) -> str:
        years = 0 if self.select is None else self.select.sizes["duration"]
        return super().__repr__() + (f"\n  select years: {years}" if years else "")


def _check_same_sexes(first: MortalityTable, second: MortalityTable) -> None:
    """Refuse two tables for different sexes. A table with no sex serves all lives."""
    sexes = [" and ".join(np.ravel(table.q.coords.get("sex", []))) for table in (first, second)]
    if all(sexes) and sexes[0] != sexes[1]:
        raise DataError(
            f"{first.name} is for {sexes[0]} lives, and {second.name} for {sexes[1]} ones. Give "
            "two tables for the same lives."
        )
