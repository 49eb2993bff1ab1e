"""Blocks of cells under a row of column names."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest
from typing import Any

import pandas as pd

from bayesmort.data import limits
from bayesmort.data.cells import canonical, text_of
from bayesmort.io.source import Source
from bayesmort.io.tables.counts import looks_numeric
from bayesmort.io.tables.headers import header_score, heading
from bayesmort.io.tables.options import KEYS, Options

Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells
ROWS_ABOVE_HEADER = 1000
_MOST_TIERS = 4  # rows of column names


@dataclass
class TableBlock:
    """The cells of one table in a file, with its column names and the rows above them."""

    source: Source
    names: list[str]
    cells: pd.DataFrame  # columns by position; the index says where each row is in the source
    above: list[list[str]] = field(default_factory=list)
    title: str = ""  # the name of the sheet or file
    lengths: pd.Series | None = None  # the number of cells on each line of a text file


def to_blocks(
    rows: list[Row], start: int, source: Source, options: Options, title: str
) -> list[TableBlock]:
    """Split rows into blocks, starting a new one wherever the column names are repeated."""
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
    """Return the rows above the header, the column names, and the rows below the header.

    A header may take several rows, which are called tiers here.
    """
    headings = [heading(cell, options) for cell in rows[header][1]]
    bare = [i for i, one in enumerate(headings) if one.role == "value" and any(one[1:])]
    last = _last_row_of_names(rows, header, bare[0], options) if bare else header
    tiers = [list(map(text_of, cells)) for _, cells in rows[header : last + 1]]
    above = rows[:header]
    remarks = []
    for i in range(len(tiers) - 2, 0, -1):
        written = set(map(canonical, tiers[i][bare[0] : bare[-1] + 1])) - {""}
        # A tier with the same unrecognised text over all columns is a title.
        if len(written) == 1 and not heading(min(written), options).role:
            remarks.append((rows[header + i][0], list(written)))
            del tiers[i]

    def distinct(tiers: list[list[str]]) -> int:
        names = _joined(tiers, options)
        return len({canonical(names[i]) for i in bare})

    while bare and above and len(tiers) < _MOST_TIERS and distinct(tiers) < len(bare):
        taller = [list(map(text_of, above[-1][1])), *tiers]
        if distinct(taller) <= distinct(tiers):
            break
        above = above[:-1]
        tiers = taller
    return above + remarks, _joined(tiers, options), rows[last + 1 :]


def _last_row_of_names(rows: list[Row], header: int, first_count: int, options: Options) -> int:
    """Return the header's last row: the last one that names columns before any row of numbers."""
    last = header
    for position, (_, cells) in enumerate(rows[header + 1 : header + _MOST_TIERS], header + 1):
        if any(map(looks_numeric, cells)):
            break
        headings = [heading(cell, options) for cell in cells]
        names_counts = sum(bool(one.role and not one.age) for one in headings[first_count:]) > 1
        names_keys = any(one.role in KEYS for one in headings) and not _filled(cells[first_count:])
        if names_counts or names_keys:
            last = position
    return last


def _joined(tiers: list[list[str]], options: Options) -> list[str]:
    """Join the header's tiers into one name for each column.

    A name in an upper tier applies to all columns up to the next name, as a merged cell does.
    """
    names = []
    groups = [""] * (len(tiers) - 1)
    for *over, name in zip_longest(*tiers, fillvalue=""):
        groups = [new or old for new, old in zip(over, groups, strict=True)]
        if groups and heading(name, options).role not in KEYS:
            name = " ".join(filter(None, [*groups, name] if name else over))
        names.append(name)
    return names


def _top_of_titles(rows: list[Row], earlier_header: int, header: int) -> int:
    while header > earlier_header + 1 and _filled(rows[header - 1][1]) == 1:
        header -= 1
    return header


def _filled(cells: Iterable[Any]) -> int:
    return sum(map(bool, map(text_of, cells)))


def _block(
    above: list[Row], header: Sequence[Any], body: list[Row], source: Source, title: str
) -> TableBlock:
    names = [text_of(name) for name in header]
    while names and not names[-1]:
        names.pop()
    if body and len(body[0][1]) == len(header) + 1 and all(map(str.isdigit, names)):
        names.insert(0, "")  # R writes no name above the names of its rows
    width = len(names)
    numbers = [number for number, _ in body]
    limits.check_table_size(source.name, width * len(body))
    lengths = [width if len(r) > width and not _filled(r[width:]) else len(r) for _, r in body]
    padded = [[*row[:width], *[None] * (width - len(row))] for _, row in body]
    cells = pd.DataFrame(padded, numbers, range(width), dtype=object)
    block = TableBlock(source, names, cells, title=title)
    block.above = [[text_of(cell) for cell in row] for _, row in above]
    if source.unit == "line":
        block.lengths = pd.Series(lengths, numbers)
    elif max(lengths, default=0) > width:
        source.note("left out the cells to the right of the last named column.")
    return block
