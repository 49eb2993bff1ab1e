"""Bounds on sizes, well above real use. They are checked before anything large is allocated."""

from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

from bayesmort.errors import DataError

LARGEST_FILE = 256 * 2**20  # bytes, as stored and again after decompression
MOST_TABLE_CELLS = 20_000_000  # rows times columns of a text file, sheet or frame
MOST_GRID_CELLS = 20_000_000  # populations times ages times years
LARGEST_BOOK = 2**30  # bytes of a file with a row for each life
MOST_LIVES = 20_000_000
MOST_BOOK_CELLS = 200_000_000
MOST_COLUMNS = 20_000
LONGEST_SHEET = 2**20  # rows, as in a spreadsheet program
MOST_TABLES = 1000  # one below the other in a file or sheet
LONGEST_LINE = 1_000_000  # characters
OLDEST_AGE = 150
LONGEST_RECORD = 1000  # years from the first to the last
LONGEST_HORIZON = 1000
MOST_DRAWS = 100_000  # in each chain
MOST_CHAINS = 64
MOST_VALUES = 2**30  # in one array of draws: 8 GiB of floats
MOST_EXPANSION = 100  # times its size on disk that a saved fit may take in memory


def check_draws_size(what: str, *shape: int) -> None:
    """Refuse an array of draws that is too large to hold, given the lengths of its axes."""
    if (values := prod(map(int, shape))) > MOST_VALUES:
        raise ValueError(
            f"{what} would hold {values:,} values, above the limit of {MOST_VALUES:,}. "
            "Use fewer draws, ages, years or populations."
        )


def check_grid_size(name: str, sizes: Mapping[Any, int]) -> None:
    if (cells := prod(sizes.values())) > MOST_GRID_CELLS:
        shape = " by ".join(f"{size:,} {dim} labels" for dim, size in sizes.items())
        raise DataError(
            f"{name} spans {shape}: {cells:,} cells, above the limit of {MOST_GRID_CELLS:,}. "
            "Look for a mistyped label, or read fewer populations at a time."
        )


class Size(NamedTuple):
    """The most bytes, rows and cells that one kind of file may have."""

    file: int
    rows: int
    cells: int

    def check(self, name: str, rows: int, cells: int) -> None:
        if rows > self.rows or cells > self.cells:
            raise DataError(
                f"{name} has more than the limit of {self.rows:,} rows or {self.cells:,} cells. "
                "Remove the rows and columns that you do not need, or read it in parts."
            )


def of_tables() -> Size:
    return Size(LARGEST_FILE, MOST_TABLE_CELLS, MOST_TABLE_CELLS)


def of_lists() -> Size:
    """Return the limits on a file with a row for each life, which is far longer than a table."""
    return Size(LARGEST_BOOK, MOST_LIVES, MOST_BOOK_CELLS)


def check_number(name: str, things: str, number: int, most: int) -> None:
    if number > most:
        raise DataError(
            f"{name} has {number:,} {things}, above the limit of {most:,}. "
            "Check that it is the right file."
        )


def check_file_size(name: str, size: int, limit: int | None = None) -> None:
    if size > (limit := limit or LARGEST_FILE):
        raise DataError(
            f"{name} holds more than the limit of {limit // 2**20} MiB, as stored or "
            "unpacked. Give a file with only the populations that you need."
        )
