"""Whole paths as rows, a few paths at a time."""

from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmort import progress
from bayesmort.actuarial.summary import named_view
from bayesmort.data.limits import check_draws_size
from bayesmort.errors import check_count
from bayesmort.io.files import draft
from bayesmort.io.spreadsheets import kept_as_text
from bayesmort.io.text import FilePath

if TYPE_CHECKING:
    from bayesmort.results.forecast import Forecast

_ROWS_AT_ONCE = 500_000


def frame(future: "Forecast", draws: int | None) -> pd.DataFrame:
    numbers, cells = _numbers(future, draws), _cells(future)
    check_draws_size("Without a path, the scenarios", len(numbers), len(cells), cells.shape[1] + 2)
    return pd.concat(_parts(future, numbers, cells), ignore_index=True)


@progress.step("Writing the scenarios")
def write(future: "Forecast", path: FilePath, draws: int | None) -> None:
    import pyarrow
    from pyarrow import csv, parquet

    with draft(path) as file:
        as_parquet, cells = file.suffix.lower() == ".parquet", _cells(future)
        parts = _parts(
            future, _numbers(future, draws), cells if as_parquet else kept_as_text(cells)
        )
        tables = (pyarrow.Table.from_pandas(part, preserve_index=False) for part in parts)
        first, kind = next(tables), parquet.ParquetWriter if as_parquet else csv.CSVWriter
        compression = "gzip" if file.suffix.lower() == ".gz" else None
        with pyarrow.output_stream(file, compression) as sink, kind(sink, first.schema) as writer:
            for table in chain([first], tables):
                writer.write_table(table)


def _numbers(future: "Forecast", draws: int | None) -> np.ndarray:
    """Of the paths, counted through the chains."""
    if draws is None:
        return np.arange(future._count)
    check_count("draws", draws, 1, future._count)
    return np.arange(draws) * future._count // draws


def _cells(future: "Forecast") -> pd.DataFrame:
    """The labels of one path's rows."""
    grid = future.data.deaths.isel(year=0, drop=True).expand_dims(year=future.years, axis=-1)
    names = [*(name for name in grid.coords if name not in grid.dims), *grid.dims]
    labels = {str(name): grid[name].broadcast_like(grid).values.ravel() for name in names}
    cells = pd.DataFrame(labels).assign(**named_view(future.views))
    return cells.astype({name: "category" for name in cells if cells[name].dtype.kind == "O"})


def _parts(future: "Forecast", numbers: np.ndarray, cells: pd.DataFrame) -> Iterator[pd.DataFrame]:
    size = max(_ROWS_AT_ONCE // len(cells), 1)
    chains, draws = np.divmod(numbers, future.paths.sizes["draw"])
    for one in np.unique(chains):
        own = np.flatnonzero(chains == one)
        for some in np.split(own, range(size, len(own), size)):
            paths = future.paths.isel(chain=[one], draw=draws[some])
            rates = future.model.observation.rate(future._predictor(paths, future.years))
            part = cells.iloc[np.tile(np.arange(len(cells)), len(some))].reset_index(drop=True)
            part.insert(0, "draw", np.repeat(numbers[some], len(cells)))
            after_year = list(part).index("year") + 1
            part.insert(after_year, "rate", rates.transpose("chain", "draw", ...).values.ravel())
            yield part
