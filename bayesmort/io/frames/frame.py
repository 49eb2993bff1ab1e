"""The cells of one table, apart from its titles and footnotes."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayesmort.data import limits
from bayesmort.data.cells import text_of
from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.words import counted

ROWS_ABOVE_HEADER = 1000
NOTE_MARK = re.compile(r"[*©†]|#+ |\(?\w\) |[^\d:]+:|(source|note|footnote)s?\b", re.IGNORECASE)
_SHORTEST_SENTENCE = 5  # words


class Header(Protocol):
    """What a reader knows of the column names that it expects."""

    def score(self, cells: Sequence[Any]) -> int:
        """Count the cells that are column names, or return 0 if together they are no header."""

    def find(self, rows: Iterable[Sequence[Any]]) -> tuple[int, int]:
        """Return the score and the position of the likeliest header among the rows."""

    def needs_index(self, index: pd.Index, names: list[str]) -> bool:
        """Whether a pandas frame's index holds labels that its columns lack."""


@dataclass(frozen=True)
class Frame:
    """The cells of one table in a file, with its column names and the rows above them.

    Attributes:
        cells: The columns, by position. The index says where each row is in the source.
        title: The name of the sheet, object or file.
        lengths: The number of cells on each line, if the source is a text file.
        false_blanks: The rows of a sheet in which a cell only seems empty, with the cause and fix.
    """

    source: Source
    names: list[str]
    cells: pd.DataFrame
    above: list[list[str]] = field(default_factory=list)
    title: str = ""
    lengths: pd.Series | None = None
    false_blanks: dict[int, str] = field(default_factory=dict)

    @property
    def titles(self) -> list[str]:
        """The text above the table, nearest first, and then the name of its sheet or file."""
        return [*(" ".join(row) for row in reversed(self.above)), self.title]

    def row(self, position: int) -> list[str]:
        return texts(self.cells.iloc[position])

    def trimmed(self) -> "Frame":
        """Return the frame without the cells to the right of its last named column."""
        names = list(self.names)
        while names and not names[-1]:
            names.pop()
        lengths = self.lengths
        if all(map(str.isdigit, names)) and len(self.cells) and any(self.row(0)[len(names) :][:1]):
            names.insert(0, "")  # R writes no name above the names of its rows.
        spills = is_filled(self.cells.iloc[:, len(names) :])
        if lengths is not None:
            lengths = lengths[self.cells.index]
            lengths = lengths.where(spills | (lengths < len(names)), len(names))
        elif spills.any():
            self.source.note("left out the cells to the right of the last named column.")
        return replace(self, names=names, cells=self.cells.iloc[:, : len(names)], lengths=lengths)

    def with_distinct_names(self) -> "Frame":
        """Tell repeated column names apart, by the text above them or else by a number.

        Where tables stand side by side, `qx` under `Males` becomes `Males qx`.
        """
        times = Counter(self.names)
        repeats = [i for i, name in enumerate(self.names) if name and times[name] > 1]
        if not repeats:
            return self
        for row in reversed(self.above[-2:]):
            groups = merged(row, self.names)
            names = list(self.names)
            for i in repeats:
                names[i] = f"{groups[i]} {names[i]}".strip()
            if len({names[i] for i in repeats}) == len(repeats):
                return replace(self, names=names)
        names = list(self.names)
        seen = Counter[str]()
        for i in repeats:
            seen[names[i]] += 1
            names[i] = f"{names[i]} ({seen[names[i]]})"
        return replace(self, names=names)

    def without_notes(self, is_data: np.ndarray) -> "Frame":
        """Drop the lines of text above the first row of data, and the footnotes below the last.

        A row that was cut short is no footnote: it is kept, and then refused.
        """
        source = self.source
        if not is_data.any():
            raise DataError(f"{source.name} has no rows of data below its header. Save it again.")
        first, last = np.flatnonzero(is_data)[[0, -1]]
        end = last + 1
        while end < min(len(is_data), last + ROWS_ABOVE_HEADER) and not self._opens_a_note(end):
            end += 1
        end = len(is_data) if end == last + ROWS_ABOVE_HEADER else end
        if len(text := self.cells.index[np.r_[:first, end : len(is_data)]]):
            source.note(
                f"left out {counted(len(text), source.unit)} of text, from {source.unit} "
                f"{text[0]} on."
            )
        cells = self.cells.iloc[first:end]
        if self.lengths is not None:
            lengths = self.lengths[cells.index]
            if len(uneven := lengths[lengths != len(self.names)]):
                raise source.error(
                    uneven.index[0],
                    f"{counted(uneven.iloc[0], 'cell')} under {len(self.names)} column names. "
                    "Complete or remove the line, and put quotes round a cell that holds the "
                    "separator.",
                )
        return replace(self, cells=cells)

    def _opens_a_note(self, position: int) -> bool:
        first, *others = list(filter(None, self.row(position))) or [""]
        lines = self.cells.index[position - 1 : position + 1]
        follows_a_gap = pd.api.types.is_integer_dtype(lines) and lines[1] > lines[0] + 1
        stands_alone = not others and not first[:1].isdigit()
        return (
            bool(NOTE_MARK.match(first))
            or is_a_sentence(first)
            or not any(map(str.isalnum, "".join([first, *others])))
            or (stands_alone and follows_a_gap)
        )


def is_a_sentence(text: str) -> bool:
    """Whether the text has several words, and is not written as a person's name is."""
    return len(text.split()) >= _SHORTEST_SENTENCE and not (text.istitle() or text.isupper())


def is_filled(cells: pd.DataFrame) -> np.ndarray:
    """Mask the rows that have a value in any cell."""
    return cells.notna().to_numpy(bool).any(axis=1)


def texts(cells: Iterable[Any]) -> list[str]:
    return [text_of(cell) for cell in cells]


def merged(row: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return the text above each name. It extends rightwards, as a merged cell does."""
    groups = [*row, *[""] * len(names)][: len(names)]
    for i in range(1, len(groups)):
        groups[i] = groups[i] or (groups[i - 1] if names[i] else "")
    return groups


def header_among(rows: Sequence[Sequence[Any]], header: Header) -> tuple[int, int]:
    """Return the score and position of the header, or else 0 and the first row that is no title."""
    score, position = header.find(rows)
    if score:
        return score, position
    filled = [sum(map(bool, texts(cells))) for cells in rows[:20]]
    return 0, next((i for i, count in enumerate(filled) if 2 * count > max(filled)), 0)


def one_below_another(whole: Frame, header: Header) -> Iterator[Frame]:
    """Split cells whose first row is a header into tables, wherever that header is repeated."""
    cells = whole.cells
    limits.check_number(whole.source.name, "columns", cells.shape[1], limits.MOST_COLUMNS)
    starts = [0]
    if header.score(whole.row(0)):
        again = np.ones(len(cells), bool)
        for _, column in cells.iloc[:, 1:3].items():
            name = column.iloc[0]
            again &= (column.isna() if pd.isna(name) else column.isin([name])).to_numpy(bool)
        limits.check_number(whole.source.name, "tables", again.sum() - 1, limits.MOST_TABLES)
        starts += [i for i in np.flatnonzero(again)[1:] if header.score(whole.row(i))]
    tops = [0, *(_top_of_titles(whole, *pair) for pair in pairwise(starts)), len(cells)]
    for start, (top, end) in zip(starts, pairwise(tops), strict=True):
        above = [whole.row(i) for i in range(top, start)] if start else whole.above
        yield replace(whole, names=whole.row(start), cells=cells.iloc[start + 1 : end], above=above)


def _top_of_titles(whole: Frame, earlier_header: int, header: int) -> int:
    while header > earlier_header + 1 and sum(map(bool, whole.row(header - 1))) == 1:
        header -= 1
    return header
