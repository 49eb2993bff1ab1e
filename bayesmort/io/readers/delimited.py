"""From delimited text to blocks of cells."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from bayesmort.data import limits
from bayesmort.errors import DataError
from bayesmort.io import text
from bayesmort.io.source import Source
from bayesmort.io.tables.blocks import ROWS_ABOVE_HEADER, Row, TableBlock, to_blocks
from bayesmort.io.tables.headers import find_header, heading
from bayesmort.io.tables.options import Options
from bayesmort.words import counted

_EUROSTAT_HEADER = re.compile(r"(\w+,)+\w+\\\w+ *\t")
_EUROSTAT_FLAG = re.compile(r"(?<=[\d:]) @?[a-zA-Z]{1,4}(?= *(\t|$))", re.MULTILINE)


def from_text(raw: bytes, source: Source, options: Options) -> list[TableBlock]:
    content, source = text.decode(raw, source, options.encoding)
    if _EUROSTAT_HEADER.match(content):
        # The bulk format packs its labels into the first cell, and sets flags after numbers.
        content, flags = _EUROSTAT_FLAG.subn("", re.sub(r"\\\w+", "", content, count=1))
        content = content.replace(",", "\t")
        if flags:
            source.note(f"left out Eurostat's flags beside {counted(flags, 'value')}.")
    limits.check_table_size(source.name, content.count("\n") + max(map(content.count, ",;\t|")))
    lines = content.split("\n")
    longest = max(map(len, lines))
    limits.check_number(source.name, "characters in a line", longest, limits.LONGEST_LINE)
    top = list(islice(filter(lambda pair: pair[1].strip(), enumerate(lines)), ROWS_ABOVE_HEADER))
    if not top:
        raise DataError(f"{source.name} is empty. Save or download it again.")
    separator, start = _find_separator([line for _, line in top], options)
    source = replace(source, separator=separator)
    above = [
        (i + 1, [line] if separator == " " else _cut(line, separator)) for i, line in top[:start]
    ]
    rows = [*above, *_rows(lines, top[start][0], source)]
    if len(rows) == start:
        raise DataError(f"{source.name} is empty. Save or download it again.")
    return to_blocks(rows, start, source, options, source.name)


def _find_separator(lines: list[str], options: Options) -> tuple[str, int]:
    """Return the separator under which some line reads best as a header, and that line's index."""
    headers = {
        separator: find_header((_cut(line, separator) for line in lines), options)
        for separator in "\t;,|"
    }
    score, start = find_header((_spaced_names(line, options) for line in lines), options)
    # HMD's columns may be lined up with any mixture of tabs and spaces.
    names = lines[start].lower().split()
    below = lines[min(start + 1, len(lines) - 1)].split()
    is_hmd = names[:3] == ["year", "age", "female"] and len(below) == len(names)
    best = max(headers, key=lambda separator: headers[separator][0])
    if score and (is_hmd or not headers[best][0]):
        return " ", start
    return (best, headers[best][1]) if headers[best][0] else (max(",;\t|", key=lines[0].count), 0)


def _spaced_names(line: str, options: Options) -> list[str]:
    """Split a line at spaces if enough of its words are column names, which a title's are not."""
    cells = [] if re.search("[,;|]", line) else _cut(line, " ")[:400]
    recognised = sum(heading(cell, options).role is not None for cell in cells[:20])
    return cells if 3 * recognised >= len(cells[:20]) else []


def _cut(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _rows(lines: list[str], start: int, source: Source) -> Iterator[Row]:
    if source.separator == " ":
        size = 0
        for number, line in enumerate(lines[start:], start + 1):
            if cells := _cut(line, " "):
                limits.check_table_size(source.name, size := size + len(cells))
                yield number, cells
        return
    ended = (f"{line}\n" for line in lines[start:])
    reader = csv.reader(ended, delimiter=source.separator, skipinitialspace=True)
    width = max(len(_cut(lines[start], source.separator)) - 1, 1)
    first = start
    try:
        for cells in reader:
            last = start + reader.line_num
            if last > first + 1 and "".join(cells).count(source.separator) >= width:
                raise source.error(first + 1, "a quote takes in the rows below it. Close it.")
            if "".join(cells).strip():
                yield last, cells
            first = last
    except csv.Error as error:
        raise source.error(first + 1, f"{error}. Check the quotes.") from None
