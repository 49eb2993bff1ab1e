"""A published table of mortality."""

from collections.abc import Sequence
from copy import copy
from datetime import date
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.assumptions import labelled
from bayesmort.actuarial.assumptions.published import Published
from bayesmort.data.cells import canonical
from bayesmort.data.labels import GRID, sex_of
from bayesmort.data.limits import LONGEST_HORIZON, OLDEST_AGE
from bayesmort.errors import DataError, check_count
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.standards import completion, plausibility
from bayesmort.standards.projected import (
    ProjectedTable,
    TableForecast,
    TableRecipe,
    along_paths,
    by_scale,
    surface_of_q,
)
from bayesmort.standards.scale import as_scale
from bayesmort.standards.scaling import Scaling

_HORIZON = 200


class MortalityTable(Published):
    """Probabilities of death at single ages, and optionally by sex and by year or year of birth.

    Values that cannot be probabilities of death from all causes are refused.

    Args:
        q: A Series or a DataArray whose labels are named age, sex, and year or birth_year; or a
            DataFrame with those columns and q. Values that are named m are central rates.
        select: q by the `age` at selection and the `duration`, which is 1 in the first year.
        by: The names of any further labels, such as a pension band.

    Attributes:
        q: The ultimate table, as a DataArray, with NaN where the table has no value. A table by
            year of birth is by calendar year here, which is the year of birth plus the age.
        select: The select table, as a DataArray, or None.
        scalings: The factors that `scaled` has applied, in order.
        unscaled: The table before those, or None if there are none.
    """

    scalings: tuple[Scaling, ...] = ()
    unscaled: "MortalityTable | None" = None

    def __init__(
        self,
        q: Any,
        name: str = "The table",
        select: xr.DataArray | None = None,
        *,
        by: Sequence[str] = (),
    ) -> None:
        q = labelled.as_grid(q, name, by)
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
        return MortalityTable(q, f"{self.name}, selected at {age}", by=_bands(q))

    def scaled(self, factor: Any = None, **by: Any) -> "MortalityTable":
        """Return a percentage of the table: its q times a factor. A q of 1 stays as it is.

        Args:
            factor: A number such as 0.95; a dictionary by sex; or a Series with a named index,
                such as one by sex and band; or the result of `bm.table_factor`.
            by: Factors by age band, as in `age={0: 0.9, 75: 1}`, each from its first age. Any
                other name, as in `band={"low": 1.1, "high": 0.9}`, adds a dimension of
                populations, for which a members' file then needs a column.
        """
        given: list[tuple] = [(factors, dim) for dim, factors in by.items()]
        if factor is not None or not given:
            given.insert(0, (factor, None))
        table = copy(self)
        table.unscaled = self.unscaled or self
        for scaling in (Scaling.of(*pair) for pair in given):
            q = scaling.applied_to(table.q, table.q["age"], self.name)
            table.q = q.transpose(..., *labelled.DIMS, missing_dims="ignore").rename("q")
            if (select := table.select) is not None:
                ages = select["age"] + select["duration"] - 1
                table.select = scaling.applied_to(select, ages, self.name)
            table.name = scaling.name_of(table.name)
            table.scalings = (*table.scalings, scaling)
        return table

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
        return MortalityTable(q, name, select, by=_bands(q))

    def project(
        self, scale: Any = None, base_year: int | None = None, *, horizon: int = _HORIZON
    ) -> Forecast:
        """Return the table, improved from `base_year` by a scale or along a forecast's paths.

        Args:
            scale: An `ImprovementScale`, what one is made from, or one yearly fall. Each year's q
                is the last year's times 1 less that year's value, on one path that starts after
                `base_year`. Or a `Forecast`: on each of its paths, the table's rates then change
                as the path's have since its trend in `base_year`. With neither, the table goes on
                through its own years, and then stays as it is.
            base_year: The year to which the table applies. The default is a table's last year.
                With no scale, it is the previous calendar year for a table that has no years or is
                by year of birth.
            horizon: How many years ahead, unless a forecast sets that.
        """
        base_year = self._base_year(base_year, scale)
        q, notes = completion.completed(self.q)
        q = q if "year" in q.dims else q.expand_dims(year=[base_year], axis=-1)
        # A cohort needs every year, so the past starts after the last year that the table skips.
        first = base_year
        while first - 1 in q.indexes["year"]:
            first -= 1
        past = q.reindex(year=range(first, base_year + 1), method="ffill")
        if isinstance(scale, Forecast):
            if horizon != _HORIZON:
                raise ValueError("A forecast has its own horizon. Give that to fit.forecast().")
            recipe = TableRecipe(
                table=self, improvements=scale, base_year=base_year, horizon=horizon
            )
            base = surface_of_q(past.isel(year=[-1]), None, self.name, notes)
            changes = scale.changes_since(base_year)
            return TableForecast(along_paths(base, changes, scale.surface), recipe)
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        years = base_year + np.arange(1, horizon + 1)
        title = self.name
        if scale is None:
            later = q.reindex(year=years, method="ffill")
        else:
            scale = as_scale(scale, q)
            later = by_scale(past, scale, years)
            title = f"{title} with {scale.name} from {base_year}"
        recipe = TableRecipe(table=self, improvements=scale, base_year=base_year, horizon=horizon)
        return ProjectedTable(surface_of_q(past, later, title, notes), recipe)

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
                raise ValueError("Improvements need the table's base year. Give base_year=.")
            base_year = last_year if base_year is None else base_year
            check_count("base_year", base_year, labelled.FIRST_YEAR, labelled.LAST_BASE_YEAR)
        return base_year

    def __repr__(self) -> str:
        years = 0 if self.select is None else self.select.sizes["duration"]
        return super().__repr__() + (f"\n  select years: {years}" if years else "")


def _bands(q: xr.DataArray) -> list[str]:
    """Return the dimensions of a table's populations other than sex."""
    return [str(dim) for dim in q.dims if dim not in ("sex", *GRID)]


def _check_same_sexes(first: MortalityTable, second: MortalityTable) -> None:
    """Refuse two tables for different sexes. A table with no sex serves all lives."""
    sexes = [" and ".join(np.ravel(table.q.coords.get("sex", []))) for table in (first, second)]
    if all(sexes) and sexes[0] != sexes[1]:
        raise DataError(
            f"{first.name} is for {sexes[0]} lives, and {second.name} for {sexes[1]} ones. Give "
            "two tables for the same lives."
        )
