"""A published scale of improvements in mortality."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.errors import DataError, check_between
from bayesmort.standards import labelled
from bayesmort.standards.plausibility import FEWEST_AGES
from bayesmort.standards.published import Published

_FASTEST = 0.1


class ImprovementScale(Published):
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
        if "birth_year" in self.rates.dims:
            raise DataError(f"{name} is by birth_year. Give a scale by year: birth_year + age.")
        labelled.refuse_gaps(self.rates.isnull(), name)
        if (invalid := abs(self.rates) >= 1).any():
            raise DataError(
                f"{name} has a change of 100% or more at {labelled.first_place(invalid)}. Give "
                "fractions, such as 0.01 for 1%."
            )
        typical = float(abs(self.rates).median())
        if self.rates.sizes["age"] >= FEWEST_AGES and typical > _FASTEST:
            raise DataError(
                f"{name} changes q by about {typical:.0%} a year, as no scale does. Give yearly "
                "falls as fractions: 0.01 for 1%, and not 1 or the factor 0.99."
            )

    @property
    def _values(self) -> xr.DataArray:
        return self.rates


def improvements(scale: ImprovementScale, q: xr.DataArray, years: np.ndarray) -> xr.DataArray:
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
            f"Check the table's base year, or give a scale that starts by {years[0]}."
        )
    rates = rates.reindex(year=years, method="ffill")
    return rates.reindex(age=q["age"], method="bfill", fill_value=0)


def as_scale(scale: Any, q: xr.DataArray) -> ImprovementScale:
    """Return the scale that a user means: a scale, its values, or one fall for all ages of `q`."""
    if isinstance(scale, Published) and not isinstance(scale, ImprovementScale):
        raise TypeError(f"{scale.name} is a table of mortality, and not an improvement scale.")
    if isinstance(scale, Real):
        check_between("scale, a yearly fall such as 0.01,", scale, -_FASTEST, _FASTEST)
        return ImprovementScale(xr.full_like(q["age"], scale, float), f"{scale:.2%} a year")
    return scale if isinstance(scale, ImprovementScale) else ImprovementScale(scale, "a scale")
