"""A surface's future paths as rows of a table, computed a few paths at a time."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from bayesmort import progress
from bayesmort.actuarial.summary import label_columns, view_attribute
from bayesmort.actuarial.surfaces.single_ages import by_single_ages, exports_single_ages
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.actuarial.surfaces.thinning import evenly_spaced
from bayesmort.data.limits import check_draws_size
from bayesmort.errors import check_count
from bayesmort.io.files import draft
from bayesmort.io.spreadsheets import csv_encoding, kept_as_text, table_format, write_sheet
from bayesmort.io.text import FilePath
from bayesmort.io.worksheets import MOST_ROWS

_ROWS_AT_ONCE = 500_000


def frame(surface: Surface, draws: int | None) -> pd.DataFrame:
    """Return a row for each path and future cell, for all paths or for `draws` of them."""
    surface = _exported(surface)
    numbers = _path_numbers(surface, draws)
    cells = _cell_labels(surface)
    check_draws_size("Without a path, the scenarios", len(numbers), len(cells), cells.shape[1] + 2)
    return pd.concat(_chunks(surface, numbers, cells), ignore_index=True)


@progress.step("Writing the scenarios")
def write(surface: Surface, path: FilePath, draws: int | None) -> None:
    """Write the rows of `frame` as CSV, Parquet or a workbook, without holding them all."""
    kind = table_format(path)
    surface = _exported(surface)
    numbers = _path_numbers(surface, draws)
    cells = _cell_labels(surface)
    if kind == "xlsx":
        _check_fits_a_sheet(len(numbers), len(cells))
        write_sheet(_chunks(surface, numbers, cells), path)
        return
    import pyarrow
    from pyarrow import csv, parquet

    with draft(path) as file:
        chunks = _chunks(surface, numbers, kept_as_text(cells) if kind == "csv" else cells)
        tables = (pyarrow.Table.from_pandas(chunk, preserve_index=False) for chunk in chunks)
        first = next(tables)
        with pyarrow.output_stream(file, "gzip" if file.suffix.lower() == ".gz" else None) as sink:
            if kind == "csv":
                sink.write("".encode(csv_encoding(cells)))  # This is the byte order mark, if any.
            writer_class = csv.CSVWriter if kind == "csv" else parquet.ParquetWriter
            with writer_class(sink, first.schema) as writer:
                for table in chain([first], tables):
                    writer.write_table(table)


def _check_fits_a_sheet(paths: int, rows_per_path: int) -> None:
    most = MOST_ROWS // rows_per_path
    if paths > most:
        fewer = f"Give draws={most} or fewer" if most else "Select fewer populations or years"
        raise ValueError(
            f"The scenarios have {paths * rows_per_path:,} rows, and a sheet in Excel holds "
            f"{MOST_ROWS:,}. {fewer}, or end the name in .parquet or .csv."
        )


def _exported(surface: Surface) -> Surface:
    return by_single_ages(surface) if exports_single_ages(surface) else surface


def _path_numbers(surface: Surface, draws: int | None) -> np.ndarray:
    """Return the numbers of evenly spread paths, counting through one chain after another."""
    if draws is None:
        return np.arange(surface.n_draws)
    check_count("draws", draws, 1, surface.n_draws)
    return evenly_spaced(draws, surface.n_draws)


def _cell_labels(surface: Surface) -> pd.DataFrame:
    """Return the labels of one path's rows."""
    grid = surface.domain.template(age=surface.domain.ages, year=surface.future_years)
    cells = pd.DataFrame(label_columns(grid)).assign(**view_attribute(surface.views))
    return cells.astype({name: "category" for name in cells if cells[name].dtype.kind == "O"})


def _chunks(surface: Surface, numbers: np.ndarray, cells: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield the rows of a few paths of one chain at a time."""
    size = max(_ROWS_AT_ONCE // len(cells), 1)
    chains, draws = np.divmod(numbers, surface.draws.sizes["draw"])
    for chain_number in np.unique(chains):
        in_chain = np.flatnonzero(chains == chain_number)
        for some in np.split(in_chain, range(size, len(in_chain), size)):
            paths = surface.draws.isel(chain=[chain_number], draw=draws[some])
            rates = surface.with_draws(paths).by_year()(surface.future_years)
            rows = cells.iloc[np.tile(np.arange(len(cells)), len(some))].reset_index(drop=True)
            rows.insert(0, "draw", np.repeat(numbers[some], len(cells)))
            after_year = list(rows).index("year") + 1
            rows.insert(after_year, "rate", rates.transpose("chain", "draw", ...).values.ravel())
            yield rows
