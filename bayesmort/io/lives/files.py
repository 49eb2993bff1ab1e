"""Reading a list of lives into a frame whose index holds the line numbers.

Such a list is far longer than a table of counts, and is read column by column.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data import limits
from bayesmort.data.cells import text_of
from bayesmort.errors import DataError
from bayesmort.io import text
from bayesmort.io.readers import formats, rbinary, rframes
from bayesmort.io.source import Source
from bayesmort.io.tables.blocks import ROWS_ABOVE_HEADER
from bayesmort.words import listed

# A function that scores how much a row's cells look like column names.
Score = Callable[[Sequence[Any]], int]
_FEWEST_NAMES = 2


def read(
    item: Any, score: Score, sheet: str | None, encoding: str | None
) -> tuple[pd.DataFrame, Source]:
    """Read a file or frame, and drop its empty rows.

    `sheet` chooses among a workbook's sheets, or among an R file's data frames.
    """
    table, source = _whole(item, score, sheet, encoding)
    return table[table.notna().any(axis=1).to_numpy()], source


def _whole(
    item: Any, score: Score, sheet: str | None, encoding: str | None
) -> tuple[pd.DataFrame, Source]:
    if isinstance(item, pd.DataFrame):
        limits.check_lives("The table", *item.shape)
        return item, Source("The table", unit="row")
    if not isinstance(item, str | PathLike):
        raise TypeError(f"Give a path or a pandas DataFrame, not {type(item).__name__}.")
    raw = text.read_bytes(item, limits.LARGEST_BOOK)
    source = Source(Path(item).name, unit="row")
    raw, is_workbook = formats.opened(raw, source, limits.LARGEST_BOOK)
    if is_workbook:
        sheets = formats.rows_by_sheet(raw, source, [sheet] if sheet else [])
        tables = {name: _from_rows(rows, score) for name, rows in sheets.items() if rows}
        return _chosen(tables, score, sheet, source), source
    if raw.startswith(rbinary.SIGNATURES):
        return _chosen(rframes.read(raw, source.name), score, sheet, source), source
    if raw.startswith(b"PAR1"):
        return _from_parquet(raw, source.name), source
    return _from_text(*text.decode(raw, replace(source, unit="line"), encoding), score)


def _chosen(
    tables: dict[str, pd.DataFrame], score: Score, name: str | None, source: Source
) -> pd.DataFrame:
    """Return the table called `name`, or else the only one that looks like a list of lives."""
    likely = [key for key, table in tables.items() if score(list(table)) >= _FEWEST_NAMES]
    candidates = [name] if name else likely or list(tables)
    if len(candidates) != 1 or candidates[0] not in tables:
        raise DataError(
            f"{source.name} holds {listed(map(repr, tables)) or 'no table'}. Give a file with one "
            "list of lives, or choose one with sheet=."
        )
    return tables[candidates[0]]


def _header(rows: Iterable[Sequence[Any]], score: Score) -> tuple[int, int]:
    """Return the best header score among the first rows, and its row, or row 0 if it is too low."""
    scores = [score(cells) for cells in islice(rows, ROWS_ABOVE_HEADER)]
    return max(scores), int(np.argmax(scores)) if max(scores) >= _FEWEST_NAMES else 0


def _from_rows(rows: list, score: Score) -> pd.DataFrame:
    numbers, cells = zip(*rows, strict=True)
    start = _header(cells, score)[1]
    whole = pd.DataFrame(cells[start:], pd.Index(numbers[start:]), dtype=object)
    return whole.iloc[1:].set_axis([text_of(name) for name in whole.iloc[0]], axis=1)


def _from_parquet(raw: bytes, name: str) -> pd.DataFrame:
    from pyarrow import parquet

    with text.parsing(name, "Parquet file"):
        about = parquet.read_metadata(io.BytesIO(raw))
        limits.check_lives(name, about.num_rows, about.num_columns)
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        limits.check_file_size(name, unpacked, limits.LARGEST_BOOK)
        file = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=about.schema.names)
        table = file.read().to_pandas(date_as_object=False, ignore_metadata=True)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def _from_text(content: str, source: Source, score: Score) -> tuple[pd.DataFrame, Source]:
    import pyarrow
    from pyarrow import csv as arrow_csv

    top = list(islice(re.finditer(r"(?m)^.*\S.*$", content[:100_000]), ROWS_ABOVE_HEADER))
    if not top:
        raise DataError(f"{source.name} is empty. Save or download it again.")
    rows = {
        separator: [next(csv.reader([line[0]], delimiter=separator)) for line in top]
        for separator in ",;\t|"
    }
    headers = {separator: _header(cells, score) for separator, cells in rows.items()}
    separator = max(headers, key=lambda one: (headers[one][0], len(rows[one][headers[one][1]])))
    names = rows[separator][headers[separator][1]]
    end = top[headers[separator][1]].end()
    first_line = content.count("\n", 0, end) + 2
    limits.check_lives(source.name, content.count("\n"), len(names))
    source = replace(source, separator=separator)
    ragged = []

    def on_ragged(row: Any) -> str:
        ragged.append(row)
        return "error" if row.text.strip(f" \t{separator}") else "skip"

    keys = [str(i) for i in range(len(names))]
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(content[end + 1 :].encode(errors="replace") or b"\n"),
            arrow_csv.ReadOptions(use_threads=False, column_names=keys),
            arrow_csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_ragged,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pyarrow.string()),
                strings_can_be_null=True,
                null_values=[""],
            ),
        )
    except pyarrow.ArrowInvalid as error:
        if not ragged:
            raise DataError(f"Cannot read {source.name}: {error}. Check the quotes.") from None
        raise source.error(
            first_line + ragged[-1].number - 1,
            f"{ragged[-1].actual_columns} cells under a header of {len(names)}. Remove the line, "
            "or put quotes around a cell that holds the separator.",
        ) from None
    lines = np.delete(np.arange(len(table) + len(ragged)), [row.number - 1 for row in ragged])
    frame = table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(lines + first_line)
    return frame.set_axis([name.strip(' "') for name in names], axis=1), source
