"""A published table of mortality, an improvement scale, and the future that they give."""

from abc import ABC, abstractmethod
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.surface import Surface
from bayesmort.data.cells import canonical
from bayesmort.data.labels import sex_of
from bayesmort.data.limits import LONGEST_HORIZON
from bayesmort.display import as_html
from bayesmort.errors import DataError, check_between, check_count
from bayesmort.results.forecast import Forecast
from bayesmort.standards import labelled


class _Published(ABC):
    """The name and the display that tables and scales share."""

    name: str

    @property
    @abstractmethod
    def _values(self) -> xr.DataArray: ...

    def __repr__(self) -> str:
        values = self._values
        lines = [f"{type(self).__name__}: {self.name}"]
        if "sex" in values.coords:
            lines.append(f"  sex:   {', '.join(np.ravel(values['sex']))}")
        for dim in (dim for dim in ("age", "year") if dim in values.dims):
            lines.append(f"  {dim + 's:':<7}{int(values[dim][0])} to {int(values[dim][-1])}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return as_html(repr(self))


class ImprovementScale(_Published):
    """Yearly improvements of q by age, and optionally by year and sex.

    It is 0 at ages past its last, and has its first age's values below that. Its last year's
    values hold for all later years.

    Args:
        rates: A Series or a DataArray whose labels are named age, year and sex.

    Attributes:
        rates: The improvements, as a DataArray.
    """

    def __init__(self, rates: Any, name: str = "The scale") -> None:
        self.name = name
        self.rates = labelled.as_grid(rates, name).rename("improvement")
        if (invalid := abs(self.rates) >= 1).any():
            raise DataError(
                f"{name} has a change of 100% or more at {labelled.first_place(invalid)}. Give "
                "fractions, such as 0.01 for 1%."
            )

    @property
    def _values(self) -> xr.DataArray:
        return self.rates


class MortalityTable(_Published):
    """Probabilities of death at single ages, and optionally by year and sex.

    Args:
        q: A Series or a DataArray whose labels are named age, year and sex, or a DataFrame with
            those columns and q. Values that are named m are central rates.
        select: q by the `age` at selection and the `duration`, which is 1 in the first year.

    Attributes:
        q: The ultimate table, as a DataArray.
        select: The select table, as a DataArray, or None.
    """

    def __init__(self, q: Any, name: str = "The table", select: xr.DataArray | None = None) -> None:
        q = labelled.as_grid(q, name)
        if canonical(q.name) in labelled.RATES:
            by_age = q.transpose("age", ...)
            ages = q["age"].values
            sex = sex_of(by_age.isel(age=0))
            probabilities = core.probabilities(by_age.values, ages, np.ones(len(ages)), sex)[0]
            q = by_age.copy(data=probabilities).transpose(*q.dims)
        for values in (q, select):
            if values is not None and (invalid := (values < 0) | (values > 1)).any():
                raise DataError(
                    f"{name} has a q outside 0 to 1 at {labelled.first_place(invalid)}. Give "
                    "fractions, and not per thousand."
                )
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

    def project(
        self, scale: Any = None, base_year: int | None = None, *, horizon: int = 200
    ) -> Forecast:
        """Return a forecast with one path, which starts in the year after `base_year`.

        Args:
            scale: An `ImprovementScale`, what one is made from, or one yearly fall. Each year's q
                is the last year's times 1 less that year's value. Without one, the table goes on
                through its own years, and then stays as it is.
            base_year: The year to which the table applies. The default is a table's last year, or
                the previous calendar year if it has no years and there is no scale.
            horizon: How many years ahead.
        """
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        base_year = self._base_year(base_year, scale)
        q = self.q if "year" in self.q.dims else self.q.expand_dims(year=[base_year], axis=-1)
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
            scale = _as_scale(scale, q)
            base = past.isel(year=-1, drop=True)
            improved = base * (1 - _improvements(scale, base, years)).cumprod("year")
            later = improved.clip(max=1).where(base < 1, 1)
            title = f"{title} with {scale.name} from {base_year}"
        whole = xr.concat(xr.broadcast(past, later, exclude=["year"]), "year")
        return ProjectedTable(_surface(whole.transpose(..., "age", "year"), base_year, title))

    def _base_year(self, base_year: int | None, scale: Any) -> int:
        """Check the user's base year, or choose the default one."""
        last_year = date.today().year - 1
        if "year" in self.q.dims:
            first = int(self.q["year"][0])
            last = int(self.q["year"][-1])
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
            check_count("base_year", base_year, 0, 9999)
        return base_year

    def __repr__(self) -> str:
        years = 0 if self.select is None else self.select.sizes["duration"]
        return super().__repr__() + (f"\n  select years: {years}" if years else "")


class ProjectedTable(Forecast):
    """The forecast that a standard table gives: one path, and no model."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface


def _improvements(scale: ImprovementScale, q: xr.DataArray, years: np.ndarray) -> xr.DataArray:
    """Return the scale's rates at the ages and sexes of `q`, in these years."""
    rates = scale.rates
    if "sex" in rates.coords:
        sexes = np.ravel(rates["sex"])
        wanted = np.ravel(q.coords.get("sex", sexes))
        if not np.isin(wanted, sexes).all():
            raise DataError(
                f"{scale.name} is for {' and '.join(sexes)} lives, and the table for "
                f"{' and '.join(wanted)} ones. Give a scale for each of the table's sexes."
            )
        by_sex = "sex" in rates.dims
        rates = rates.sel(sex=q.coords.get("sex", sexes)) if by_sex else rates.drop_vars("sex")
    if "year" not in rates.dims:
        rates = rates.expand_dims(year=years[:1])
    if years[0] < (first := int(rates["year"][0])):
        raise DataError(
            f"{scale.name} starts in {first}, so it cannot improve a table of {years[0] - 1}. "
            f"Give a base_year from {first - 1}, or a scale that starts sooner."
        )
    rates = rates.reindex(year=years, method="ffill")
    return rates.reindex(age=q["age"], method="bfill", fill_value=0)


def _as_scale(scale: Any, q: xr.DataArray) -> ImprovementScale:
    if isinstance(scale, MortalityTable):
        raise TypeError(f"{scale.name} is a table of mortality, and not an improvement scale.")
    if isinstance(scale, Real):
        check_between("scale, a yearly fall such as 0.01,", scale, -0.1, 0.1)
        return ImprovementScale(xr.full_like(q["age"], scale, float), f"{scale:.2%} a year")
    return scale if isinstance(scale, ImprovementScale) else ImprovementScale(scale, "a scale")


def _surface(q: xr.DataArray, base_year: int, title: str) -> Surface:
    """Return the surface of q (..., age, year), which ends at the first age where all q are 1."""
    by_age = q.transpose("age", ...)
    certain_death = np.flatnonzero((by_age.values == 1).reshape(len(by_age), -1).all(1))
    terminal = len(certain_death) > 0
    if terminal:
        by_age = by_age[: certain_death[0] + 1]
    ages = by_age["age"].values
    rates = by_age.copy(data=core.rates_of(by_age.values, ages, sex_of(by_age.isel(age=0))))
    widths = np.append(np.ones(len(ages) - 1), np.inf if terminal else 1)
    return Surface.of_rates(
        rates.transpose(*q.dims), widths, title, last_past_year=base_year, terminal=terminal
    )
