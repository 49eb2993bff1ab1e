"""What results need from a model, and working through draws without holding them all."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import xarray as xr

from bayesmort import threads
from bayesmort.components.likelihoods import Likelihood
from bayesmort.components.terms.aftermath import Aftermath
from bayesmort.components.terms.base import ForecastRequest
from bayesmort.data.limits import check_draws_size
from bayesmort.data.mortality import MortalityData
from bayesmort.data.validity import population_name
from bayesmort.deferred import pm

SAMPLE = ("chain", "draw")
CHUNK_CELLS = 2_000_000
_CACHED_CELLS = 100_000
# The predictor of some draws, in the years that it is given.
Surface = Callable[[np.ndarray], xr.DataArray]


class Forecaster(Protocol):
    """Draws lead with (chain, draw), and then the population dimensions if they have any."""

    @property
    def observation(self) -> Likelihood: ...

    @property
    def aftermath(self) -> Aftermath | None: ...

    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray: ...

    def surface(self, draws: xr.Dataset) -> Surface: ...

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset: ...

    def with_aftermath(self, paths: xr.Dataset, request: ForecastRequest) -> xr.Dataset: ...

    def with_covariates(self, covariates: Mapping[str, Any]) -> "Forecaster": ...

    def left_out(self, draws: xr.Dataset, data: MortalityData) -> tuple[np.ndarray, ...] | None: ...

    def model_of_deaths(self, data: MortalityData) -> "pm.Model | None": ...


def submodel_name(data: MortalityData) -> str:
    """What a population's variables are prefixed with in PyMC. A slash would name a group."""
    return population_name(data.deaths).replace("/", "-")


def generator(seed: Any) -> np.random.Generator:
    """From a user's seed: anything that NumPy takes for one."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(f"seed must be a whole number of at least 0, not {seed!r}.") from None


def on_grid(values: xr.DataArray, data: MortalityData) -> xr.DataArray:
    """Put the dimensions in the data's order, and add its scalar labels such as the sex."""
    template = data.deaths
    labels = {name: c for name, c in template.coords.items() if name not in template.dims}
    return values.transpose(..., *template.dims).assign_coords(labels)


def in_chunks(
    draws: xr.Dataset,
    cells: int,
    compute: Callable[[xr.Dataset], xr.DataArray],
    random: bool = False,
) -> xr.DataArray:
    """Apply `compute`, which works on `cells` numbers for each draw, to a few draws at a time.

    If it draws `random` numbers the chunks take turns, so that a seed gives one result.
    """
    count, room = draws.sizes["draw"], CHUNK_CELLS if random else CHUNK_CELLS // 2
    size = max(room // (cells * draws.sizes["chain"]), 1)
    first = compute(draws.isel(draw=slice(size)))
    check_draws_size("The result", first.shape[0], count, *first.shape[2:])
    whole = np.empty((first.shape[0], count, *first.shape[2:]), first.dtype)
    whole[:, :size] = first.values

    def fill(start: int) -> None:
        some = slice(start, start + size)
        whole[:, some] = compute(draws.isel(draw=some)).values

    threads.each("Working through the draws", fill, range(size, count, size), 1 if random else None)
    return xr.DataArray(whole, {**first.coords, "draw": draws["draw"]}, first.dims)


def in_blocks(
    years: np.ndarray, draws: xr.Dataset, data: MortalityData, arrays: int = 1
) -> list[np.ndarray]:
    """The years, cut so that so many arrays of all a block's draws fit in a chunk, if they can."""
    in_a_year = draws.sizes["chain"] * draws.sizes["draw"] * data.deaths.size // len(data.years)
    size = max(CHUNK_CELLS // 2 // (arrays * in_a_year), 1)
    return np.split(years, range(size, len(years), size))


def in_cache(rows: int, length: int) -> list[slice]:
    """A few rows at a time, so that the steps of a formula stay in the processor's cache."""
    size = max(_CACHED_CELLS // length, 1)
    return [slice(start, start + size) for start in range(0, rows, size)]


def with_likelihood(
    function: Callable[..., Any], likelihood: Likelihood, draws: xr.Dataset, *arrays: xr.DataArray
) -> xr.DataArray:
    """Call one of a likelihood's methods on labelled arrays, followed by its own parameters."""
    arrays = (*arrays, *(draws[name] for name in likelihood.parameters))
    return xr.apply_ufunc(function, *arrays, keep_attrs=False).transpose(
        *(dim for dim in SAMPLE if dim in draws.dims), ...
    )


def draw_deaths(
    likelihood: Likelihood,
    rng: np.random.Generator,
    draws: xr.Dataset,
    predictor: xr.DataArray,
    exposure: xr.DataArray,
) -> xr.DataArray:
    """Predictive deaths; NaN where the exposure is."""

    def draw(*arguments: np.ndarray) -> np.ndarray:
        return likelihood.draw(rng, *np.broadcast_arrays(*arguments))

    deaths = with_likelihood(draw, likelihood, draws, predictor, exposure.fillna(0))
    return deaths.where(exposure.notnull())
