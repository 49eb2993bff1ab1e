"""Parsing numbers with any decimal mark, thousands separator or mark for a missing value."""

import re
from collections import Counter
from collections.abc import Callable
from numbers import Number

import numpy as np
import pandas as pd

from bayesmort.data.cells import canonical, distinct_cells, normalised, text_of
from bayesmort.io.source import Source
from bayesmort.io.tables.options import MEASURES, Options
from bayesmort.words import counted, listed

# A dash is not among these: many offices write it for zero.
_MISSING = {"", ".", "..", "...", ":", "na", "nan", "n/a", "n.a.", "#n/a", "<na>", "null", "none"}
_MISSING |= {"missing", "suppressed", "not applicable", "not available", "x", "[x]", "[c]", "*"}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other} '\u2019])(\d{{2,3}}\2)*\d{{3}})"
        rf"([{mark}]\d*)?(e[-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NAME = {".": "point", ",": "comma"}


def parse_counts(
    cells: pd.DataFrame, source: Source, options: Options, is_standard: bool = False
) -> pd.DataFrame:
    """Turn columns of cells into floats, with one decimal mark for them all."""
    codes = {}
    distinct = {}
    texts = {}
    for name, column in cells.items():
        codes[name], found = distinct_cells(column)
        distinct[name] = [_number_or_text(cell) for cell in found]
        texts[name] = [cell for cell in distinct[name] if isinstance(cell, str)]

    def first_row(text: str) -> object:
        name = next(name for name in texts if text in texts[name])
        return cells.index[np.argmax(codes[name] == distinct[name].index(text))]

    mark = options.decimal or _decimal_mark(list(texts.values()), source, is_standard, first_row)
    numbers = {}
    marks = Counter[str]()
    absent = _MISSING | options.missing
    for name in distinct:
        values = np.full(len(distinct[name]), np.nan)
        times = np.bincount(codes[name])
        for i, cell in enumerate(distinct[name]):
            if cell in absent or (options.missing and canonical(cell) in options.missing):
                marks[str(cell)] += times[i]
            elif (value := _value(cell, mark)) is not None:
                values[i] = value
            else:
                message = (
                    f"{str(cell)[:60]!r} in the {name} column is not a number with a decimal "
                    f"{_NAME[mark]}. Correct it, or list it in missing= if it marks an "
                    "unknown value."
                )
                if cell == "-" and name in MEASURES:
                    message += f" If it means zero, give labels={{{name!r}: {{'-': 0}}}}."
                raise source.error(cells.index[np.argmax(codes[name] == i)], message)
        numbers[name] = values[codes[name]]
    marks.pop("", None)
    if marks:
        written = listed(map(repr, marks))
        source.note(f"missing, not zero: {counted(marks.total(), 'value')} marked {written}.")
    return pd.DataFrame(numbers, cells.index)


def looks_numeric(cell: object) -> bool:
    value = _number_or_text(cell)
    return any(_value(value, mark) is not None for mark in ".,") and value not in _MISSING


def _number_or_text(cell: object) -> float | str:
    if not isinstance(cell, str):
        is_number = isinstance(cell, Number) and not isinstance(cell, bool | complex)
        if is_number and cell == cell:
            return float(cell)  # type: ignore[arg-type]
        cell = text_of(cell)
    return normalised(cell).strip().lower()


def _value(cell: float | str, mark: str) -> float | None:
    if not isinstance(cell, str):
        return cell
    if mark == "," or not cell.replace(".", "", 1).isdigit():
        if match := _NUMBER[mark].fullmatch(cell):
            cell = (cell.replace(match[2], "") if match[2] else cell).replace(",", ".")
        elif mark == "," or "_" in cell:
            return None
    try:
        return float(cell)
    except ValueError:
        return None


def _decimal_mark(
    columns: list[list[str]], source: Source, is_standard: bool, row_of: Callable[[str], object]
) -> str:
    """Infer the decimal mark, or raise DataError if the numbers allow both."""
    mark = _shown_mark(columns)
    unclear = next((t for column in columns for t in column if _EITHER_WAY.fullmatch(t)), "")
    if unclear and mark is None:
        if "." in unclear and (is_standard or source.separator in ", "):
            mark = "."
            source.warn(
                f"{unclear} is read as a decimal number. If the point marks thousands, give "
                "decimal=','; if not, decimal='.'."
            )
        elif thousands := _grouping_mark(columns):
            mark = "," if thousands == "." else "."
        else:
            raise source.error(
                row_of(unclear),
                f"the {_NAME[unclear[-4]]} in {unclear} may mark decimals or thousands. "
                "Say which the decimal mark is, with decimal='.' or decimal=','.",
            )
    if mark == ",":
        source.note("numbers are read with a decimal comma.")
    if mark and unclear and mark not in unclear:
        source.note(f"the {_NAME[unclear[-4]]} in numbers such as {unclear} marks thousands.")
    return mark or "."


def _shown_mark(columns: list[list[str]]) -> str | None:
    """Return the decimal mark of most of the unambiguous numbers, or None if there are none."""
    votes = Counter[str]()
    for column in columns:
        for text in column[:10_000]:
            fits = [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]
            if len(fits) == 1 and text not in _MISSING:
                votes[fits[0]] += 1
    return max(".,", key=votes.__getitem__) if votes else None


def _grouping_mark(columns: list[list[str]]) -> str | None:
    """Return the thousands separator, if the formatting shows it.

    A column with both 1,060 and 57 has no fixed three decimals, or the second would be 57,000.
    """
    for column in columns:
        padded = next((t for t in column if t.endswith("0") and _EITHER_WAY.fullmatch(t)), None)
        if padded and any(text.isdigit() and 0 < len(text.lstrip("0")) < 4 for text in column):
            return padded[-4]
    return None
