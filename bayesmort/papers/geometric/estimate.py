"""The stepwise estimate of Christiansen et al. (2015), table 1, and its forecast."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy
import xarray as xr
from scipy import optimize
from threadpoolctl import threadpool_limits

from bayesmort import progress
from bayesmort.data.draws import SAMPLE, on_grid
from bayesmort.data.labels import GRID
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.validity import population_name
from bayesmort.errors import DataError
from bayesmort.inference.covariogram import covariogram
from bayesmort.models.base import Model
from bayesmort.models.fitting.separate import by_population
from bayesmort.papers.geometric import box_cox, bumps, differences
from bayesmort.papers.geometric.bumps import Geometry
from bayesmort.papers.geometric.search import search
from bayesmort.papers.geometric.simulation import CirculantEmbedding, conditional_draws
from bayesmort.results.estimate import ClassicalRequest, Estimate, Procedure

_STARTS = 40
# The covariance is fitted up to this distance in years.
_FARTHEST = 50
_COVARIANCE = ("sill", "decay", "power", "nugget")


@dataclass(frozen=True, eq=False, repr=False)
class GeometricEstimate(Estimate):
    """The paper's estimate, whose rates are the group's observed ones plus the fitted trend.

    `params` holds the result of each step: the `normalised` differences, their `trend`, the
    transformed residuals `field`, and the parameters of its covariance at a distance h, which is
    `sill exp(-decay h^power) + nugget`.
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
    procedure: Procedure,
) -> GeometricEstimate:
    """Return the paper's estimate, given each target's `observed` differences (age, year)."""
    for (_, target), values in zip(populations(targets), observed, strict=True):
        _check_varied(target, values)
    with threadpool_limits(1):
        params = by_population([_params(geometry, values) for values in observed], targets)
    with np.errstate(divide="ignore", invalid="ignore"):
        fitted = differences.log_rate(
            group.rates, params["trend"] * params["age_scale"], "probability"
        )
    fitted = on_grid(fitted, targets)
    likelihood = model.observation
    arrays = targets.deaths, fitted, targets.exposure.where(targets.observed)
    deviance, loglik = (
        xr.apply_ufunc(measure, *arrays).sum(GRID)
        for measure in (likelihood.deviance, likelihood.log_density)
    )
    # A bump has a height and five shape parameters, and the age term a height and two.
    count = xr.full_like(loglik, 6 * geometry.bumps + 3 * geometry.has_age_term + 1, int)
    rates = xr.ufuncs.exp(fitted).rename("rate")
    return GeometricEstimate(
        model, targets, rates, params, deviance, loglik, count, procedure=procedure
    )


def simulated(estimate: Estimate, request: ClassicalRequest) -> tuple[xr.Dataset, str]:
    """Return paths of the differences over past and future years, and the method in words."""
    years = np.append(estimate.data.years, request.years)
    paths = []
    exact = True
    for labels, _ in populations(estimate.data):
        params = estimate.params.sel(labels, drop=True)
        arrays = {str(name): values.values for name, values in params.data_vars.items()}
        ages = estimate.data.ages
        covariance = partial(_stable_kernel, [arrays[name] for name in _COVARIANCE])
        field = CirculantEmbedding(ages, years, covariance)
        past = params["field"].reindex(year=years).values
        standardised = conditional_draws(field, past, request.rng, request.draws)
        transformed = arrays["box_cox_mean"] + arrays["box_cox_sd"] * standardised
        residuals = 1 + box_cox.inverse(transformed, arrays["box_cox"], 1) - arrays["box_cox_shift"]
        normalised = (
            bumps.surface(arrays, ages, years) + arrays["residual_size"][:, None] * residuals
        )
        # A negative power makes the transform's inverse unbounded.
        values = np.clip(arrays["age_scale"][:, None] * normalised, -1, 1).astype(np.float32)
        kept = params[[name for name in (*bumps.NAMES, "age_scale") if name in params]]
        kept = kept.expand_dims(chain=[0], draw=np.arange(request.draws))
        paths.append(
            kept.assign(difference=((*SAMPLE, *GRID), values[None])).assign_coords(year=years)
        )
        exact &= field.exact
    embedding = "circulant embedding" if exact else "circulant embedding, made positive definite,"
    return by_population(paths, estimate.data), f"least squares; {embedding} and simple kriging"


def _check_varied(data: MortalityData, observed: np.ndarray) -> None:
    varied = [len(set(row[np.isfinite(row)].round(12))) >= 3 for row in observed]
    if not all(varied):
        raise DataError(
            f"{population_name(data.deaths)} differs from the group in fewer than 3 years "
            f"at age {data.ages[varied.index(False)]}, so its differences have no scale "
            "there. Select ages and years that it and another country both cover, or use fit()."
        )


def _sd_by_age(values: np.ndarray) -> np.ndarray:
    return np.nanstd(values, axis=-1, ddof=1, keepdims=True)


def _params(geometry: Geometry, observed: np.ndarray) -> xr.Dataset:
    """Run the paper's steps on one target's observed differences."""
    normalised = observed / _sd_by_age(observed)
    usable = np.isfinite(observed)
    best = search(geometry, normalised, _STARTS, 1.0 * usable)
    size = _sd_by_age(normalised - best.surface)
    residuals = (normalised - best.surface) / size
    shift = 1 - np.nanmin(residuals)
    field = np.full(residuals.shape, np.nan)
    transformed, power = scipy.stats.boxcox(residuals[usable] + shift)
    field[usable] = scipy.stats.zscore(transformed, ddof=1)
    variables = {
        **geometry.named(best.shapes, best.heights),
        "r_squared_by_start": ("start", best.r_squared),
        "age_scale": ("age", _sd_by_age(observed)[:, 0]),
        "residual_size": ("age", size[:, 0]),
        "normalised": (GRID, normalised),
        "trend": (GRID, best.surface),
        "field": (GRID, field),
        "box_cox": power,
        "box_cox_shift": shift,
        "box_cox_mean": transformed.mean(),
        "box_cox_sd": transformed.std(ddof=1),
        **_fit_covariance(field, geometry),
    }
    return xr.Dataset(variables, {"age": geometry.ages, "year": geometry.years})


def _fit_covariance(field: np.ndarray, geometry: Geometry) -> dict[str, float]:
    """Fit the stable kernel to the empirical covariance at each distance, by least squares."""
    table = covariogram(field, geometry.ages, geometry.years)
    table["distance"] = np.hypot(table["ages"], table["years"])
    sums = table.assign(total=table["covariance"] * table["pairs"]).groupby("distance").sum()
    sums = sums[(sums.index <= _FARTHEST) & (sums["pairs"] > 0)]
    distance = sums.index.to_numpy()
    empirical = (sums["total"] / sums["pairs"]).to_numpy()

    def misfit(x: np.ndarray) -> np.ndarray:
        return _stable_kernel(x, distance) - empirical

    best = optimize.least_squares(misfit, [0.3, 0.2, 1, 0.7], bounds=(1e-6, [9, 9, 2, 9])).x
    return dict(zip(_COVARIANCE, best, strict=True))


def _stable_kernel(parameters: Any, distance: np.ndarray) -> np.ndarray:
    sill, decay, power, nugget = parameters
    return sill * np.exp(-decay * distance**power) + nugget * (distance == 0)
