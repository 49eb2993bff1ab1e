"""Numbers with any decimal mark, thousands separator, currency or percent sign."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmort.data.cells import EMPTY_MARKS, canonical, distinct_cells, normalised, text_of
from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.words import counted, listed

# A dash is not among these: many offices write it for zero.
_MISSING = EMPTY_MARKS | {"..", "...", ":", "#n/a", "x", "[x]", "[c]", "*", "missing", "suppressed"}
_MISSING |= {"not applicable", "not available"}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other} '\u2019])(\d{{2,3}}\2)*\d{{3}})"
        rf"([{mark}]\d*)?(e[-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NAME = {".": "point", ",": "comma"}
_CURRENCY = r"[a-z]{0,2}\$|[£€¥₹]|gbp|eur|usd|cad|aud|nzd|chf|[sn][eo]k|dkk|kr\.?|zł"
_WITH_SIGN = re.compile(rf"([-+]?)(?:({_CURRENCY}) ?(.*\d)|(.*\d) ?({_CURRENCY}|[%‰]))")
_PER = {"%": 100, "‰": 1000}
_UNITS_IN_NAMES = {
    "%": r"%|\bper ?cent",
    "‰": r"‰|\bper (mille|thousand|1[, ]?000\b(?!,\d))|\b1,?000\W*q",
    "thousands": r"([£$€] ?['\u2019]?|['\u2019(])000s?\b|[£$€]k\b|\bthousands\b",
    "millions": r"[£$€]mn?\b|\bmillions\b",
    "cents": r"\b(pence|cents)\b",
}
_MULTIPLES = {"thousands": 1000, "millions": 1e6, "cents": 0.01}
# The words by which a text says that amounts are not in plain units.
IN_MULTIPLES = "|".join(_UNITS_IN_NAMES[unit] for unit in _MULTIPLES)


class Percentage(float):
    """A fraction that a workbook shows as a percentage."""


class _Cell(NamedTuple):
    """A cell as a number or as text, and apart from it any currency or percent sign."""

    number: float | str
    sign: str = ""

    @classmethod
    def of(cls, cell: object) -> "_Cell":
        if not isinstance(cell, str):
            if isinstance(cell, Number) and not isinstance(cell, bool | complex) and cell == cell:
                return cls(float(cell), "%" if isinstance(cell, Percentage) else "")  # type: ignore[arg-type]
            cell = text_of(cell)
        text = normalised(cell).strip().lower().replace("\u2212", "-")
        if text[:1].isdigit() and text[-1].isdigit():
            return cls(text)
        if match := _WITH_SIGN.fullmatch(text[:100]):
            return cls(match[1] + (match[3] or match[4]), match[2] or match[5])
        return cls(text)

    def value(self, mark: str) -> float | None:
        """Return the number under this decimal mark, or None if the cell is no number."""
        text = self.number
        if not isinstance(text, str):
            return text
        if mark == "," or not text.replace(".", "", 1).isdigit():
            if match := _NUMBER[mark].fullmatch(text):
                text = (text.replace(match[2], "") if match[2] else text).replace(",", ".")
            elif mark == "," or "_" in text:
                return None
        try:
            return float(text) / _PER.get(self.sign, 1)
        except ValueError:
            return None


class _Column(NamedTuple):
    """A column's distinct cells, and each row's position among them."""

    written: pd.Series
    codes: np.ndarray
    cells: list[_Cell]

    @classmethod
    def of(cls, written: pd.Series) -> "_Column":
        codes, distinct = distinct_cells(written)
        return cls(written, codes, list(map(_Cell.of, distinct)))

    def row_of(self, cell: _Cell) -> int:
        return int(np.argmax(self.codes == self.cells.index(cell)))


def looks_numeric(cell: object) -> bool:
    parsed = _Cell.of(cell)
    return parsed.number not in _MISSING and any(parsed.value(mark) is not None for mark in ".,")


def parse_numbers(
    columns: Mapping[str, pd.Series] | pd.DataFrame,
    source: Source,
    decimal: str | None = None,
    *,
    fractions: Collection[str] = (),
    missing: Collection[str] = (),
    prefers_point: bool = False,
    advice: Callable[[str, str], str] | None = lambda role, text: "Correct it.",
) -> dict[str, np.ndarray]:
    """Turn columns of cells into floats, with one decimal mark for them all.

    A unit in a column's own name, such as "(%)" or "(£000)", applies to its cells.

    Args:
        columns: The column of each role.
        fractions: The roles that are rates or shares, and so may be written as percentages.
        missing: More marks for a missing value, in canonical form.
        prefers_point: Whether a number such as 1.234 is a decimal if nothing else shows it.
        advice: A function from a role and a cell that is no number to the fix. With None, such a
            cell is not refused but becomes NaN, as a missing value does.
    """
    is_numeric = pd.api.types.is_any_real_numeric_dtype
    parsed = {
        str(role): _Column.of(column)
        for role, column in columns.items()
        if missing or not is_numeric(column)
    }
    mark = decimal or _decimal_mark(parsed, fractions, source, prefers_point)
    absent = _MISSING | set(missing)
    marks = Counter[str]()
    numbers = {}
    for role, written in ((str(role), column) for role, column in columns.items()):
        in_base_units = partial(
            _with_unit_applied, text_of(written.name), role in fractions, source
        )
        if (column := parsed.get(role)) is None:
            numbers[role] = in_base_units(written.to_numpy(float, na_value=np.nan), np.True_)
            continue
        values = np.full(len(column.cells), np.nan)
        times = np.bincount(column.codes)
        for i, cell in enumerate(column.cells):
            if cell.number in absent or (missing and canonical(cell.number) in missing):
                marks[str(cell.number)] += times[i]
            elif (value := cell.value(mark)) is not None and (
                cell.sign not in _PER or role in fractions
            ):
                values[i] = value
            elif advice:
                row = column.row_of(cell)
                text = text_of(column.written.iloc[row])[:60]
                raise source.error(
                    column.written.index[row],
                    f"{text!r} in the {role} column is not a number with a decimal "
                    f"{_NAME[mark]}. {advice(role, text)}",
                )
        _check_one_currency(column, role, source)
        is_bare = np.array([cell.sign not in _PER for cell in column.cells], bool)
        numbers[role] = in_base_units(values, is_bare)[column.codes]
    marks.pop("", None)
    if marks and advice:
        written = listed(map(repr, marks))
        source.note(
            f"read {counted(marks.total(), 'value')} marked {written} as missing, not zero."
        )
    return numbers


def _check_one_currency(column: _Column, role: str, source: Source) -> None:
    signs = {cell.sign: cell for cell in column.cells if cell.sign and cell.sign not in _PER}
    if len(signs) > 1:
        row = max(map(column.row_of, signs.values()))
        raise source.error(
            column.written.index[row],
            f"the {role} column mixes the currencies {listed(map(str.upper, signs))}. Convert "
            "them to one.",
        )


def _with_unit_applied(
    name: str, is_fraction: bool, source: Source, values: np.ndarray, is_bare: Any
) -> np.ndarray:
    """Apply the unit in a column's name to its values, except those with a sign of their own."""
    unit = next((u for u, words in _UNITS_IN_NAMES.items() if re.search(words, name.lower())), None)
    if unit in _MULTIPLES and not is_fraction:
        source.note(f"{name!r} is in {unit}.")
        return values * _MULTIPLES[unit]
    if unit not in _PER or not is_fraction:
        return values
    # People write both 0.02 and 2 under such a name, and only a number above 1 tells which.
    if 0 < np.nanmax(np.abs(values[is_bare]), initial=0) <= 1:
        raise DataError(
            f"{source.name}: the numbers under {name!r} could be in {unit} or plain fractions. "
            f"Write {unit} after each number, or take the unit out of the column's name."
        )
    return np.where(is_bare, values / _PER[unit], values)


def _decimal_mark(
    columns: Mapping[str, _Column], fractions: Collection[str], source: Source, prefers_point: bool
) -> str:
    """Infer the decimal mark, or raise DataError if the numbers allow both."""
    texts = {
        role: [cell for cell in column.cells if isinstance(cell.number, str)]
        for role, column in columns.items()
    }
    mark = _shown_mark(texts, fractions)
    either_way = (
        (role, cell)
        for role, cells in texts.items()
        for cell in cells
        if _EITHER_WAY.fullmatch(str(cell.number))
    )
    role, cell = next(either_way, ("", _Cell("")))
    unclear = str(cell.number)
    if unclear and mark is None:
        if "." in unclear and (prefers_point or source.separator in ", "):
            mark = "."
            source.warn(
                f"{unclear} is read as a decimal number. If the point marks thousands, give "
                "decimal=','; if not, decimal='.'."
            )
        elif thousands := _grouping_mark(texts):
            mark = _other_mark(thousands)
        else:
            raise source.error(
                columns[role].written.index[columns[role].row_of(cell)],
                f"the {_NAME[unclear[-4]]} in {unclear} may mark decimals or thousands. "
                "Say which the decimal mark is, with decimal='.' or decimal=','.",
            )
    if mark == ",":
        source.note("numbers are read with a decimal comma.")
    if mark and unclear and mark not in unclear:
        source.note(f"the {_NAME[unclear[-4]]} in numbers such as {unclear} marks thousands.")
    return mark or "."


def _shown_mark(columns: Mapping[str, list[_Cell]], fractions: Collection[str]) -> str | None:
    """Return the decimal mark of most of the unambiguous numbers, or None if there are none."""
    votes = Counter[str]()
    for role, cells in columns.items():
        for number, sign in cells[:10_000]:
            text = str(number)
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if _EITHER_WAY.fullmatch(text) and (role in fractions or sign):
                # No rate is in the thousands, and no money has three decimals.
                fits = [text[-4] if role in fractions else _other_mark(text[-4])]
            if len(fits) == 1 and text not in _MISSING:
                votes[fits[0]] += 1
    return max(".,", key=votes.__getitem__) if votes else None


def _grouping_mark(columns: Mapping[str, list[_Cell]]) -> str | None:
    """Return the thousands separator, if the formatting shows it.

    A column with both 1,060 and 57 has no fixed three decimals, or the second would be 57,000.
    """
    for cells in columns.values():
        texts = [str(cell.number) for cell in cells]
        padded = next((t for t in texts if t.endswith("0") and _EITHER_WAY.fullmatch(t)), None)
        if padded and any(text.isdigit() and 0 < len(text.lstrip("0")) < 4 for text in texts):
            return padded[-4]
    return None


def _other_mark(mark: str) -> str:
    return "," if mark == "." else "."
