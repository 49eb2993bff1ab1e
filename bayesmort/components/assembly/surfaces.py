"""Gaussian terms' share of the predictor, from their draws."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import xarray as xr

from bayesmort.components.assembly.designs import design_of
from bayesmort.components.assembly.effects import Effect, effects_in, observed_variables
from bayesmort.components.terms.gaussian import Cells, DynamicTerm, GaussianTerm, StaticTerm


def surface(
    terms: Sequence[GaussianTerm], draws: xr.Dataset, years: np.ndarray
) -> xr.DataArray | int:
    """The sum of the terms in the given years, (..., age, year)."""
    effects = effects_in(terms, draws)
    if not effects:
        return 0
    cells = Cells(draws["age"].values, draws["year"].values)
    periods = draws.indexes["year"].get_indexer(years)
    if (periods < 0).any():
        raise KeyError(f"The draws have no year {np.asarray(years)[periods < 0][0]}.")
    first, *rest = (
        (_dynamic if isinstance(effect.term, DynamicTerm) else _static)(
            effect, draws, cells, periods
        )
        for effect in effects
    )
    total = sum(rest, first)
    order = [dim for dim in ("chain", "draw") if dim in total.dims]
    total = total.transpose(*order, ..., "age", "year")
    labels = {dim: draws[dim].values for dim in total.dims if dim in draws.coords}
    scalars = {name: label for name, label in draws.coords.items() if not label.ndim}
    return xr.DataArray(total, scalars | labels | {"year": years})


def _dynamic(effect: Effect, draws: xr.Dataset, cells: Cells, periods: np.ndarray) -> xr.Variable:
    assert isinstance(effect.term, DynamicTerm)
    total = sum(
        observation @ draws[effect.name(name)].values[..., periods]
        for name, observation in observed_variables(effect.term, cells).items()
    )
    return xr.Variable((*draws[effect.name()].dims[:-2], "age", "year"), total)


def _static(effect: Effect, draws: xr.Dataset, cells: Cells, periods: np.ndarray) -> xr.Variable:
    term, values = effect.term, draws[effect.name()].variable
    assert isinstance(term, StaticTerm)
    own = term.labels(cells)
    # Draws may have been cut down to one population, whose label is then a scalar.
    along = {dim: draws.sizes[dim] for dim in term.varies_by if dim in draws.dims}
    leading = {
        dim: size for dim, size in values.sizes.items() if dim not in own and dim not in along
    }
    values = values.set_dims({**along, **leading, **{dim: values.sizes[dim] for dim in own}})
    rows = (periods * len(cells.ages) + np.arange(len(cells.ages))[:, None]).ravel()
    places = list(product(*(np.ravel(draws[dim]).tolist() for dim in term.varies_by)))
    flat = values.values.reshape(len(places), np.prod([*leading.values()], dtype=int), -1)
    parts = [
        (design_of(term, cells, dict(zip(term.varies_by, place, strict=True)))[rows] @ some.T).T
        for place, some in zip(places, flat, strict=True)
    ]
    shape = *along.values(), *leading.values(), len(cells.ages), len(periods)
    return xr.Variable((*along, *leading, "age", "year"), np.reshape(parts, shape))
