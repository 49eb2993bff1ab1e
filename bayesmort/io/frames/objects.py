"""From tables that name their own columns to cells: pandas and xarray objects, and Parquet."""

import io
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from bayesmort.data import limits
from bayesmort.data.cells import text_of
from bayesmort.errors import DataError
from bayesmort.io import text
from bayesmort.io.frames.frame import Frame, Header, is_filled, texts
from bayesmort.io.roles import STANDARD
from bayesmort.io.source import Source
from bayesmort.words import listed


def from_object(table: Any, source: Source, header: Header, size: limits.Size) -> Frame:
    """Return the cells of a pandas or xarray object, whose index says where each row is."""
    if isinstance(table, xr.DataArray):
        table = table.to_dataset(name=table.name if STANDARD.role_of(table.name) else "value")
    if isinstance(table, xr.Dataset):
        limits.check_grid_size(source.name, table.sizes)
        if unlabelled := set(table.dims) - set(table.indexes):
            raise DataError(f"{source.name} has no labels for {listed(unlabelled)}. Assign them.")
        table = table.to_dataframe().reset_index()
    table = table.to_frame() if isinstance(table, pd.Series) else table
    size.check(source.name, len(table), table.size)
    limits.check_number(source.name, "columns", table.shape[1], limits.MOST_COLUMNS)
    names = [" ".join(texts(name)) if isinstance(name, tuple) else text_of(name) for name in table]
    if header.needs_index(table.index, names):
        names = [*texts(table.index.names), *names]
        table = table.set_axis(range(table.shape[1]), axis=1).reset_index(allow_duplicates=True)
    cells = table.set_axis(range(len(names)), axis=1)
    return Frame(replace(source, unit="row"), names, cells[is_filled(cells)], title=source.name)


def from_parquet(raw: bytes, source: Source, header: Header, size: limits.Size) -> Frame:
    """Return the cells of a Parquet file, with its rows numbered from 1."""
    from pyarrow import parquet

    with text.parsing(source.name, "Parquet file"):
        about = parquet.read_metadata(io.BytesIO(raw))
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        pieces = [group.column(i) for group in groups for i in range(group.num_columns)]
        size.check(source.name, about.num_rows, sum(piece.num_values for piece in pieces))
        unpacked = sum(piece.total_uncompressed_size for piece in pieces)
        limits.check_file_size(source.name, unpacked, size.file)
        file = parquet.ParquetFile(
            io.BytesIO(raw),
            # As dictionaries, labels are held once however many rows repeat them.
            read_dictionary=about.schema.names,
            # In nanoseconds, a date after 2262 would wrap round to an earlier one.
            coerce_int96_timestamp_unit="ms",
        )
        table = file.read(use_threads=False).to_pandas(date_as_object=False)
    frame = from_object(table, source, header, size)
    if isinstance(table.index, pd.RangeIndex):
        return replace(frame, cells=frame.cells.set_axis(frame.cells.index + 1))
    return frame
