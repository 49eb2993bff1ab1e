"""From an xlsx workbook to cells."""

import io
import re
import zipfile
from collections.abc import Iterator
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

# A cell of the type "str" has a result, although it may be the empty text.
_NO_RESULT = re.compile(
    rb'<c (?![^<>]*t="str")[^<>]*?\br="[A-Z]+(\d{1,7})"[^<>]*>'
    rb"<f[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>"
)
_MERGED = re.compile(rb'<mergeCell ref="[A-Z]+(\d{1,7}):[A-Z]+(\d{1,7})"')
_RECALCULATE = "Open the workbook in a spreadsheet program and save it."


def read(raw: bytes, source: Source, header: Header, sheets: list[str]) -> list[tuple[Frame, int]]:
    """Return the cells from the header on, and the header's score, of each sheet that has any."""
    frames = []
    for name, rows, xml in _sheets(raw, source, sheets):
        false_blanks = _false_blanks(xml, source)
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
        above = list(map(texts, cells[:start]))
        frames.append((Frame(sheet, [], body, above, name, false_blanks=false_blanks), score))
    return frames


def _check_size(raw: bytes, source: Source) -> None:
    """Refuse a workbook that unpacks past the limit."""
    with text.parsing(source.name, "workbook"), zipfile.ZipFile(io.BytesIO(raw)) as book:
        limits.check_file_size(source.name, sum(member.file_size for member in book.infolist()))
        for member in book.infolist():
            with book.open(member) as stream:
                stream.read(member.file_size)  # Its checksum fails if the stated size is false.


def _false_blanks(xml: bytes, source: Source) -> dict[int, str]:
    """Return the rows in which a cell reads as empty but is not, each with the cause and fix."""
    formulas = [int(row) for row in _NO_RESULT.findall(xml)]
    if formulas:
        source.warn(f"some formulas have no saved result, and read as empty cells. {_RECALCULATE}")
    merged = [int(top) + 1 for top, bottom in _MERGED.findall(xml) if top != bottom]
    return dict.fromkeys(
        merged, "a cell is merged with the one above it. Unmerge them, and fill in each row."
    ) | dict.fromkeys(formulas, f"a formula has no saved result. {_RECALCULATE}")


def _sheets(
    raw: bytes, source: Source, sheets: list[str]
) -> Iterator[tuple[str, dict[int, list], bytes]]:
    """Yield the name, the filled rows by number and the XML of the chosen sheets, or of all."""
    from openpyxl.reader.excel import ExcelReader

    _check_size(raw, source)
    with text.parsing(source.name, "workbook"):
        book = ExcelReader(io.BytesIO(raw), read_only=True, data_only=True)
        book.read()
        pages: dict[str, Any] = {page.title: page for page in book.wb.worksheets}
        paths = {sheet.name: part.target for sheet, part in book.parser.find_sheets()}
    if unknown := [name for name in sheets if name not in pages]:
        raise DataError(
            f"{source.name} has no sheet {unknown[0]!r}. Its sheets are {listed(pages, 20)}."
        )
    size = limits.of_tables()
    seen = 0
    for name in dict.fromkeys(sheets or pages):
        rows = {}
        with text.parsing(source.name, "workbook"):
            pages[name].reset_dimensions()  # Some writers record a wrong extent.
            for number, row in enumerate(pages[name].iter_rows(), 1):
                limits.check_number(source.name, "rows in a sheet", number, limits.LONGEST_SHEET)
                size.check(source.name, number, seen := seen + len(row) + 1)
                if cells := _values(row):
                    rows[number] = cells
            with book.archive.open(paths[name]) as stream:
                xml = stream.read(book.archive.getinfo(paths[name]).file_size)
        yield name, rows, xml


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
