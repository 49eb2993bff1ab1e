"""Blocks of cells under a row of column names."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest
from typing import Any

import pandas as pd

from bayesmort.data import limits
from bayesmort.data.cells import text_of
from bayesmort.data.source import Source
from bayesmort.data.tables.counts import looks_numeric
from bayesmort.data.tables.headers import Heading, header_score, heading
from bayesmort.data.tables.options import KEYS, Options

Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells
ROWS_ABOVE_HEADER = 1000


@dataclass
class Block:
    source: Source
    names: list[str]
    cells: pd.DataFrame  # columns by position; the index says where each row is in the source
    above: list[list[str]] = field(default_factory=list)
    title: str = ""  # the name of the sheet or file
    lengths: pd.Series | None = None  # of each line of text, which can be short of cells


def to_blocks(
    rows: list[Row], start: int, source: Source, options: Options, title: str
) -> list[Block]:
    """Start a new block wherever the column names come again."""
    limits.check_number(source.name, "columns", len(rows[start][1]), limits.MOST_COLUMNS)
    mark = rows[start][1][1:3]
    again = [i for i in range(start + 1, len(rows)) if rows[i][1][1:3] == mark]
    again = again if header_score(rows[start][1], options) else []
    limits.check_number(source.name, "tables", len(again), limits.MOST_TABLES)
    starts = [start, *(i for i in again if header_score(rows[i][1], options))]
    tops = [0, *(_top_of_titles(rows, *pair) for pair in pairwise(starts)), len(rows)]
    return [
        _block(*_with_names(rows[top:end], header - top, options), source, title)
        for header, (top, end) in zip(starts, pairwise(tops), strict=True)
    ]


def _with_names(
    rows: list[Row], header: int, options: Options
) -> tuple[list[Row], Sequence[Any], list[Row]]:
    """The rows above the column names, the names, and the rows below. Names may take two rows."""

    def headings(position: int) -> list[Heading]:
        cells = rows[position][1] if position < len(rows) else []
        return [heading(cell, options) for cell in cells]

    bare = [one for one in headings(header) if one.role == "value" and any(one[1:])]
    below = [one for one in headings(header + 1) if one.role and not one.age]
    if header and len(set(bare)) < len(bare):
        upper = header - 1
    elif bare and len(below) > 2 and not any(map(looks_numeric, rows[header + 1][1])):
        upper = header
    else:
        return rows[:header], rows[header][1], rows[header + 1 :]
    names, group = [], ""
    for over, name in zip_longest(
        *(map(text_of, rows[upper + i][1]) for i in (0, 1)), fillvalue=""
    ):
        group = over or group
        is_key = heading(name, options).role in KEYS
        names.append(name if is_key else f"{group} {name}".strip() if name else over)
    return rows[:upper], names, rows[upper + 2 :]


def _top_of_titles(rows: list[Row], earlier_header: int, header: int) -> int:
    while header > earlier_header + 1 and _filled(rows[header - 1][1]) == 1:
        header -= 1
    return header


def _filled(cells: Iterable[Any]) -> int:
    return sum(map(bool, map(text_of, cells)))


def _block(
    above: list[Row], header: Sequence[Any], body: list[Row], source: Source, title: str
) -> Block:
    names = [text_of(name) for name in header]
    while names and not names[-1]:
        names.pop()
    if body and len(body[0][1]) == len(header) + 1 and all(map(str.isdigit, names)):
        names.insert(0, "")  # R writes no name above the names of its rows
    width, numbers = len(names), [number for number, _ in body]
    limits.check_table_size(source.name, width * len(body))
    lengths = [width if len(r) > width and not _filled(r[width:]) else len(r) for _, r in body]
    padded = [[*row[:width], *[None] * (width - len(row))] for _, row in body]
    cells = pd.DataFrame(padded, numbers, range(width), dtype=object)
    block = Block(source, names, cells, title=title)
    block.above = [[text_of(cell) for cell in row] for _, row in above]
    if source.unit == "line":
        block.lengths = pd.Series(lengths, numbers)
    elif max(lengths, default=0) > width:
        source.note("left out the cells to the right of the last named column.")
    return block
