"""Files with a row for each life, member or term, and a column for each role."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmort.data import limits
from bayesmort.data.cells import canonical, text_of
from bayesmort.errors import DataError
from bayesmort.io.frames.frame import NOTE_MARK, ROWS_ABOVE_HEADER, Frame, is_a_sentence
from bayesmort.io.frames.reader import UNNAMED, Sheet, Tabular, name_of, read_frames
from bayesmort.io.options.declaration import several
from bayesmort.io.options.files import FileOptions
from bayesmort.io.roles import Roles
from bayesmort.io.source import Source
from bayesmort.words import counted, listed


class Listing(NamedTuple):
    """The rows of a list, without its titles and footnotes.

    Attributes:
        table: All the cells, under distinct names. The index says where each row is in the source.
        positions: The position of each role's column.
        captions: The titles, the footnotes and the name of the sheet.
    """

    table: pd.DataFrame
    source: Source
    positions: dict[str, int]
    captions: list[str]

    @property
    def columns(self) -> dict[str, pd.Series]:
        """The column of each role, under the name that it has in the source."""
        return {role: self.table.iloc[:, position] for role, position in self.positions.items()}

    @property
    def unused(self) -> list[str]:
        """The names of the columns that have no role."""
        return [name for i, name in enumerate(self.table) if i not in self.positions.values()]


def read_listing(
    item: Tabular,
    roles: Roles,
    needed: Collection[str],
    options: FileOptions,
    unnamed: str = UNNAMED,
) -> Listing:
    """Read the one list in a file or frame, and find the column of each role.

    `unnamed` is what messages call a frame, which has no file name.
    """
    source = Source(name_of(item, unnamed))
    sheet = several(options.get("sheet"))
    sheets = read_frames(item, source, roles, sheet, options.get("encoding"), limits.of_lists())
    if len(sheets) > 1:
        raise DataError(
            f"{source.name} has lists in {listed((repr(one[0].title) for one in sheets), 20)}. "
            "Put them in one sheet, or read one at a time with sheet=."
        )
    frame = _one_list(sheets[0]).trimmed().with_distinct_names()
    positions = roles.match(frame.names, frame.source, needed)
    if len(frame.cells) and re.fullmatch("[-=]{3,}", "".join(frame.row(0))):
        frame = replace(frame, cells=frame.cells.iloc[1:])  # Databases underline their headers.
    cells = frame.without_notes(_is_data(frame)).cells
    # In a list, an empty cell has a meaning, such as "in payment" or "still alive".
    if rows := [row for row in frame.false_blanks if row in cells.index]:
        raise frame.source.error(min(rows), frame.false_blanks[min(rows)])
    footnotes = [" ".join(frame.row(i)) for i in range(len(cells), len(frame.cells))]
    captions = [one for one in [*frame.titles, *footnotes] if one != source.name]
    return Listing(cells.set_axis(frame.names, axis=1), frame.source, positions, captions)


def first_saying(pattern: str, texts: Iterable[object]) -> str | None:
    """Return the first of the texts in which the pattern is found, in quotes for a message."""
    found = (text_of(text) for text in texts if re.search(pattern, canonical(text)[:1000]))
    return next((repr(text[:100]) for text in found), None)


def _one_list(frames: Sheet) -> Frame:
    """Join the pages of a list whose header is repeated. Under other titles they may differ."""
    first, *later = frames
    for frame in later:
        titles = {text for row in frame.above for text in row}
        if frame.names != first.names or titles - {"", *(t for row in first.above for t in row)}:
            line = frame.cells.index[0] if len(frame.cells) else first.cells.index.max()
            raise first.source.error(
                line,
                "a second table starts here, with other titles or columns. Put all the rows in "
                "one table, with a column for whatever tells them apart.",
            )
    if not later:
        return first
    first.source.note(f"its header is repeated {counted(len(later), 'time')}.")
    return replace(first, cells=pd.concat([frame.cells for frame in frames]))


def _is_data(frame: Frame) -> np.ndarray:
    """Mask the rows down to the last one that could not be a line of a footnote."""
    is_data = np.ones(len(frame.cells), bool)
    for position in range(len(is_data) - 1, max(len(is_data) - ROWS_ABOVE_HEADER, 0), -1):
        first, *others = list(filter(None, frame.row(position))) or [""]
        # A footnote has several cells if it is a label and a value, or if its text has commas.
        is_labelled = NOTE_MARK.match(first) and len(others) < 2
        is_prose = (NOTE_MARK.match(first) or is_a_sentence(first)) and all(
            " " in text and not re.match(r"\W*\d", text) for text in others
        )
        if others and not (is_labelled or is_prose):
            break
        is_data[position] = False
    return is_data
