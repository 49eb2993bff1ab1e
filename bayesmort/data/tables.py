"""Long tables: one row for each age, year and population."""

import csv
from pathlib import Path

import pandas as pd

from bayesmort.data.mortality import MortalityData
from bayesmort.data.records import POPULATION_COLUMNS, Source, assemble, parse_counts
from bayesmort.data.text import FilePath, read_lines
from bayesmort.errors import DataError

_REQUIRED = ("year", "age", "deaths", "exposure")


def read_table(
    path_or_frame: FilePath | pd.DataFrame, *, open_age: bool | None = None
) -> MortalityData:
    """Read the columns year, age, deaths and exposure, and sex and country if they are there.

    Args:
        path_or_frame: A DataFrame, or a text file (gzipped or not) whose columns are separated
            by commas, semicolons or tabs. Ages may be labels such as `1-4` and `85+`.
            An empty or NaN count is missing.
        open_age: True if the last age has no upper bound although its label lacks a `+`.
    """
    if isinstance(path_or_frame, pd.DataFrame):
        source, frame = Source("The table", "row"), path_or_frame
        if any(str(name).lower() in _REQUIRED for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
    else:
        source = Source(Path(path_or_frame).name)
        frame = _split(read_lines(path_or_frame), source)
    frame = frame.set_axis([_column_name(name) for name in frame.columns], axis="columns")
    _check_columns(list(frame.columns), source)
    wanted = [name for name in (*POPULATION_COLUMNS, *_REQUIRED) if name in frame]
    rows = frame[wanted].astype(object).map(lambda cell: "" if pd.isna(cell) else str(cell).strip())
    rows = rows[(rows != "").any(axis="columns").to_numpy()]
    counts = {name: parse_counts(rows[name], source).to_numpy() for name in ("deaths", "exposure")}
    return assemble(rows.assign(**counts), source, open_age)


def _column_name(name: object) -> str:
    return str(name).strip().lower()


def _split(lines: list[str], source: Source) -> pd.DataFrame:
    """Cut lines into cells, below the first line that names the columns."""
    start = next((i for i, line in enumerate(lines) if _is_header(line)), None)
    if start is None:
        start = next((i for i, line in enumerate(lines) if line.strip()), None)
    if start is None:
        raise DataError(f"{source.name} is empty.")
    if lines[start].split()[:2] == ["Year", "Age"] and "Female" in lines[start]:
        raise DataError(f"{source.name} is an HMD file. Give the deaths and the exposures file.")
    ended = (f"{line}\n" for line in lines[start:])
    reader = csv.reader(ended, delimiter=_delimiter(lines[start]), skipinitialspace=True)
    try:
        numbered = [(start + reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise source.error(start + reader.line_num, f"{error}. Check the quotes.") from None
    rows = {line: row for line, row in numbered if "".join(row).strip()}
    header = rows.pop(min(rows)) if rows else []
    _check_columns([_column_name(name) for name in header], source)
    while not header[-1].strip():
        header.pop()
    for line, row in rows.items():
        if len(row) < len(header) or "".join(row[len(header) :]).strip():
            raise source.error(
                line,
                f"{len(row)} cells under {len(header)} column names. Remove notes and footers, "
                "and write numbers with a decimal point and no thousands separator.",
            )
    cells = [row[: len(header)] for row in rows.values()]
    return pd.DataFrame(cells, index=list(rows), columns=header, dtype=object)


def _delimiter(header: str) -> str:
    return max(",;\t|", key=header.count)


def _is_header(line: str) -> bool:
    cells = line.replace('"', "").split(_delimiter(line))
    return {"year", "age"} <= {_column_name(cell) for cell in cells} or (
        line.split()[:2] == ["Year", "Age"]
    )


def _check_columns(names: list[str], source: Source) -> None:
    if lacking := [name for name in _REQUIRED if name not in names]:
        raise DataError(
            f"{source.name} has no column named {' or '.join(lacking)}. Its columns are "
            f"{', '.join(names)[:200]!r}; rename them to {', '.join(_REQUIRED)}."
        )
    if twice := [name for name in (*_REQUIRED, *POPULATION_COLUMNS) if names.count(name) > 1]:
        raise DataError(f"{source.name} has two columns named {twice[0]}. Remove one.")
