"""CSV files and workbooks, in which users' names stay text."""

import errno
import io
import os
import re
import tempfile
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import Any

import pandas as pd

from bayesmort import progress
from bayesmort.io.files import draft
from bayesmort.io.text import FilePath, as_path

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NOT_IN_A_SHEET_NAME = re.compile(r"[\[\]:*?/\\'\t\n\r]")
# Excel allows 31 units of UTF-16, and a number may have to follow.
_SHEET_NAME_BYTES = 2 * 25
_ABOUT = "About"


@progress.step("Writing the table")
def write_csv(table: pd.DataFrame, path: FilePath) -> None:
    target = as_path(path)
    compression: Any = "infer"
    if target.suffix.lower() == ".zip":
        # pandas would name the table in the archive after the temporary file.
        compression = {"method": "zip", "archive_name": target.stem}
    with draft(target) as file:
        kept_as_text(table).to_csv(file, index=False, float_format="%.7g", compression=compression)


def kept_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    text = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    safe = table.assign(**{str(name): table[name].map(as_text) for name in text})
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
) -> None:
    """Write a sheet for each named table, and a last sheet with the rows of `about`.

    Unless `subject` is None, the last sheet also lists each sheet's full name under that heading.
    """
    from openpyxl import Workbook

    book = Workbook()
    taken = {_ABOUT.lower(), "history"}  # Excel keeps History for itself.
    book.remove(book.active)
    names: list[tuple] = [(), ("Sheet", subject)]
    for name, table in tables:
        sheet = book.create_sheet(_sheet_name(name, taken))
        _fill(sheet, [[table.index.name, *table.columns], *table.itertuples()])
        sheet.freeze_panes = "B2"
        names.append((sheet.title, name))
    _fill(book.create_sheet(_ABOUT), [*about, *names] if subject else about)
    book[_ABOUT].column_dimensions["A"].width = 30
    with draft(path) as file:
        file.write_bytes(_as_bytes(book))


def _as_bytes(book: Any) -> bytes:
    """Return a workbook's file content, or raise OSError if the temporary folder is full.

    openpyxl writes each sheet to a temporary file, through lxml if that is installed. Without room,
    lxml raises an error of its own type, or near the sheet's end cuts the sheet short in silence.
    """
    # A zip file on a full disk would stay open, and fail again when it is garbage collected.
    content = io.BytesIO()
    try:
        book.save(content)
    except Exception as error:
        if type(error).__name__ != "SerialisationError" or not str(error).startswith("IO_"):
            raise
        number = getattr(errno, str(error).removeprefix("IO_"), errno.EIO)
        raise OSError(number, os.strerror(number)) from error
    with zipfile.ZipFile(content) as archive:
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/sheet"))
        if not all(archive.read(name).rstrip().endswith(b"</worksheet>") for name in sheets):
            raise OSError(errno.ENOSPC, f"No room for a sheet in {tempfile.gettempdir()}")
    return content.getvalue()


def _fill(sheet: Any, rows: Iterable[Sequence[Any]]) -> None:
    for i, row in enumerate(rows, 1):
        for j, value in enumerate(row, 1):
            if isinstance(value, str):
                cell = sheet.cell(i, j, NOT_IN_XML.sub(" ", value))
                # The type keeps it text on opening, and the prefix when someone edits the cell.
                cell.data_type = "s"
                cell.quotePrefix = True
            else:
                sheet.cell(i, j, value)


def _sheet_name(name: str, taken: set[str]) -> str:
    """Return the closest unused name that Excel allows, and add it to `taken`."""
    legal = _NOT_IN_A_SHEET_NAME.sub("_", NOT_IN_XML.sub("_", name))
    short = legal.encode("utf-16-le")[:_SHEET_NAME_BYTES].decode("utf-16-le", "ignore").strip()
    base = short or "q"
    names = (base if number == 1 else f"{base} {number}" for number in count(1))
    free = next(one for one in names if one.lower() not in taken)
    taken.add(free.lower())
    return free
