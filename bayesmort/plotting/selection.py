"""Choosing the result, the populations and the draws that a figure shows."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial.surfaces.thinning import Labelled, thinned
from bayesmort.data.domain import Domain
from bayesmort.data.validity import population_name
from bayesmort.errors import check_choice
from bayesmort.plotting.labels import escape_label
from bayesmort.results.fit import Fit


def require(result: Any, kind: Any, suitable: bool, wanted: str) -> None:
    """Raise a TypeError unless the result is an instance of `kind` and `suitable` is true."""
    if not (isinstance(result, kind) and suitable):
        raise unsuitable(result, wanted)


def unsuitable(result: Any, wanted: str) -> TypeError:
    """Return the error for a result that a plot cannot draw. `wanted` says what it can."""
    description = type(result).__name__
    if model := str(getattr(result, "model", "")).partition("\n")[0]:
        description += f" of {model}"
    return TypeError(f"This plot takes {wanted}, not this {description}.")


def select_populations(values: Labelled, domain: Domain, population: Mapping[str, Any]) -> Labelled:
    """Select the populations with these labels. Values that all populations share are kept."""
    for dim in population:
        check_choice("kind of population", dim, [*domain.populations, *domain.labels])
    domain.sel(**population)  # This raises a clear error for an unknown label.
    return of_population(values, population)


def of_population(values: Labelled, population: Mapping[str, Any]) -> Labelled:
    """Select by those of the population's labels whose dimensions the values have."""
    return values.sel({dim: labels for dim, labels in population.items() if dim in values.dims})


def spanning_ages(domain: Domain) -> list[int]:
    """Return up to four of the domain's ages, spread over their range."""
    return np.unique(np.quantile(domain.ages, [0.25, 0.45, 0.65, 0.85], method="nearest")).tolist()


def with_fewer_draws(fit: Fit, most: int, repeats: int = 1) -> Fit:
    """Return the fit with about `most` of its draws, each repeated `repeats` times in a row."""
    kept = np.repeat(thinned(fit.posterior, most)["draw"].values, repeats)
    idata = fit.idata.copy()
    idata["posterior"] = fit.posterior.sel(draw=kept).assign_coords(draw=np.arange(len(kept)))
    return Fit(fit.model, fit.data, idata)


def positions(values: xr.DataArray, keep: Sequence[str]) -> Iterator[dict[Any, int]]:
    """Yield an indexer for `isel` for each position along the dimensions not in `keep`."""
    dims = [dim for dim in values.dims if dim not in keep]
    for position in product(*(range(values.sizes[dim]) for dim in dims)):
        yield dict(zip(dims, position, strict=True))


def by_population(values: xr.DataArray, keep: Sequence[str]) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield (label, array) for each position along the dimensions not in `keep`."""
    for position in positions(values, keep):
        selected = values.isel(position)
        name = population_name(selected)
        if "age" in position:
            name = ", ".join(filter(None, [name, f"age {int(selected['age'])}"]))
        yield escape_label(name), selected
