"""The cells of a worksheet: numbers and dates with their formats, and text that stays text."""

import datetime
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.limits import LONGEST_SHEET

NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
MOST_ROWS = LONGEST_SHEET - 1  # A sheet holds this many below its heading.

_LONGEST_INTEGER = 10**15  # Excel would round a longer one, such as a member's number.
_FIRST_YEAR = 1900  # Excel has no earlier dates.
_GENERAL = "General"
_WIDTHS = (12, 50)  # The narrowest and the widest column, in characters.
_NOTE_WIDTHS = (30, 110)
_HEADING_COLOUR = "DDE8F0"


def fill_table(sheet: Any, parts: Iterable[pd.DataFrame], formats: Mapping[Any, str]) -> None:
    """Write a heading, and then each part's rows. The first part sets the formats and widths."""
    from openpyxl.utils import get_column_letter

    chosen: list[str] = []
    cells: dict[tuple[int, type], Any] = {}

    def filled(value: Any, column: tuple[int, str]) -> Any:
        # A style is slow to set, and each row is written at once, so a column reuses its cells.
        position, number_format = column
        if (cell := cells.get((position, type(value)))) is None:
            cell = cells[position, type(value)] = _cell(sheet, value, number_format)
        cell.value = value
        if isinstance(value, str):
            cell.data_type = "s"
        return cell

    for part in parts:
        columns = [[_value(cell) for cell in column] for _, column in part.items()]
        if not chosen:
            for i, (name, values) in enumerate(zip(part.columns, columns, strict=True), 1):
                chosen.append(formats.get(name) or _number_format(values))
                sheet.column_dimensions[get_column_letter(i)].width = _width([str(name), *values])
            sheet.freeze_panes = "B2"
            headed = zip(part.columns, columns, strict=True)
            sheet.append([_heading(sheet, _value(name), values) for name, values in headed])
        for row in zip(*columns, strict=True):
            sheet.append([filled(*pair) for pair in zip(row, enumerate(chosen), strict=True)])


def fill_notes(sheet: Any, rows: Iterable[Sequence[Any]]) -> None:
    """Write rows of a heading and a value."""
    from openpyxl.styles import Alignment, Font

    for letter, width in zip("AB", _NOTE_WIDTHS, strict=True):
        sheet.column_dimensions[letter].width = width
    wrapped = Alignment("left", "top", wrap_text=True)
    for row in rows:
        values = [_value(cell) for cell in row]
        cells = [_cell(sheet, one, "#,##0.00" if _is_large(one) else _GENERAL) for one in values]
        for position, cell in enumerate(cells):
            cell.alignment = wrapped
            if not position:
                cell.font = Font(name=cell.font.name, size=cell.font.sz, bold=True)
        sheet.append(cells)


def _is_large(value: Any) -> bool:
    return type(value) is float and abs(value) >= 1000


def _heading(sheet: Any, name: Any, values: Sequence[Any]) -> Any:
    """Return a column's first cell, in bold and on the same side as its values."""
    from openpyxl.styles import Alignment, Font, PatternFill

    cell = _cell(sheet, name, _GENERAL)
    cell.font = Font(name=cell.font.name, size=cell.font.sz, bold=True)
    cell.fill = PatternFill("solid", _HEADING_COLOUR)
    is_text = isinstance(next((value for value in values if value is not None), ""), str)
    cell.alignment = Alignment("left" if is_text else "right")
    return cell


def _value(cell: Any) -> Any:
    """Return a number, date or truth value that Excel holds exactly, or else text, or None."""
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    elif isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, float | Decimal):
        if math.isnan(cell):
            return None
        return float(cell) if math.isfinite(cell) else str(cell)
    if isinstance(cell, int) and abs(cell) < _LONGEST_INTEGER:
        return cell
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return None
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time() and not cell.tzinfo:
        cell = cell.date()
    is_date = isinstance(cell, datetime.date) and not getattr(cell, "tzinfo", None)
    if is_date and cell.year >= _FIRST_YEAR:
        return cell
    return NOT_IN_XML.sub(" ", str(cell)) or None


def _number_format(values: Sequence[Any]) -> str:
    """Return the format for a column's numbers, by the size of the largest."""
    sizes = [abs(value) for value in values if type(value) in (int, float)]
    if all(size % 1 == 0 for size in sizes):
        return "0"  # Years and members' numbers take no thousands separator.
    if max(sizes) >= 100:
        return "#,##0.00"
    return "0.0000" if max(sizes) >= 10 else "0.000000"


def _width(values: Sequence[Any]) -> int:
    """Return a width in which every value shows. Excel shows #### for a number that is too wide."""
    texts = (f"{value:,.2f}" if type(value) is float else str(value) for value in values)
    return int(np.clip(max(map(len, texts)) + 2, *_WIDTHS))


def _cell(sheet: Any, value: Any, number_format: str) -> Any:
    from openpyxl.cell import WriteOnlyCell

    cell = WriteOnlyCell(sheet, value)  # openpyxl gives a date the format yyyy-mm-dd.
    if isinstance(value, str):
        # The type keeps it text on opening, and the prefix when someone edits the cell.
        cell.data_type = "s"
        cell.quotePrefix = True
    elif type(value) in (int, float):
        cell.number_format = number_format
    return cell
