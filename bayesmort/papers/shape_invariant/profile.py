"""The terms by which a country's age profile moves, beside its index."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.priors.prior import POSITIVE, Parameter, Prior, lognormal
from bayesmort.priors.splines import KNOTS, AgeCovariance
from bayesmort.terms.assembly import futures
from bayesmort.terms.assembly.surfaces import TermSum
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.field import LASTING_STEPS
from bayesmort.terms.gaussian import Cells, DynamicTerm
from bayesmort.terms.trends.local_trend import LocalTrend
from bayesmort.terms.trends.transient import Transient

# Saved fits do not hold these terms, so their arguments must stay as they are.
_TREND: dict[str, Any] = {
    "level_damping": 0.99,
    "knots": KNOTS,
    "plateau": None,
    "level_steps": LASTING_STEPS,
    "slope_steps": AgeCovariance({26: 1}, constant=0.4, profile={0: 2.4, 25: 2, 60: 1.4, 100: 1}),
}
TERMS = (LocalTrend(**_TREND), Transient())
_PRIORS = {
    "level_volatility": lognormal(0.012, 0.3),
    "slope_volatility": lognormal(0.002, 0.2),
    "passing_size": lognormal(0.01, 0.5),
    "overdispersion": lognormal(0.015, 0.7),
}
PARAMETERS = {name: Parameter.of(prior, POSITIVE) for name, prior in _PRIORS.items()}
_FUTURE = "future_"


def priors(chosen: Mapping[str, Prior]) -> dict[str, Prior]:
    """Return the priors of the profile's scales, with the user's `chosen` ones in their place."""
    return {name: chosen.get(name, default) for name, default in _PRIORS.items()}


def extend(draws: xr.Dataset, request: ForecastRequest) -> dict[str, xr.DataArray]:
    """Return the profile's variables along `fitted_year`, and their futures along `future_year`.

    They are the largest arrays of a fit. Kept apart, the fitted years need no copy in a forecast.
    """
    variables = {}
    for name, values in futures.extend(TERMS, draws.isel(year=[-1]), request).items():
        variables[name] = draws[name].rename(year="fitted_year")
        variables[_FUTURE + name] = values.isel(year=slice(1, None)).rename(year="future_year")
    return variables


def surface(draws: xr.Dataset) -> Callable[[np.ndarray], xr.DataArray]:
    """Return the function from years to the profile, for a fit's draws or a forecast's paths."""
    if "future_year" not in draws.dims:
        return TermSum(TERMS, draws)
    past = draws.drop_dims("year").rename(fitted_year="year")
    names = {k: str(k).removeprefix(_FUTURE) for k in draws if str(k).startswith(_FUTURE)}
    future = past.drop_dims("year").rename(names | {"future_year": "year"})
    in_past, in_future = TermSum(TERMS, past), TermSum(TERMS, future)
    fitted_years = past["year"].values

    def total(years: np.ndarray) -> xr.DataArray:
        years = np.asarray(years)
        is_fitted = np.isin(years, fitted_years)
        if is_fitted.all():
            return in_past(years)
        if not is_fitted.any():
            return in_future(years)
        parts = [in_past(years[is_fitted]), in_future(years[~is_fitted])]
        return xr.concat(parts, "year").sel(year=years)

    return total


def projected(projection: np.ndarray) -> list[DynamicTerm]:
    """Return the profile's terms, with their surfaces multiplied by a matrix over the ages."""
    return [
        _ProjectedTrend(projection=projection, **_TREND),
        _ProjectedTransient(projection=projection),
    ]


@dataclass(frozen=True, kw_only=True)
class _Projected:
    projection: Any = field(compare=False)

    def observation(self, cells: Cells) -> np.ndarray:
        return self.projection @ super().observation(cells)  # type: ignore[misc]


@dataclass(frozen=True)
class _ProjectedTrend(_Projected, LocalTrend): ...


@dataclass(frozen=True)
class _ProjectedTransient(_Projected, Transient): ...
