"""The function that opens any file or object, and returns the tables in it."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from bayesmort.data import limits
from bayesmort.errors import DataError
from bayesmort.io import text
from bayesmort.io.frames import delimited, objects, rbinary, rtables, workbook
from bayesmort.io.frames.frame import Frame, Header, one_below_another
from bayesmort.io.source import Source
from bayesmort.words import listed

Tabular: TypeAlias = text.FilePath | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray
# The tables in one sheet, R object or text file, from top to bottom.
Sheet: TypeAlias = list[Frame]
UNNAMED = "The table"


def name_of(item: Tabular, unnamed: str = UNNAMED) -> str:
    """Return what messages call a file, or `unnamed` for an object."""
    if isinstance(item, str | PathLike):
        return Path(item).name
    if not isinstance(item, pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray):
        raise TypeError(f"Give a path, or a pandas or xarray object, not {type(item).__name__}.")
    return unnamed


def read_frames(
    item: Tabular | bytes,
    source: Source,
    header: Header,
    sheets: Sequence[str] = (),
    encoding: str | None = None,
    size: limits.Size | None = None,
) -> list[Sheet]:
    """Return the tables in a file, a file's content or an object, grouped by sheet.

    A file's format is recognised by its first bytes. Of several sheets or R objects, those named in
    `sheets` are returned, or else those in which `header` finds column names.
    """
    size = size or limits.of_tables()
    if not isinstance(item, str | PathLike | bytes):
        return [[objects.from_object(item, source, header, size)]]
    raw = item if isinstance(item, bytes) else text.read_bytes(item, size.file)
    if raw.startswith(text.ZIP):
        members = text.zip_members(raw, source.name)
        if "xl/workbook.xml" in members:
            pages = _with_tables(workbook.read(raw, source, header, list(sheets)), sheets, source)
            return [list(one_below_another(page, header)) for page in pages]
        raw = _only_member(raw, members, source, size)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{source.name} is an old or locked workbook. Save it as xlsx or CSV.")
    if raw.startswith(rbinary.SIGNATURES):
        frames = rtables.read(raw, source, header, list(sheets), size)
        scored = [(frame, header.score(frame.names)) for frame in frames]
        return [[frame] for frame in _with_tables(scored, sheets, source)]
    if raw.startswith(b"PAR1"):
        return [[objects.from_parquet(raw, source, header, size)]]
    return [list(one_below_another(delimited.read(raw, source, header, encoding, size), header))]


def _only_member(raw: bytes, members: dict[str, int], source: Source, size: limits.Size) -> bytes:
    if len(members) != 1:
        raise DataError(
            f"{source.name} holds {listed(members) or 'nothing'}, not one table or an xlsx "
            "workbook. Unpack it; or, if it is a country's HMD files, use read_hmd."
        )
    return text.read_member(raw, source.name, next(iter(members)), size.file)


def _with_tables(
    scored: list[tuple[Frame, int]], chosen: Sequence[str], source: Source
) -> list[Frame]:
    """Return the sheets that the user chose, the only one, or those that have a header."""
    if not scored:
        raise DataError(f"{source.name} is empty. Save or download it again.")
    if chosen or len(scored) == 1:
        return [frame for frame, _ in scored]
    others = listed((repr(frame.title) for frame, score in scored if not score), 20)
    if not any(score for _, score in scored):
        raise DataError(
            f"No sheet of {source.name} has column names that are recognised. Choose one of "
            f"{others} with sheet=, and name its columns with columns=."
        )
    tables = [frame for frame, score in scored if score]
    # A list that goes on in a sheet without its header must not lose those rows.
    kinds = {_kinds_of_cells(frame): frame.title for frame in tables}
    for frame in (frame for frame, score in scored if not score):
        if (kind := _kinds_of_cells(frame)) in kinds and len(kind) > 2 and "value" in kind:
            raise DataError(
                f"{source.name}: {frame.title!r} has rows like those of {kinds[kind]!r}, but no "
                "column names that are recognised. If it holds more of the same table, put the "
                f"two together. If not, give sheet={kinds[kind]!r}."
            )
    if others:
        source.note(f"found no table in {others}.")
    return tables


def _kinds_of_cells(frame: Frame) -> tuple[str, ...]:
    """Return "text" or "value" for each filled cell in the table's middle row."""
    middle = frame.cells.iloc[len(frame.cells) // 2].dropna() if len(frame.cells) else ()
    return tuple("text" if isinstance(cell, str) else "value" for cell in middle)
