"""Keeping a field apart from the indices that carry the trend.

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

# In a fit's constant data, (..., trend_index, age). Fits that lack them have a free field.
LOADINGS, REGRESSION = "trend_loading", "trend_regression"
_INDEX = "trend_index"
_DIMS = _INDEX, "age"


def directions(
    terms: Sequence[BilinearTerm], likelihood: Likelihood, observations: Observations
) -> xr.Dataset:
    """The classical loadings, and the weights that regress an age profile on them."""
    pairs = zip(terms, starting_values(terms, likelihood, observations), strict=True)
    ages = len(observations.ages)
    loadings = [
        start.loading.reshape(-1, ages).mean(0)
        for term, start in pairs
        if isinstance(term, Indexed) and (term.dynamics.d or term.dynamics.drift)
    ]
    matrix = np.reshape(loadings, (-1, ages))
    root = np.sqrt(observations.deaths.sum(-1).reshape(-1, ages).sum(0))
    regression = np.linalg.pinv((matrix * root).T) * root
    found = {LOADINGS: (_DIMS, matrix), REGRESSION: (_DIMS, regression)}
    return xr.Dataset(found, {"age": observations.ages})


def projected(term: Residual, known: xr.Dataset) -> Residual:
    """The term without that regression, for one fit's constant data."""
    if LOADINGS not in known:
        return term
    loadings, regression = _in_state(term, known)
    return term.projected(np.eye(loadings.shape[-1]) - loadings.values.T @ regression.values)


def project_future(term: Residual, paths: xr.DataArray, known: xr.Dataset, horizon: int) -> None:
    """In place, year by year: a field is the largest array of a forecast."""
    if LOADINGS not in known:
        return
    loadings, regression = _in_state(term, known)
    for year in range(-horizon, 0):
        own = paths.variable[..., year]
        indices = (own * regression).sum(regression.dims[-1:], skipna=False)
        paths.values[..., year] -= (indices * loadings).sum(_INDEX).transpose(*own.dims).values


def _in_state(term: Residual, known: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
    """The directions over the term's state, such as a spline's coefficients, in place of age."""
    cells = Cells(known["age"].values, np.arange(2))
    basis, dims = term.observation(cells), (*known[LOADINGS].dims[:-1], *term.labels(cells))
    loadings, weights = known[LOADINGS].values @ np.linalg.pinv(basis).T, known[REGRESSION].values
    regression = np.linalg.pinv(weights @ basis @ loadings.mT) @ weights @ basis
    return xr.Variable(dims, loadings), xr.Variable(dims, regression)
