"""The members' rows for a workbook, in which numbers and dates are no longer text."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.cells import distinct_cells
from bayesmort.errors import DataError
from bayesmort.io.lives import times
from bayesmort.io.numbers import looks_numeric, parse_numbers
from bayesmort.valuation.members.file import BIRTHS, FRACTIONS, RANGES, MemberFile

MONEY = "#,##0.00"
# As numbers, codes such as 007, +44 20, 12E3 and one of 16 digits would lose part of themselves.
_CODE = re.compile(r"^(0\d|\+)|\de[-+]?\d|\d{16}", re.IGNORECASE)


def typed(file: MemberFile) -> pd.DataFrame:
    """Return the file's rows, indexed by their lines, with the text that is a value as one."""
    roles = {column.name: role for role, column in file.columns.items()}
    is_text_file = file.source.unit == "line"
    columns = {}
    for i, (name, column) in enumerate(file.table.items()):
        role = roles.get(name)
        values: Any = None
        if role in RANGES:
            values = file.numbers[role] / (1 if role in FRACTIONS else _unit(file, name))
            if np.any(in_words := file.in_words.get(role, False)):
                values = np.where(in_words, column.to_numpy(object), values)
        elif role in BIRTHS:
            values = _dates(column, file.order_of_dates)
        if values is None and is_text_file:
            values = _numbers(column, file, role)
            values = _dates(column, file.options["dates"]) if values is None else values
        columns[i] = column.to_numpy(object) if values is None else values
    lines = pd.Index(list(file.table.index), name="line", tupleize_cols=False)
    return pd.DataFrame(columns, lines).set_axis(file.table.columns, axis=1)


def formats(file: MemberFile) -> dict[Any, str]:
    """Return Excel's formats for the columns of money and of fractions, by their names."""
    by_role = {"amount": MONEY, "spouse_amount": MONEY} | dict.fromkeys(FRACTIONS, "0.00%")
    return {file.columns[role].name: one for role, one in by_role.items() if role in file.columns}


def _unit(file: MemberFile, name: Any) -> float:
    """Return what a 1 stands for under this name, such as 1000 under "(£000)"."""
    return _parsed(pd.Series([1], name=name), file)[0]


def _parsed(column: pd.Series, file: MemberFile) -> np.ndarray:
    source = replace(file.source, notes=[])
    return parse_numbers({"": column}, source, file.options["decimal"], advice=None)[""]


def _numbers(column: pd.Series, file: MemberFile, role: str | None) -> np.ndarray | None:
    """Return a column of text as numbers, or None unless each of its cells surely is one."""
    cells = distinct_cells(column.dropna())[1]
    is_number = str.isdecimal if role == "id" else looks_numeric
    if all(is_number(cell) and not _CODE.search(cell) for cell in cells):
        with suppress(DataError):  # It may mix currencies, or leave its decimal mark open.
            numbers = _parsed(column.rename(""), file)
            return numbers if np.isfinite(numbers).sum() == column.count() else None
    return None


def _dates(column: pd.Series, order: str | None) -> np.ndarray | None:
    """Return a column as dates, or None unless each of its cells surely is one."""
    if not times.Times.of(column.dropna().iloc[:1]).are_dates:
        return None
    cells = times.Times.of(column)
    days = cells.days_in(order or times.shown_order([cells]))
    if (np.isnan(days) & ~cells.empty).any():
        return None
    return days.astype("datetime64[D]").astype(object)
