"""From any kind of file or frame to blocks of cells."""

import io
import re
import zipfile
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from bayesmort.data import limits
from bayesmort.data.cells import text_of
from bayesmort.errors import DataError
from bayesmort.io import text
from bayesmort.io.readers import rbinary, rtables
from bayesmort.io.readers.delimited import from_text
from bayesmort.io.source import Source
from bayesmort.io.tables.blocks import ROWS_ABOVE_HEADER, Row, TableBlock, to_blocks
from bayesmort.io.tables.headers import find_header, heading, role_of
from bayesmort.io.tables.options import KEYS, Options
from bayesmort.words import listed

_NO_RESULT = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def from_bytes(
    raw: bytes, source: Source, options: Options, sheets: list
) -> list[list[TableBlock]]:
    """Return the blocks in each sheet of a file, whose format is recognised by its first bytes."""
    raw, is_workbook = opened(raw, source)
    if is_workbook:
        return _from_workbook(raw, source, options, sheets)
    if raw.startswith(rbinary.SIGNATURES):
        return [[_from_r(one, source, options)] for one in rtables.read(raw, source.name, sheets)]
    if raw.startswith(b"PAR1"):
        return [[from_frame(_parquet(raw, source.name), source, options)]]
    return [from_text(raw, source, options)]


def opened(raw: bytes, source: Source, limit: int | None = None) -> tuple[bytes, bool]:
    """Return the file's content, unzipped if it is a single file, and whether it is a workbook."""
    if raw.startswith(text.ZIP):
        members = text.zip_members(raw, source.name)
        if "xl/workbook.xml" in members:
            _check_workbook(raw, source)
            return raw, True
        if len(members) != 1:
            raise DataError(
                f"{source.name} holds {listed(members) or 'nothing'}, not one table or an xlsx "
                "workbook. Unpack it; or, if it is a country's HMD files, use read_hmd."
            )
        raw = text.read_member(raw, source.name, next(iter(members)), limit)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{source.name} is an old or locked workbook. Save it as xlsx or CSV.")
    return raw, False


def from_frame(frame: Any, source: Source, options: Options) -> TableBlock:
    if isinstance(frame, xr.DataArray):
        frame = frame.to_dataset(name=frame.name if role_of(frame.name, options) else "value")
    if isinstance(frame, xr.Dataset):
        limits.check_grid_size(source.name, frame.sizes)
        if unlabelled := set(frame.dims) - set(frame.indexes):
            raise DataError(f"{source.name} has no labels for {listed(unlabelled)}. Assign them.")
        frame = frame.to_dataframe().reset_index()
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    limits.check_table_size(source.name, frame.size)
    limits.check_number(source.name, "columns", frame.shape[1], limits.MOST_COLUMNS)
    names = [" ".join(map(text_of, n)) if isinstance(n, tuple) else text_of(n) for n in frame]
    if _index_has_labels(frame.index, names, options):
        names = [*map(text_of, frame.index.names), *names]
        frame = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(allow_duplicates=True)
    cells = frame.set_axis(range(len(names)), axis=1)
    return TableBlock(replace(source, unit="row"), names, cells, title=source.name)


def _from_r(table: rtables.RTable, file: Source, options: Options) -> TableBlock:
    source = (
        file
        if table.name == file.name
        else replace(file, name=f"{file.name}, object {table.name!r}")
    )
    titles = [file.name, *table.path[:-1], *table.remarks]
    block = from_frame(table.frame, source, options)
    return replace(block, title=table.name, above=[[title] for title in (*titles, table.path[-1])])


def _index_has_labels(index: pd.Index, names: list[str], options: Options) -> bool:
    """Whether a frame's index holds ages, years or other labels, and not just row numbers."""
    headings = [heading(name, options) for name in names]
    roles = {one.role for one in headings}
    keys = {role_of(name, options) for name in index.names} & set(KEYS) - roles
    is_wide = not roles & {None, "age", "year"} and any(one.year or one.age for one in headings)
    return is_wide or bool(keys & {"age", "year"}) or (bool(keys) and index.nunique() > 1)


def _parquet(raw: bytes, name: str) -> pd.DataFrame:
    from pyarrow import parquet

    with text.parsing(name, "Parquet file"):
        about = parquet.read_metadata(io.BytesIO(raw))
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        pieces = [group.column(i) for group in groups for i in range(group.num_columns)]
        limits.check_table_size(name, sum(piece.num_values for piece in pieces))
        limits.check_file_size(name, sum(piece.total_uncompressed_size for piece in pieces))
        # As dictionaries, labels are held once however many rows repeat them.
        file = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=about.schema.names)
        return file.read(use_threads=False).to_pandas()


def _check_workbook(raw: bytes, source: Source) -> None:
    """Refuse a workbook that unpacks past the limit, and warn of formulas with no saved result."""
    lacks_results = False
    with text.parsing(source.name, "workbook"), zipfile.ZipFile(io.BytesIO(raw)) as book:
        limits.check_file_size(source.name, sum(member.file_size for member in book.infolist()))
        for member in book.infolist():
            with book.open(member) as stream:
                # Reading only the stated size keeps to the limit even if that size is false.
                content = stream.read(member.file_size)
            lacks_results |= "/worksheets/" in member.filename and bool(_NO_RESULT.search(content))
    if lacks_results:
        source.warn(
            "some formulas have no saved result, and read as empty cells. Open the workbook in a "
            "spreadsheet program and save it."
        )


def rows_by_sheet(raw: bytes, source: Source, sheets: list) -> dict[str, list[Row]]:
    """Return the non-empty rows, with their numbers, of the chosen sheets or else of all sheets."""
    import openpyxl

    with text.parsing(source.name, "workbook"):
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
    if unknown := [name for name in sheets if name not in pages]:
        raise DataError(
            f"{source.name} has no sheet {unknown[0]!r}. Its sheets are {listed(pages, 20)}."
        )
    sheet_rows = {name: list[Row]() for name in sheets or pages}
    size = 0
    for name, rows in sheet_rows.items():
        with text.parsing(source.name, "workbook"):
            pages[name].reset_dimensions()  # some writers record a wrong extent
            for number, cells in enumerate(pages[name].iter_rows(values_only=True), 1):
                limits.check_number(source.name, "rows in a sheet", number, limits.LONGEST_SHEET)
                limits.check_table_size(source.name, size := size + len(cells) + 1)
                if any(map(text_of, cells)):
                    rows.append((number, cells))
    return sheet_rows


def _from_workbook(
    raw: bytes, source: Source, options: Options, sheets: list
) -> list[list[TableBlock]]:
    pages = rows_by_sheet(raw, source, sheets)
    blocks = []
    for name, rows in pages.items():
        score, start = find_header((cells for _, cells in rows[:ROWS_ABOVE_HEADER]), options)
        if rows and (score or sheets or len(pages) == 1):
            sheet = replace(source, name=f"{source.name}, sheet {name!r}", unit="row")
            blocks.append(to_blocks(rows, start, sheet, options, name))
    if not blocks:
        raise DataError(
            f"No sheet of {source.name} has a table by age and year. Choose one of "
            f"{listed(pages, 20)} with sheet=, and name its columns with columns=."
        )
    return blocks
