"""Working through posterior draws in chunks, so that they are never all in memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayesmort import threads
from bayesmort.data.limits import check_draws_size
from bayesmort.data.mortality import MortalityData

SAMPLE = ("chain", "draw")
CHUNK_CELLS = 2_000_000
_CACHED_CELLS = 100_000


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
