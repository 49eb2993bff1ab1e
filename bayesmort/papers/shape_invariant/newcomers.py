"""Placing new countries on a fitted shape-invariant curve."""

from functools import partial

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData
from bayesmort.deferred import pm
from bayesmort.errors import DataError
from bayesmort.papers.shape_invariant import alignment
from bayesmort.papers.shape_invariant.alignment import Indices
from bayesmort.papers.shape_invariant.common_curve import CurvePrior, FittedCurvePrior
from bayesmort.papers.shape_invariant.loading import Loading
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.dynamics.autoregression import inverse_cholesky
from bayesmort.results.fit import Fit

METHOD = ", placed on a fitted curve by a normal approximation of its posterior"


def check(fit: Fit, data: MortalityData) -> None:
    """Raise a DataError unless the new data have the fit's dimensions, ages and other labels."""
    others = [dim for dim in fit.data.population_dims if dim != "country"]
    if not isinstance(data, MortalityData) or {*data.population_dims} != {"country", *others}:
        raise DataError(
            f"The new data need the dimensions {', '.join(['country', *others])}, like the fit's. "
            'Name the country with bm.concat({"KOR": data}).'
        )
    if not np.array_equal(data.ages, fit.data.ages):
        raise DataError("The new data have other ages than the fit. Select or regroup them alike.")
    fit.data.sel(**{dim: data.deaths[dim].values for dim in others})


def inherit(fit: Fit, data: MortalityData) -> tuple[Loading, partial]:
    """Return the loading's prior and a function that adds the alignment, both from the fit."""
    others = {dim: data.deaths[dim] for dim in fit.data.population_dims if dim != "country"}
    draws = fit.posterior.sel(others)
    first = draws.isel(chain=0, draw=0)
    b = draws["b"].values.reshape(-1, draws.sizes["age"])
    variances, axes = np.linalg.eigh(np.cov(b.T))
    # b is a spline with a fixed weighted mean, so it varies along few axes.
    factor = axes * np.sqrt(np.where(variances > 1e-12, variances, 0))
    loading = Loading(first["age_weight"].values, first["b_crude"].values, b.mean(0), factor)
    return loading, partial(_add_alignment, draws)


def _add_alignment(
    draws: xr.Dataset, builder: Builder, indices: Indices
) -> tuple[dict[str, Tensor], CurvePrior]:
    """Add new countries' alignment, with priors that approximate the posterior `draws`."""
    knots = draws["curve_year"].values
    parameters = {}
    departures = {}
    builder.model.add_coord("curve_year", knots)
    curves = draws["curve"].values.reshape(-1, len(knots))
    # The jitter matters only for a fit with fewer draws than knots.
    whitener = inverse_cholesky(np.cov(curves.T) + 1e-8 * np.eye(len(knots)))
    drift = draws["curve_drift"].values
    parameters["curve_drift"] = pm.Normal("curve_drift", drift.mean(), drift.std())
    scales = "curve_roughness", "deviation_volatility", "deviation_passing", "shift_spread"
    for name in (name for name in scales if name in draws):
        logs = np.log(draws[name].values)
        parameters[name] = pm.LogNormal(name, logs.mean(), logs.std())
    parameters["deviation_ar"] = pm.Deterministic(
        "deviation_ar", constant(draws["deviation_ar"].median())
    )
    curve = np.minimum.accumulate(curves.mean(0))
    delays = indices.middles - np.interp(-indices.line()[1], -curve, knots)
    for name in alignment.POOLED:
        fitted = np.log(draws["stretch"]) if name == "stretch" else draws[f"{name}_departure"]
        centre = float(fitted.mean())
        spread = float(draws[f"{name}_spread"].median(SAMPLE))
        start = delays if name == "delay" else np.full(len(delays), centre)
        departures[name] = alignment.add_newcomers(name, centre, spread, start)
    parameters |= alignment.add_countries(parameters, departures, None, indices)
    shifts = np.eye(len(delays)) if "shift_spread" in draws else np.empty((0, len(delays)))
    return parameters, FittedCurvePrior(knots, curves.mean(0), shifts, whitener)
