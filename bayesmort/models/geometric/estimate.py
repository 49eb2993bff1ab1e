"""The stepwise estimate of Christiansen et al. (2015), table 1."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import xarray as xr
from scipy import optimize
from threadpoolctl import threadpool_limits

from bayesmort import progress
from bayesmort.data.mortality import GRID, MortalityData
from bayesmort.inference.covariogram import covariogram
from bayesmort.models.base import Model
from bayesmort.models.geometric import differences
from bayesmort.models.geometric.bumps import Geometry
from bayesmort.models.geometric.sampler import by_age
from bayesmort.models.geometric.search import search
from bayesmort.models.separate import by_population
from bayesmort.results.draws import on_grid
from bayesmort.results.estimate import Estimate

_STARTS = 40
_FARTHEST = 50


@dataclass(frozen=True, eq=False, repr=False)
class GeometricEstimate(Estimate):
    """The rates are the group's observed ones plus the fitted trend of the differences.

    `params` holds each step: the `normalised` differences, their `trend`, the transformed
    residuals `field`, and the covariance `sill exp(-decay h^power) + nugget`.
    """

    @property
    def r_squared(self) -> xr.DataArray:
        """The share of the normalised differences' variance that the trend explains."""
        return self.params["r_squared_by_start"].max("start").rename("r_squared")

    def __repr__(self) -> str:
        reached = self.params["r_squared_by_start"]
        best = ", ".join(f"{value:.3f}" for value in self.r_squared.values.ravel())
        agreeing = int((reached > self.r_squared - 0.002).sum("start").min())
        starts = f"{agreeing} of {_STARTS} starts came within 0.002 of the best"
        return f"{super().__repr__()}\nR-squared {best}; {starts}, and the rest found other modes."


@progress.step("Estimating")
def estimate_differences(
    model: Model,
    geometry: Geometry,
    targets: MortalityData,
    group: MortalityData,
    observed: Sequence[np.ndarray],
) -> GeometricEstimate:
    with threadpool_limits(1):
        params = by_population([_params(geometry, values) for values in observed], targets)
    with np.errstate(divide="ignore", invalid="ignore"):
        fitted = differences.log_rate(
            group.rates, params["trend"] * params["age_scale"], "probability"
        )
    fitted, likelihood = on_grid(fitted, targets), model.observation
    arrays = targets.deaths, fitted, targets.exposure.where(targets.observed)
    deviance, loglik = (
        xr.apply_ufunc(measure, *arrays).sum(GRID)
        for measure in (likelihood.deviance, likelihood.log_density)
    )
    count = xr.full_like(loglik, geometry.bounds().shape[1] + len(geometry.height_spreads), int)
    rates = xr.ufuncs.exp(fitted).rename("rate")
    return GeometricEstimate(model, targets, rates, params, deviance, loglik, count)


def _params(geometry: Geometry, observed: np.ndarray) -> xr.Dataset:
    normalised, seen = observed / by_age(observed), np.isfinite(observed)
    best = search(geometry, normalised, _STARTS, priors=False)
    size = by_age(normalised - best.surface)
    left = (normalised - best.surface) / size
    shift, field = 1 - np.nanmin(left), np.full(left.shape, np.nan)
    transformed, power = scipy.stats.boxcox(left[seen] + shift)
    field[seen] = scipy.stats.zscore(transformed, ddof=1)
    variables = {
        **geometry.named(best.shapes, best.heights),
        "r_squared_by_start": ("start", best.r_squared),
        "age_scale": ("age", by_age(observed)[:, 0]),
        "residual_size": ("age", size[:, 0]),
        "normalised": (GRID, normalised),
        "trend": (GRID, best.surface),
        "field": (GRID, field),
        "box_cox": power,
        "box_cox_shift": shift,
        **_stable_covariance(field, geometry),
    }
    return xr.Dataset(variables, {"age": geometry.ages, "year": geometry.years})


def _stable_covariance(field: np.ndarray, geometry: Geometry) -> dict[str, float]:
    """Least squares on the empirical covariance at each distance."""
    table = covariogram(field, geometry.ages, geometry.years)
    table["distance"] = np.hypot(table["ages"], table["years"])
    sums = table.assign(total=table["covariance"] * table["pairs"]).groupby("distance").sum()
    sums = sums[(sums.index <= _FARTHEST) & (sums["pairs"] > 0)]
    distance, empirical = sums.index.to_numpy(), (sums["total"] / sums["pairs"]).to_numpy()

    def misfit(x: np.ndarray) -> np.ndarray:
        return x[0] * np.exp(-x[1] * distance ** x[2]) + x[3] * (distance == 0) - empirical

    best = optimize.least_squares(misfit, [0.3, 0.2, 1, 0.7], bounds=(1e-6, [9, 9, 2, 9])).x
    return dict(zip(("sill", "decay", "power", "nugget"), best, strict=True))
