"""From an xlsx workbook to cells."""

import io
import re
import zipfile
from dataclasses import replace
from typing import Any

import pandas as pd

from bayesmort.data import limits
from bayesmort.errors import DataError
from bayesmort.io import text
from bayesmort.io.frames.frame import ROWS_ABOVE_HEADER, Frame, Header, header_among, texts
from bayesmort.io.numbers import Percentage
from bayesmort.io.source import Source
from bayesmort.words import listed

_NO_RESULT = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def read(raw: bytes, source: Source, header: Header, sheets: list[str]) -> list[tuple[Frame, int]]:
    """Return the cells from the header on, and the header's score, of each sheet that has any."""
    _check(raw, source)
    frames = []
    for name, rows in _rows_by_sheet(raw, source, sheets).items():
        if not rows:
            continue
        numbers = list(rows)
        cells = list(rows.values())
        score, start = header_among(cells[:ROWS_ABOVE_HEADER], header)
        width = max(map(len, cells))
        limits.of_tables().check(source.name, len(cells), len(cells) * width)
        sheet = replace(source, name=f"{source.name}, sheet {name!r}", unit="row")
        padded = [row + [None] * (width - len(row)) for row in cells[start:]]
        body = pd.DataFrame(padded, pd.Index(numbers[start:]), dtype=object)
        frames.append((Frame(sheet, [], body, list(map(texts, cells[:start])), name), score))
    return frames


def _check(raw: bytes, source: Source) -> None:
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


def _rows_by_sheet(raw: bytes, source: Source, sheets: list[str]) -> dict[str, dict[int, list]]:
    """Return the rows that are not blank, by their numbers, of the chosen sheets or of all."""
    import openpyxl

    with text.parsing(source.name, "workbook"):
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
    if unknown := [name for name in sheets if name not in pages]:
        raise DataError(
            f"{source.name} has no sheet {unknown[0]!r}. Its sheets are {listed(pages, 20)}."
        )
    sheet_rows = {name: dict[int, list]() for name in sheets or pages}
    size = limits.of_tables()
    seen = 0
    for name, rows in sheet_rows.items():
        with text.parsing(source.name, "workbook"):
            pages[name].reset_dimensions()  # Some writers record a wrong extent.
            for number, row in enumerate(pages[name].iter_rows(), 1):
                limits.check_number(source.name, "rows in a sheet", number, limits.LONGEST_SHEET)
                size.check(source.name, number, seen := seen + len(row) + 1)
                if cells := _values(row):
                    rows[number] = cells
    return sheet_rows


def _values(row: tuple[Any, ...]) -> list:
    """Return the values of a row up to its last filled cell. One that holds only spaces is None."""
    values = [cell.value for cell in row]
    for i, value in enumerate(values):
        if isinstance(value, str) and not value.strip():
            values[i] = None
        elif isinstance(value, float | int) and abs(value) <= 1 and "%" in row[i].number_format:
            values[i] = Percentage(value)
    while values and values[-1] is None:
        values.pop()
    return values
