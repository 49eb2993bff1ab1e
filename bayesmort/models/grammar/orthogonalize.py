"""Making a field orthogonal to the indices that carry the trend.

The likelihood cannot tell a slow field from an index, but a forecast can: the field fades, and the
index goes on. So in each year the field loses its regression on those indices' loadings, weighted
by the information at each age. What is left cannot stand in for them.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesmort.data.observations import Observations
from bayesmort.inference.classical.estimation import starting_values
from bayesmort.likelihoods.base import Likelihood
from bayesmort.terms.bilinear.base import BilinearTerm
from bayesmort.terms.bilinear.indexed import Indexed
from bayesmort.terms.field import Residual
from bayesmort.terms.gaussian import Cells

# Two variables of a fit's constant data, (..., trend_index, age). Without them a field is free.
LOADINGS = "trend_loading"
REGRESSION = "trend_regression"
_INDEX = "trend_index"
_DIMS = _INDEX, "age"


def directions(
    terms: Sequence[BilinearTerm], likelihood: Likelihood, observations: Observations
) -> xr.Dataset:
    """Return the trending indices' classical loadings, and the weights of a regression on them."""
    pairs = zip(terms, starting_values(terms, likelihood, observations), strict=True)
    ages = len(observations.ages)
    loadings = [
        start.loading.reshape(-1, ages).mean(0)
        for term, start in pairs
        if isinstance(term, Indexed) and (term.dynamics.d or term.dynamics.drift)
    ]
    matrix = np.reshape(loadings, (-1, ages))
    root_weights = np.sqrt(observations.deaths.sum(-1).reshape(-1, ages).sum(0))
    regression = np.linalg.pinv((matrix * root_weights).T) * root_weights
    variables = {LOADINGS: (_DIMS, matrix), REGRESSION: (_DIMS, regression)}
    return xr.Dataset(variables, {"age": observations.ages})


def projected(term: Residual, constant_data: xr.Dataset) -> Residual:
    """Return the term less its regression on the loadings in a fit's constant data."""
    if LOADINGS not in constant_data:
        return term
    loadings, regression = _in_state(term, constant_data)
    return term.projected(np.eye(loadings.shape[-1]) - loadings.values.T @ regression.values)


def project_future(
    term: Residual, paths: xr.DataArray, constant_data: xr.Dataset, horizon: int
) -> None:
    """Remove the regression on the loadings from the last `horizon` years of the term's paths.

    This works in place and year by year, because a field is the largest array of a forecast.
    """
    if LOADINGS not in constant_data:
        return
    loadings, regression = _in_state(term, constant_data)
    for year in range(-horizon, 0):
        field = paths.variable[..., year]
        indices = (field * regression).sum(regression.dims[-1:], skipna=False)
        paths.values[..., year] -= (indices * loadings).sum(_INDEX).transpose(*field.dims).values


def _in_state(term: Residual, constant_data: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
    """Return the loadings and weights over the term's state, such as a spline's coefficients."""
    cells = Cells(constant_data["age"].values, np.arange(2))
    basis = term.observation(cells)
    dims = (*constant_data[LOADINGS].dims[:-1], *term.labels(cells))
    loadings = constant_data[LOADINGS].values @ np.linalg.pinv(basis).T
    weights = constant_data[REGRESSION].values
    regression = np.linalg.pinv(weights @ basis @ loadings.mT) @ weights @ basis
    return xr.Variable(dims, loadings), xr.Variable(dims, regression)
