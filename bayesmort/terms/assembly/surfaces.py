"""The Gaussian terms' contribution to the predictor, computed from their draws."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmort.terms.assembly.designs import design_of
from bayesmort.terms.assembly.effects import EXTENDED, effects_in, observed_variables
from bayesmort.terms.gaussian import Cells, DynamicTerm, GaussianTerm, StaticTerm


class TermSum:
    """A function from years to the sum of the terms in those years, (..., age, year).

    In memory the result is (year, age, ...), so that each cell's draws are contiguous.
    """

    def __init__(self, terms: Sequence[GaussianTerm], draws: xr.Dataset) -> None:
        self._years = draws.indexes["year"]
        cells = Cells(draws["age"].values, self._years.values)
        self._cells = cells
        static = {t: _copies(t, t.name, draws) for t in terms if isinstance(t, StaticTerm)}
        observed = [
            (matrix, _copies(term, name, draws))
            for term in terms
            if isinstance(term, DynamicTerm)
            for name, matrix in observed_variables(term, cells).items()
        ]
        self._observation = np.hstack([np.empty((len(cells.ages), 0)), *(m for m, _ in observed)])
        self._states = [copies for _, copies in observed]
        varies_by = list(dict.fromkeys(dim for term in static for dim in term.varies_by))
        leading = [dim for copies in self._states for dim in copies[0].dims[:-2]]
        for term, (first, *_) in static.items():
            value_sizes = _value_sizes(term, cells, first)
            leading += [dim for dim in first.dims if dim not in value_sizes]
        # Draws may have been cut down to one population, whose label is then a scalar.
        design_sizes = {dim: draws.sizes[dim] for dim in varies_by if dim in draws.dims}
        draw_sizes = {dim: draws.sizes[dim] for dim in leading if dim not in design_sizes}
        self._sizes: dict[Any, int] = design_sizes | draw_sizes
        self._labels = {
            name: label.variable
            for name, label in draws.coords.items()
            if not label.ndim or name in (*self._sizes, "age")
        }
        # A design is needed for each combination of labels on which any term's design depends.
        populations = [
            dict(zip(varies_by, labels, strict=True))
            for labels in product(*(np.ravel(draws[dim]).tolist() for dim in varies_by))
        ]
        self._designs = [
            sparse.hstack([design_of(term, cells, population) for term in static], "csr")
            for population in (populations if static else ())
        ]
        # Stack the terms' values as (population, value, draw), so that each design is one product.
        values = [np.empty((len(populations), 0, prod(draw_sizes.values())))]
        for term, (first, *common) in static.items():
            ordered = sum(common, first).set_dims(
                design_sizes | _value_sizes(term, cells, first) | draw_sizes
            )
            values.append(ordered.values.reshape(len(populations), -1, prod(draw_sizes.values())))
        self._values = np.ascontiguousarray(np.hstack(values))

    def __call__(self, years: np.ndarray) -> xr.DataArray:
        periods = self._years.get_indexer(years)
        ages = len(self._cells.ages)
        if (periods < 0).any():
            raise KeyError(f"The draws have no year {np.asarray(years)[periods < 0][0]}.")
        total = self._dynamic(periods).reshape(len(periods) * ages, len(self._values), -1)
        rows = (periods[:, None] * ages + np.arange(ages)).ravel()
        for i, design in enumerate(self._designs):
            total[:, i] += design[rows] @ self._values[i]
        shape = len(periods), ages, *self._sizes.values()
        dims = "year", "age", *self._sizes
        labelled = xr.DataArray(total.reshape(shape), self._labels | {"year": years}, dims)
        return labelled.transpose("chain", "draw", ..., "age", "year", missing_dims="ignore")

    def _dynamic(self, periods: np.ndarray) -> np.ndarray:
        """Return the sum of the dynamic terms, as (period, age, draw).

        A common copy is added to the states, where there are fewer elements than cells.
        """
        shape = len(periods), self._observation.shape[1], *self._sizes.values()
        states = np.zeros(shape)
        start = 0
        for copies in self._states:
            element = copies[0].dims[-2]
            size = copies[0].shape[-2]
            for copy in copies:
                ordered = copy.set_dims(("year", element, *self._sizes)).values
                states[:, start : start + size] += ordered[periods]
            start += size
        return self._observation @ states.reshape(*shape[:2], prod(shape[2:]))


def _value_sizes(term: StaticTerm, cells: Cells, variable: xr.Variable) -> dict[Any, int]:
    """Return the size of each dimension along which a static term's values lie."""
    dims = [dim if dim in variable.dims else EXTENDED + dim for dim in term.labels(cells)]
    return {dim: variable.sizes[dim] for dim in dims}


def _copies(term: GaussianTerm, variable: str, draws: xr.Dataset) -> list[xr.Variable]:
    """Return the draws of a variable: first the population-specific, then any common copy."""
    return [
        draws.variables[effect.name(variable)] for effect in reversed(effects_in([term], draws))
    ]
