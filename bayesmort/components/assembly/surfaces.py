"""Gaussian terms' share of the predictor, from their draws."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmort.components.assembly.designs import design_of
from bayesmort.components.assembly.effects import effects_in, observed_variables
from bayesmort.components.terms.gaussian import Cells, DynamicTerm, GaussianTerm, StaticTerm


def surface(
    terms: Sequence[GaussianTerm], draws: xr.Dataset, years: np.ndarray
) -> xr.DataArray | int:
    """The sum of the terms in the given years, (..., age, year)."""
    if not terms:
        return 0
    cells, periods = (
        Cells(draws["age"].values, draws["year"].values),
        draws.indexes["year"].get_indexer(years),
    )
    if (periods < 0).any():
        raise KeyError(f"The draws have no year {np.asarray(years)[periods < 0][0]}.")
    parts = [_dynamic(t, draws, cells, periods) for t in terms if isinstance(t, DynamicTerm)]
    if static := [term for term in terms if isinstance(term, StaticTerm)]:
        parts.append(_static(static, draws, cells, periods))
    total = sum(parts[1:], parts[0])
    total = total.transpose("chain", "draw", ..., "age", "year", missing_dims="ignore")
    labels = {dim: draws[dim].values for dim in total.dims if dim in draws.coords}
    scalars = {name: label for name, label in draws.coords.items() if not label.ndim}
    return xr.DataArray(total, scalars | labels | {"year": years})


def _values(term: GaussianTerm, variable: str, draws: xr.Dataset, **places: Any) -> xr.Variable:
    """With any common copy added, which costs far less here than on the surfaces."""
    first, *rest = (
        draws[effect.name(variable)].variable.isel(places)
        for effect in reversed(effects_in([term], draws))
    )
    return sum(rest, first.astype(float))


def _dynamic(
    term: DynamicTerm, draws: xr.Dataset, cells: Cells, periods: np.ndarray
) -> xr.Variable:
    observed = observed_variables(term, cells)
    states = [_values(term, name, draws, year=periods) for name in observed]
    total = np.hstack([*observed.values()]) @ np.concatenate([one.values for one in states], -2)
    return xr.Variable((*states[0].dims[:-2], "age", "year"), total)


def _static(
    terms: Sequence[StaticTerm], draws: xr.Dataset, cells: Cells, periods: np.ndarray
) -> xr.Variable:
    """All in one product, for each population that has a design of its own."""
    values = {term: _values(term, term.name, draws) for term in terms}
    own = {
        term: {dim: one.sizes[dim] for dim in term.labels(cells)} for term, one in values.items()
    }
    varies_by = list(dict.fromkeys(dim for term in terms for dim in term.varies_by))
    # Draws may have been cut down to one population, whose label is then a scalar.
    along = {dim: draws.sizes[dim] for dim in varies_by if dim in draws.dims}
    leading = {
        dim: size
        for term, one in values.items()
        for dim, size in one.sizes.items()
        if dim not in own[term] and dim not in along
    }
    places = list(product(*(np.ravel(draws[dim]).tolist() for dim in varies_by)))
    shape = len(places), -1, prod(leading.values())
    columns = np.hstack(
        [
            one.set_dims({**along, **own[t], **leading}).values.reshape(shape)
            for t, one in values.items()
        ]
    )
    rows = (periods * len(cells.ages) + np.arange(len(cells.ages))[:, None]).ravel()
    total = np.empty((len(places), shape[-1], len(rows)))
    for place, some, out in zip(places, columns, total, strict=True):
        population = dict(zip(varies_by, place, strict=True))
        design = sparse.hstack([design_of(term, cells, population) for term in terms], "csr")
        out[:] = (design[rows] @ some).T
    sizes: dict[Any, int] = {**along, **leading, "age": len(cells.ages), "year": len(periods)}
    return xr.Variable(tuple(sizes), total.reshape(*sizes.values()))
