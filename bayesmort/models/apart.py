"""Keeping a field apart from the indices that carry the trend.

The likelihood cannot tell a slow field from an index, but a forecast can: the field fades, and the
index goes on. So in each year the field loses its regression on those indices' loadings, weighted
by the information at each age. What is left cannot stand in for them.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesmort.components.grid import Grid
from bayesmort.components.likelihoods import Likelihood
from bayesmort.components.terms.base import Term
from bayesmort.components.terms.indexed import Indexed
from bayesmort.inference.classical.estimation import starting_values

# In a fit's constant data, (..., trend_index, age). Fits that lack them have a free field.
LOADINGS, REGRESSION = "trend_loading", "trend_regression"
_DIMS = "trend_index", "age"


def directions(terms: Sequence[Term], likelihood: Likelihood, grid: Grid) -> xr.Dataset:
    """The classical loadings, and the weights that regress an age profile on them."""
    pairs = zip(terms, starting_values(terms, likelihood, grid), strict=True)
    ages = len(grid.ages)
    loadings = [
        start.loading.reshape(-1, ages).mean(0)
        for term, start in pairs
        if isinstance(term, Indexed) and (term.dynamics.d or term.dynamics.drift)
    ]
    matrix = np.reshape(loadings, (-1, ages))
    root = np.sqrt(grid.deaths.sum(-1).reshape(-1, ages).sum(0))
    regression = np.linalg.pinv((matrix * root).T) * root
    return xr.Dataset({LOADINGS: (_DIMS, matrix), REGRESSION: (_DIMS, regression)})


def projection(known: xr.Dataset) -> np.ndarray | None:
    """The matrix over the ages that takes that regression out, for one fit's constant data."""
    if LOADINGS not in known:
        return None
    return np.eye(known.sizes["age"]) - known[LOADINGS].values.T @ known[REGRESSION].values


def project_future(field: xr.DataArray, known: xr.Dataset, horizon: int) -> None:
    """In place, year by year: a field is the largest array of a forecast."""
    if LOADINGS not in known:
        return
    loadings, regression = known[LOADINGS].variable, known[REGRESSION].variable
    for year in range(-horizon, 0):
        own = field.variable[..., year]
        along = ((own * regression).sum("age", skipna=False) * loadings).sum("trend_index")
        field.values[..., year] -= along.transpose(*own.dims).values
