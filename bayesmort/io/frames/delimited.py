"""From delimited text to cells."""

import csv
import io
import re
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from bayesmort.data import limits
from bayesmort.errors import DataError
from bayesmort.io import text
from bayesmort.io.frames.frame import (
    ROWS_ABOVE_HEADER,
    Frame,
    Header,
    header_among,
    is_filled,
    texts,
)
from bayesmort.io.source import Source
from bayesmort.words import counted

_SEPARATORS = "\t;,|"
_EUROSTAT_HEADER = re.compile(r"(\w+,)+\w+\\\w+ *\t")
_EUROSTAT_FLAG = re.compile(r"(?<=[\d:]) @?[a-zA-Z]{1,4}(?= *(\t|$))", re.MULTILINE)
_LINE = re.compile(r"\S.*")
_QUOTED = re.compile(r'"[^"]*"')
# The number of cells on a line is taken from the header and the lines just below it.
_LINES_THAT_SET_THE_WIDTH = 20


def read(
    raw: bytes, source: Source, header: Header, encoding: str | None, size: limits.Size
) -> Frame:
    """Return a text file's cells from its header on."""
    content, source = text.decode(raw, source, encoding)
    content = _without_eurostats_packing(content, source)
    lines = content.count("\n")
    size.check(source.name, lines, lines + max(map(content.count, _SEPARATORS)))
    starts, top = _top_lines(content, source)
    separator, position = _find_separator(top, header)
    source = replace(source, separator=separator)
    above = [[line] if separator == " " else _cut(line, separator) for line in top[:position]]
    width = _usual_width(top[position:][:_LINES_THAT_SET_THE_WIDTH], separator)
    limits.check_number(source.name, "columns", width, limits.MOST_COLUMNS)
    size.check(source.name, lines, lines * width)
    first_line = content.count("\n", 0, starts[position]) + 1
    cells, lengths = _cells(content[starts[position] :], first_line, width, source, size)
    if not len(cells):
        raise DataError(f"{source.name} is empty. Save or download it again.")
    return Frame(source, [], cells, list(map(texts, above)), source.name, lengths)


def _without_eurostats_packing(content: str, source: Source) -> str:
    """Rewrite Eurostat's bulk format, which packs labels into one cell and flags its numbers."""
    if not _EUROSTAT_HEADER.match(content):
        return content
    content, flags = _EUROSTAT_FLAG.subn("", re.sub(r"\\\w+", "", content, count=1))
    if flags:
        source.note(f"left out Eurostat's flags beside {counted(flags, 'value')}.")
    return content.replace(",", "\t")


def _top_lines(content: str, source: Source) -> tuple[list[int], list[str]]:
    """Return where the first lines that are not blank start, and those lines."""
    found = list(islice(_LINE.finditer(content), ROWS_ABOVE_HEADER))
    if not found:
        raise DataError(f"{source.name} is empty. Save or download it again.")
    starts = [content.rfind("\n", 0, line.start()) + 1 for line in found]
    longest = max(line.end() - start for line, start in zip(found, starts, strict=True))
    limits.check_number(source.name, "characters in a line", longest, limits.LONGEST_LINE)
    return starts, [content[start : line.end()] for line, start in zip(found, starts, strict=True)]


def _find_separator(lines: list[str], header: Header) -> tuple[str, int]:
    """Return the separator under which some line reads best as a header, and that line's index."""
    found = {one: header.find(_cut(line, one) for line in lines) for one in _SEPARATORS}
    best = max(found, key=lambda separator: found[separator][0])
    score, position = header.find(_spaced_names(line, header) for line in lines)
    # HMD's columns may be lined up with any mixture of tabs and spaces.
    names = lines[position].lower().split()
    below = lines[min(position + 1, len(lines) - 1)].split()
    is_hmd = names[:3] == ["year", "age", "female"] and len(below) == len(names)
    if score and (is_hmd or not found[best][0]):
        return " ", position
    if found[best][0]:
        return best, found[best][1]
    commonest = max(",;\t|", key=lambda one: (sum(one in line for line in lines), one in lines[0]))
    return commonest, header_among([_cut(line, commonest) for line in lines[:20]], header)[1]


def _spaced_names(line: str, header: Header) -> list[str]:
    """Split a line at spaces, unless few of its words are column names, as in a title."""
    cells = [] if re.search("[,;|]", _QUOTED.sub("", line)) else _cut(line, " ")[:400]
    return [] if 0 < 3 * header.score(cells) < len(cells) else cells


def _usual_width(lines: list[str], separator: str) -> int:
    widths = list(map(len, _rows(lines, separator)))
    return max(widths, key=widths.count)


def _cut(line: str, separator: str) -> list[str]:
    return _rows([line], separator)[0]


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    """Split a few lines into cells. A whole file is split by Arrow, which is far faster."""
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:  # A cell is longer than the library allows.
        return [[line] for line in lines]


def _cells(
    body: str, first_line: int, width: int, source: Source, size: limits.Size
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the rows that are not blank, by their line numbers, and how many cells each had."""
    separator = source.separator
    if separator == " ":
        body = re.sub(r"(?m)^ | $", "", re.sub(r"[^\S\n]+", " ", body))
    elif f'{separator} "' in body:
        body = re.sub(f'{re.escape(separator)} +"', f'{separator}"', body)
    # A quote that is never closed takes in this empty last row, and is found out by that.
    table, lengths = _parsed(f'{body}\n""{separator * (width - 1)}', width, source, size)
    breaks = np.zeros(len(table), int)
    for column in table.columns if '"' in body else ():
        breaks += compute.count_substring(column, "\n").fill_null(0).to_numpy()
    lines = first_line + np.arange(len(table)) + breaks.cumsum() - breaks
    _check_quotes(table, breaks, lines, width, source)
    trimmed = (compute.utf8_trim_whitespace(column) for column in table.columns)
    columns = [compute.if_else(compute.equal(one, ""), None, one) for one in trimmed]
    cells = pa.table(columns, table.column_names).to_pandas(types_mapper=pd.ArrowDtype)
    cells = cells.set_axis(lines).set_axis(range(len(columns)), axis=1)
    return cells[is_filled(cells)], pd.Series(lengths, lines)


def _parsed(
    body: str, width: int, source: Source, size: limits.Size
) -> tuple[pa.Table, np.ndarray]:
    """Return all the rows as text, and the number of cells in each. Most have `width` cells."""
    uneven: dict[int, list[str]] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        uneven[row.number - 1] = _cut(row.text, source.separator)
        return "skip"

    content = body.encode(errors="replace")
    names = list(map(str, range(width)))
    with text.parsing(source.name, "text"):
        table = arrow_csv.read_csv(
            io.BytesIO(content),
            arrow_csv.ReadOptions(
                use_threads=False, column_names=names, block_size=len(content) + 1
            ),
            arrow_csv.ParseOptions(
                delimiter=source.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    lengths = np.full(len(table) + len(uneven), width)
    if not uneven:
        return table, lengths
    lengths[list(uneven)] = list(map(len, uneven.values()))
    limits.check_number(source.name, "columns", lengths.max(), limits.MOST_COLUMNS)
    size.check(source.name, len(lengths), len(lengths) * lengths.max())
    others = {
        str(i): [row[i] if i < len(row) else "" for row in uneven.values()]
        for i in range(lengths.max())
    }
    places = np.r_[np.delete(np.arange(len(lengths)), list(uneven)), list(uneven)]
    both = pa.concat_tables([table, pa.table(others)], promote_options="default")
    return both.take(places.argsort()), lengths


def _check_quotes(
    table: pa.Table, breaks: np.ndarray, lines: np.ndarray, width: int, source: Source
) -> None:
    """Refuse a stray quote. A cell may have several lines, unless they look like whole rows."""
    separator = source.separator
    rows = np.flatnonzero(breaks)
    written = compute.binary_join_element_wise(
        *table.take(rows).columns, separator, null_handling="skip"
    )
    for row, joined in zip(rows, written.to_pylist(), strict=True):
        whole_rows = sum(line.count(separator) >= width - 1 for line in joined.split("\n"))
        if whole_rows > 1 or row == len(table) - 1:
            raise source.error(
                lines[row],
                "a quotation mark is not closed, so its cell takes in the rows below. Close it.",
            )
