"""The improvements that a user means, matched to a table's ages and populations."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial.assumptions.long_term import FASTEST_IMPROVEMENT
from bayesmort.actuarial.assumptions.published import Published
from bayesmort.actuarial.assumptions.scale import ImprovementScale
from bayesmort.data.labels import GRID, sex_named
from bayesmort.errors import DataError, check_between
from bayesmort.results.estimate import Estimate
from bayesmort.results.fit import Fit
from bayesmort.words import listed


def improvements(scale: ImprovementScale, q: xr.DataArray, years: np.ndarray) -> xr.DataArray:
    """Return the scale's rates at the ages and populations of `q`, in these years."""
    if "year" in scale.rates.dims and years[0] < (first := int(scale.rates["year"][0])):
        raise DataError(
            f"{scale.name} starts in {first}, so it cannot improve a table of {years[0] - 1}. Keep "
            "base_year at the year that the table describes: a later one would lose the "
            f"improvements in between. Give a scale that starts by {years[0]}, or a forecast "
            f"whose data include {years[0] - 1}, as in table.project(future, base_year="
            f"{years[0] - 1}). future.improvement_scale() has the fitted years too."
        )
    return for_lives(scale.at(q["age"].values, years), q, scale.name)


def for_lives(values: xr.DataArray, q: xr.DataArray, name: str) -> xr.DataArray:
    """Select the populations of the table `q` from improvements, or refuse if they lack one.

    Improvements of no sex, or of both together, serve all lives. So does a table.
    """
    if "sex" in values.coords:
        values = _for_sexes(values, q, name)
    for dim in (dim for dim in q.dims if dim in values.coords and dim not in ("sex", *GRID)):
        labels = np.ravel(values[dim])
        if len(lacking := np.setdiff1d(q[dim].values.astype(object), labels.astype(object))):
            raise DataError(
                f"{name} has no {dim} {lacking[0]!r}, which the table has. It has {listed(labels)}."
            )
        values = values.sel({dim: q[dim].values}) if dim in values.dims else values.drop_vars([dim])
    return values


def _for_sexes(values: xr.DataArray, q: xr.DataArray, name: str) -> xr.DataArray:
    sexes = [sex_named(label) for label in np.ravel(values["sex"])]
    wanted = np.ravel(q.coords.get("sex", "total")).tolist()
    if wanted == ["total"] and "sex" not in q.coords:
        return values
    if sexes != ["total"] and not set(wanted) <= set(sexes):
        raise DataError(
            f"{name} is for {' and '.join(sexes)} lives, and the table for "
            f"{' and '.join(wanted)} ones. Give improvements for each of the table's sexes."
        )
    if len(sexes) == 1:
        return values.isel(sex=0, missing_dims="ignore").drop_vars("sex")
    return values.assign_coords(sex=sexes).sel(sex=q["sex"].values)


def as_scale(scale: Any, q: xr.DataArray) -> ImprovementScale:
    """Return the scale that a user means: a scale, its values, or one fall for all ages of `q`."""
    if isinstance(scale, Published) and not isinstance(scale, ImprovementScale):
        raise TypeError(f"{scale.name} is a table of mortality, and not an improvement scale.")
    if isinstance(scale, Fit | Estimate):
        raise TypeError("A fit has no future improvements. Give its forecast, fit.forecast().")
    if isinstance(scale, Real):
        limit = FASTEST_IMPROVEMENT
        check_between("scale, a yearly fall such as 0.01,", scale, -limit, limit)
        return ImprovementScale(xr.full_like(q["age"], scale, float), f"{scale:.2%} a year")
    return scale if isinstance(scale, ImprovementScale) else ImprovementScale(scale, "a scale")
