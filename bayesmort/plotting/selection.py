"""Choosing the result, the populations and the draws that a figure shows."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData
from bayesmort.data.validity import population_name
from bayesmort.errors import check_choice
from bayesmort.results.fit import Fit

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def require(result: Any, kind: Any, suitable: bool, wanted: str) -> None:
    """Refuse a result of the wrong kind, or of a model that the plot is not for."""
    if not (isinstance(result, kind) and suitable):
        model = str(getattr(result, "model", "")).partition("\n")[0]
        found = type(result).__name__ + f" of {model}" * bool(model)
        raise TypeError(f"This plot takes {wanted}, not this {found}.")


def chosen(values: Labelled, data: MortalityData, population: Mapping[str, Any]) -> Labelled:
    """The values of the populations with those labels. What all of them share is kept."""
    for dim in population:
        labels = [str(name) for name in data.deaths.coords if name not in ("age", "year")]
        check_choice("kind of population", dim, labels)
    data.sel(**population)  # for its message about an unknown label
    return values.sel({dim: labels for dim, labels in population.items() if dim in values.dims})


def spanning_ages(data: MortalityData) -> list[int]:
    return np.unique(np.quantile(data.ages, [0.25, 0.45, 0.65, 0.85], method="nearest")).tolist()


def thinned(draws: Labelled, most: int = 200) -> Labelled:
    """About so many draws, spread evenly through the chains."""
    step = -(-draws.sizes["chain"] * draws.sizes["draw"] // most)
    return draws.isel(draw=slice(None, None, step))


def with_fewer_draws(fit: Fit, most: int, repeats: int = 1) -> Fit:
    """The fit with about `most` of its draws, each of them so many times in a row."""
    kept = np.repeat(thinned(fit.posterior, most)["draw"].values, repeats)
    idata = fit.idata.copy()
    idata["posterior"] = fit.posterior.sel(draw=kept).assign_coords(draw=np.arange(len(kept)))
    return Fit(fit.model, fit.data, idata)


def positions(values: xr.DataArray, keep: Sequence[str]) -> Iterator[dict[Any, int]]:
    """Each position along the dimensions that are not kept."""
    dims = [dim for dim in values.dims if dim not in keep]
    for position in product(*(range(values.sizes[dim]) for dim in dims)):
        yield dict(zip(dims, position, strict=True))


def by_population(values: xr.DataArray, keep: Sequence[str]) -> Iterator[tuple[str, xr.DataArray]]:
    """Split an array over every dimension that is not kept, and name each part."""
    for position in positions(values, keep):
        part = values.isel(position)
        name = population_name(part)
        if "age" in position:
            name = ", ".join(filter(None, [name, f"age {int(part['age'])}"]))
        yield literal(name), part


def literal(name: str) -> str:
    """A dollar sign would start mathematics, and a leading underscore would hide a label."""
    return " " * name.startswith("_") + name.replace("$", r"\$")
