"""CSV files and workbooks, in which users' names stay text."""

import errno
import io
import os
import re
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, count
from typing import Any

import pandas as pd

from bayesmort import progress
from bayesmort.io import worksheets
from bayesmort.io.files import draft
from bayesmort.io.text import FilePath, as_path
from bayesmort.io.worksheets import NOT_IN_XML

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NOT_IN_A_SHEET_NAME = re.compile(r"[\[\]:*?/\\'\t\n\r]")
# Excel allows 31 units of UTF-16, and a number may have to follow.
_SHEET_NAME_BYTES = 2 * 25
_ABOUT = "About"
_OTHER_WORKBOOKS = (".xls", ".xlsm", ".xlsb", ".ods")


@progress.step("Writing the table")
def write_csv(table: pd.DataFrame, path: FilePath) -> None:
    """Write a table as CSV, or as a workbook or Parquet if the name ends in .xlsx or .parquet."""
    target = as_path(path)
    kind = table_format(target)
    if kind == "xlsx":
        write_sheet([table], target)
        return
    compression: Any = "infer"
    if target.suffix.lower() == ".zip":
        # pandas would name the table in the archive after the temporary file.
        compression = {"method": "zip", "archive_name": target.stem}
    with draft(target) as file:
        if kind == "parquet":
            table.to_parquet(file, index=False)
        else:
            options = {"compression": compression, "encoding": csv_encoding(table)}
            kept_as_text(table).to_csv(file, index=False, float_format="%.7g", **options)


def table_format(path: FilePath) -> str:
    """Return "xlsx", "parquet" or "csv", by the ending of the file's name."""
    _refuse_suffix(path, _OTHER_WORKBOOKS, "End the name in .xlsx, .csv or .parquet.")
    return {".xlsx": "xlsx", ".parquet": "parquet"}.get(as_path(path).suffix.lower(), "csv")


def _refuse_suffix(path: FilePath, suffixes: Iterable[str], fix: str) -> None:
    target = as_path(path)
    if target.suffix.lower() in suffixes:
        raise ValueError(f"Cannot write {target.name} in the {target.suffix} format. {fix}")


def csv_encoding(table: pd.DataFrame) -> str:
    """Return UTF-8, with a byte order mark if Excel needs one to show the table's text.

    Plain ASCII gets no mark, since some other programs would take it for part of the first name.
    """
    columns = (table[name].unique() for name in _text_columns(table))
    is_ascii = all(str(text).isascii() for text in chain(table.columns, *columns))
    return "utf-8" if is_ascii else "utf-8-sig"


def _text_columns(table: pd.DataFrame) -> list:
    return [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]


def kept_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = table.assign(**{str(name): table[name].map(as_text) for name in _text_columns(table)})
    return safe.rename(columns=as_text)


def provenance(view: Mapping[str, str], notes: Iterable[str]) -> list[tuple[str, str]]:
    """Return the (heading, text) rows that give an export's views and the notes on its data."""
    return [*(("Under the view", words) for words in view.values()), *(("Note", n) for n in notes)]


@progress.step("Writing the workbook")
def write_workbook(
    tables: Sequence[tuple[str, pd.DataFrame]],
    about: Sequence[tuple[str, Any]],
    path: FilePath,
    subject: str | None = "Population",
    formats: Mapping[Any, str] | None = None,
    sheet_formats: Mapping[str, Mapping[Any, str]] | None = None,
) -> None:
    """Write a sheet for each named table, and a last sheet with the rows of `about`.

    Numbers and dates are written as such, in a format that suits their column.

    Args:
        subject: Unless None, the last sheet also lists each sheet's full name under this heading.
        formats: Excel's number formats for the columns with these names, such as "0.0%".
        sheet_formats: The same for single tables, by their names, in place of `formats`.
    """
    taken = {_ABOUT.lower(), "history"}  # Excel keeps History for itself.
    names: list[tuple] = [(), ("Sheet", subject)]
    with _workbook(path) as book:
        for name, table in tables:
            sheet = book.create_sheet(_sheet_name(name, taken))
            labels = [label or "" for label in table.index.names]
            rows = table.reset_index(names=labels, allow_duplicates=True)
            worksheets.fill_table(sheet, [rows], (sheet_formats or {}).get(name, formats or {}))
            names.append((sheet.title, name))
        worksheets.fill_notes(book.create_sheet(_ABOUT), [*about, *names] if subject else about)


def write_sheet(parts: Iterable[pd.DataFrame], path: FilePath) -> None:
    """Write a workbook of one table, given in parts so that it need not be in memory at once."""
    with _workbook(path) as book:
        worksheets.fill_table(book.create_sheet("Table"), parts, {})


@contextmanager
def _workbook(path: FilePath) -> Iterator[Any]:
    """Yield an empty workbook, and then save it. Raise OSError if the temporary folder is full.

    openpyxl writes each sheet to a temporary file, through lxml if that is installed. Without room,
    lxml raises an error of its own type, or near the sheet's end cuts the sheet short in silence.
    """
    from openpyxl import Workbook

    _refuse_suffix(path, (*_OTHER_WORKBOOKS, ".csv", ".parquet"), "End a workbook's name in .xlsx.")
    book = Workbook(write_only=True)
    # A zip file on a full disk would stay open, and fail again when it is garbage collected.
    content = io.BytesIO()
    with draft(path) as file:
        try:
            yield book
            book.save(content)
        except Exception as error:
            if type(error).__name__ != "SerialisationError" or not str(error).startswith("IO_"):
                raise
            number = getattr(errno, str(error).removeprefix("IO_"), errno.EIO)
            raise OSError(number, os.strerror(number)) from error
        finally:
            # After a failure, an open sheet would print an error when it is garbage collected.
            for sheet in book.worksheets:
                with suppress(Exception):
                    sheet.close()
        with zipfile.ZipFile(content) as archive:
            sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/sheet"))
            if not all(archive.read(name).rstrip().endswith(b"</worksheet>") for name in sheets):
                raise OSError(errno.ENOSPC, f"No room for a sheet in {tempfile.gettempdir()}")
        file.write_bytes(content.getvalue())


def _sheet_name(name: str, taken: set[str]) -> str:
    """Return the closest unused name that Excel allows, and add it to `taken`."""
    legal = _NOT_IN_A_SHEET_NAME.sub("_", NOT_IN_XML.sub("_", name))
    short = legal.encode("utf-16-le")[:_SHEET_NAME_BYTES].decode("utf-16-le", "ignore").strip()
    base = short or "q"
    names = (base if number == 1 else f"{base} {number}" for number in count(1))
    free = next(one for one in names if one.lower() not in taken)
    taken.add(free.lower())
    return free
