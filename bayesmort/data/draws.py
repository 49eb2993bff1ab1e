"""Working through posterior draws in chunks, so that they are never all in memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayesmort import threads
from bayesmort.data.domain import Domain
from bayesmort.data.limits import check_draws_size
from bayesmort.data.mortality import MortalityData

SAMPLE = ("chain", "draw")
CHUNK_CELLS = 2_000_000
_CACHED_CELLS = 100_000


def generator(seed: Any) -> np.random.Generator:
    """Return the random generator for a user's seed, which may be anything that NumPy takes."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(f"seed must be a whole number of at least 0, not {seed!r}.") from None


def on_grid(values: xr.DataArray, data: MortalityData) -> xr.DataArray:
    """Put the dimensions in the data's order, and add its scalar labels such as the sex."""
    return Domain.of(data).arrange(values)


def in_chunks(
    draws: xr.Dataset,
    cells: int,
    compute: Callable[[xr.Dataset], xr.DataArray],
    random: bool = False,
) -> xr.DataArray:
    """Apply `compute`, which works on `cells` numbers for each draw, to a few draws at a time.

    If `random` is true the chunks run in order on one thread, so that a seed gives one result.
    """
    count = draws.sizes["draw"]
    chunk_cells = CHUNK_CELLS if random else CHUNK_CELLS // 2
    size = max(chunk_cells // (cells * draws.sizes["chain"]), 1)
    first = compute(draws.isel(draw=slice(size)))
    check_draws_size("The result", first.shape[0], count, *first.shape[2:])
    result = np.empty((first.shape[0], count, *first.shape[2:]), first.dtype)
    result[:, :size] = first.values

    def fill(start: int) -> None:
        some = slice(start, start + size)
        result[:, some] = compute(draws.isel(draw=some)).values

    threads.each("Working through the draws", fill, range(size, count, size), 1 if random else None)
    return xr.DataArray(result, {**first.coords, "draw": draws["draw"]}, first.dims)


def year_blocks(years: np.ndarray, cells_per_year: int) -> list[np.ndarray]:
    """Split the years into blocks that each fit in one chunk of memory, or into single years."""
    size = max(CHUNK_CELLS // 2 // cells_per_year, 1)
    return np.split(years, range(size, len(years), size))


def in_blocks(
    years: np.ndarray, draws: xr.Dataset, data: MortalityData, arrays: int = 1
) -> list[np.ndarray]:
    """Split the years into blocks for work that holds `arrays` numbers for each draw and cell."""
    n_draws = draws.sizes["chain"] * draws.sizes["draw"]
    return year_blocks(years, arrays * n_draws * Domain.of(data).cells_per_year)


def in_cache(rows: int, length: int) -> list[slice]:
    """Split rows of this length into slices that are small enough for the processor's cache."""
    size = max(_CACHED_CELLS // length, 1)
    return [slice(start, start + size) for start in range(0, rows, size)]
