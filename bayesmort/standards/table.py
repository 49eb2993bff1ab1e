"""A published table of mortality, an improvement scale, and the future that they give."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.tables import sex_of
from bayesmort.data.cells import plain
from bayesmort.data.limits import LONGEST_HORIZON
from bayesmort.data.mortality import from_counts
from bayesmort.display import as_html
from bayesmort.errors import DataError, check_between, check_count
from bayesmort.likelihoods.families import Poisson
from bayesmort.results.forecast import Forecast
from bayesmort.results.forecaster import Predictor
from bayesmort.standards import labelled


class _Published(ABC):
    name: str

    @property
    @abstractmethod
    def _values(self) -> xr.DataArray: ...

    def __repr__(self) -> str:
        values, lines = self._values, [f"{type(self).__name__}: {self.name}"]
        if "sex" in values.coords:
            lines.append(f"  sex:   {', '.join(np.ravel(values['sex']))}")
        for dim in (dim for dim in ("age", "year") if dim in values.dims):
            lines.append(f"  {dim + 's:':<7}{int(values[dim][0])} to {int(values[dim][-1])}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return as_html(repr(self))


class ImprovementScale(_Published):
    """Yearly falls of q, by age, and by year and sex if it has them.

    It is 0 at ages past its last, and has its first age's values below that. Its last year's
    values hold for all later years.

    Args:
        rates: A Series or a DataArray with those names on its labels.

    Attributes:
        rates: As a DataArray.
    """

    def __init__(self, rates: Any, name: str = "The scale") -> None:
        self.name, self.rates = name, labelled.as_grid(rates, name).rename("improvement")
        if (wrong := abs(self.rates) >= 1).any():
            raise DataError(
                f"{name} has a change of 100% or more at {labelled.first_place(wrong)}. Give "
                "fractions, such as 0.01 for 1%."
            )

    @property
    def _values(self) -> xr.DataArray:
        return self.rates

    def _on(self, q: xr.DataArray, years: np.ndarray) -> xr.DataArray:
        rates = self.rates
        if "sex" in rates.coords:
            own, wanted = (np.ravel(one.coords.get("sex", rates["sex"])) for one in (rates, q))
            if not np.isin(wanted, own).all():
                raise DataError(
                    f"{self.name} is for {' and '.join(own)} lives, and the table for "
                    f"{' and '.join(wanted)} ones. Give a scale for each of the table's sexes."
                )
            by_sex = "sex" in rates.dims
            rates = rates.sel(sex=q.coords.get("sex", own)) if by_sex else rates.drop_vars("sex")
        if "year" not in rates.dims:
            rates = rates.expand_dims(year=years[:1])
        if years[0] < (first := int(rates["year"][0])):
            raise DataError(
                f"{self.name} starts in {first}, so it cannot improve a table of {years[0] - 1}. "
                f"Give a base_year from {first - 1}, or a scale that starts sooner."
            )
        rates = rates.reindex(year=years, method="ffill")
        return rates.reindex(age=q["age"], method="bfill", fill_value=0)


class MortalityTable(_Published):
    """Probabilities of death at single ages, and by year and sex if it has them.

    Args:
        q: A Series or a DataArray with those names on its labels, or a DataFrame with those
            columns and q. Values that are named m are central rates.
        select: q by the `age` at selection and the `duration`, which is 1 in the first year.

    Attributes:
        q, select: As DataArrays. `q` is the ultimate table.
    """

    def __init__(self, q: Any, name: str = "The table", select: xr.DataArray | None = None) -> None:
        q = labelled.as_grid(q, name)
        if plain(q.name) in labelled.RATES:
            by_age = q.transpose("age", ...)
            ages, sex = q["age"].values, sex_of(by_age.isel(age=0))
            found = core.probabilities(by_age.values, ages, np.ones(len(ages)), sex)[0]
            q = by_age.copy(data=found).transpose(*q.dims)
        for values in (q, select):
            if values is not None and (wrong := (values < 0) | (values > 1)).any():
                raise DataError(
                    f"{name} has a q outside 0 to 1 at {labelled.first_place(wrong)}. Give "
                    "fractions, and not per thousand."
                )
        self.name, self.q, self.select = name, q.rename("q"), select

    @property
    def _values(self) -> xr.DataArray:
        return self.q

    def selected(self, age: int) -> "MortalityTable":
        """The table of lives who are selected at `age`: their select years, then ultimate ones."""
        if self.select is None:
            raise ValueError(f"{self.name} has no select years. Use it as it is.")
        ages = self.select["age"].values
        if age not in ages:
            raise DataError(
                f"{self.name} has no selection at age {age}. Choose from {ages[0]} to {ages[-1]}, "
                "among the ages of table.select."
            )
        own = self.select.sel(age=age, drop=True).dropna("duration").rename(duration="age")
        own = own.assign_coords(age=own["age"] + int(age) - 1)
        q = own.combine_first(self.q).sel(age=slice(age, None))
        return MortalityTable(q, f"{self.name}, selected at {age}")

    def project(
        self, scale: Any = None, base_year: int | None = None, *, horizon: int = 200
    ) -> Forecast:
        """A future with one path, which starts in the year after `base_year`.

        Args:
            scale: An `ImprovementScale`, what one is made from, or one yearly fall. Each year's q
                is the last year's times 1 less that year's value. Without one, the table goes on
                through its own years, and then stays as it is.
            base_year: The year that the table is of. A table by year has its last by default, and
                one with no years and no scale has last year.
            horizon: How many years ahead.
        """
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        base_year = self._base_year(base_year, scale)
        q = self.q if "year" in self.q.dims else self.q.expand_dims(year=[base_year], axis=-1)
        years, title = base_year + np.arange(1, horizon + 1), self.name
        # A table may skip years, and a lifetime cannot.
        first = base_year
        while first - 1 in q.indexes["year"]:
            first -= 1
        past = q.reindex(year=range(first, base_year + 1), method="ffill")
        if scale is None:
            later = q.reindex(year=years, method="ffill")
        else:
            scale, base = _as_scale(scale, q), past.isel(year=-1, drop=True)
            improved = base * (1 - scale._on(base, years)).cumprod("year")
            later = improved.clip(max=1).where(base < 1, 1)
            title = f"{title} with {scale.name} from {base_year}"
        whole = xr.concat(xr.broadcast(past, later, exclude=["year"]), "year")
        return _future(whole.transpose(..., "age", "year"), years, title)

    def _base_year(self, given: int | None, scale: Any) -> int:
        last_year = date.today().year - 1
        if "year" not in self.q.dims:
            if given is None and scale is not None:
                raise ValueError("A scale needs the year that the table is of. Give base_year=.")
            check_count("base_year", given := last_year if given is None else given, 0, 9999)
            return given
        first, last = int(self.q["year"][0]), int(self.q["year"][-1])
        if given is None and last > last_year:
            raise ValueError(
                f"{self.name} runs to {last}. Give base_year=, its last year that is past."
            )
        check_count("base_year", given := last if given is None else given, first, last)
        return given

    def __repr__(self) -> str:
        years = 0 if self.select is None else self.select.sizes["duration"]
        return super().__repr__() + (f"\n  select years: {years}" if years else "")


@dataclass(frozen=True)
class Projected:
    """Stands in for the model of a table's future, whose one path holds its log rates."""

    title: str
    observation = Poisson()

    def surface(self, draws: xr.Dataset) -> Predictor:
        return lambda years: draws["log_rate"].sel(year=years)

    def __str__(self) -> str:
        return self.title


def _as_scale(scale: Any, q: xr.DataArray) -> ImprovementScale:
    if isinstance(scale, MortalityTable):
        raise TypeError(f"{scale.name} is a table of mortality, and not an improvement scale.")
    if isinstance(scale, Real):
        check_between("scale, a yearly fall such as 0.01,", scale, -0.1, 0.1)
        return ImprovementScale(xr.full_like(q["age"], scale, float), f"{scale:.2%} a year")
    return scale if isinstance(scale, ImprovementScale) else ImprovementScale(scale, "a scale")


def _future(q: xr.DataArray, years: np.ndarray, title: str) -> Forecast:
    by_age = q.transpose("age", ...)
    certain = np.flatnonzero((by_age.values == 1).reshape(len(by_age), -1).all(1))
    by_age = by_age[: certain[0] + 1] if len(certain) else by_age
    ages = by_age["age"].values
    rates = core.rates_of(by_age.values, ages, sex_of(by_age.isel(age=0)))
    with np.errstate(divide="ignore"):  # A q of 0 is a rate of 0.
        logs = by_age.copy(data=np.log(rates)).transpose(*q.dims)
    unobserved = xr.full_like(logs.sel(year=slice(None, years[0] - 1)), np.nan)
    widths = np.append(np.ones(len(ages) - 1), np.inf if len(certain) else 1)
    paths = logs.expand_dims(chain=[0], draw=[0]).to_dataset(name="log_rate")
    data = from_counts(unobserved, unobserved, widths)
    future = Forecast(Projected(title), data, paths, years, jump_off=None)  # type: ignore[arg-type]
    future._final = bool(len(certain))
    return future
