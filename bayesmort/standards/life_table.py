"""Reading a life table from a text file, a workbook or a data frame."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayesmort.data.cells import canonical, text_of
from bayesmort.data.labels import SEXES, parse_age, parse_sex, parse_year
from bayesmort.errors import DataError, check_choice, warn_the_caller
from bayesmort.io import text
from bayesmort.io.lives import files
from bayesmort.io.source import Source
from bayesmort.io.tables.blocks import ROWS_ABOVE_HEADER
from bayesmort.io.tables.counts import parse_counts
from bayesmort.io.tables.options import Options
from bayesmort.io.text import FilePath
from bayesmort.standards import labelled
from bayesmort.standards.table import MortalityTable
from bayesmort.words import listed

_NAMES = {
    "age": "age x ages",
    "year": "year time period",
    "sex": "sex gender",
    "q": "q qx",
    "l": "l lx",
    "m": "m mx",
}
_MEASURES = ("q", "l", "m")
_UNISEX = "(?i)^u(nisex)?$"
_YEAR = re.compile(r"[12]\d{3}")
Table: TypeAlias = FilePath | pd.DataFrame


def read_life_table(
    path_or_frame: Table | Mapping[str, Table],
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> MortalityTable:
    """Read q, or else survivors l or rates m, by single ages, and by year and sex if it has them.

    Years or sexes may also run across, as the headings of columns of q.

    Args:
        path_or_frame: Text, xlsx, Parquet, an R data frame or a pandas one; or one for each sex,
            as in `{"male": ..., "female": ...}`.
        columns: Column names that are not recognised, as in `{"q": "graduated"}`.
        sheet, decimal, encoding: As for `read_records`.
    """
    columns = columns or {}
    for role in columns:
        check_choice("key of columns", role, _NAMES)
    read = partial(_read, columns=columns, sheet=sheet, decimal=decimal, encoding=encoding)
    if not isinstance(path_or_frame, Mapping):
        return read(path_or_frame)
    tables = {sex: read(one) for sex, one in path_or_frame.items()}
    name = " and ".join(one.name for one in tables.values())
    return MortalityTable(labelled.by_sex({sex: one.q for sex, one in tables.items()}), name)


def _read(
    item: Table,
    columns: Mapping[str, str],
    sheet: str | None,
    decimal: str | None,
    encoding: str | None,
) -> MortalityTable:
    score = partial(_known_names, chosen=columns)
    table, source = _spaced(item, score, encoding) or files.read(item, score, sheet, encoding)
    if isinstance(item, pd.DataFrame) and any(table.index.names):
        table = table.reset_index(allow_duplicates=True)
    names = [text_of(name) for name in table]
    places = {role: _place(role, names, columns, source) for role in _NAMES}
    by_role = {role: table.iloc[:, place] for role, place in places.items() if place is not None}
    measure = next(
        (one for one in (*columns, *_MEASURES) if one in _MEASURES and one in by_role), ""
    )
    across = {} if measure else _across(names)
    if "age" not in by_role or not (measure or across):
        raise DataError(
            f"{source.name} needs columns of age and of q, l or m, and has "
            f"{listed(map(repr, names), 12)}. Name them, as in columns={{'q': 'its name'}}."
        )
    labels = pd.DataFrame(
        {d: _labels(by_role[d], d, source) for d in labelled.DIMS if d in by_role}
    )
    cells = table.iloc[:, [places[measure]] if measure else list(across)]
    cells = cells.set_axis([measure] if measure else [names[i] for i in across], axis=1)
    numbers = parse_counts(cells, source, Options(decimal=decimal), is_standard=True).to_numpy()
    parts = [
        labels.assign(**heading, **{measure or "q": values})
        for heading, values in zip(across.values() or [{}], numbers.T, strict=True)
    ]
    rows = pd.concat(parts)
    series = rows.set_index([dim for dim in labelled.DIMS if dim in rows])[measure or "q"]
    grid = labelled.as_grid(series, source.name)
    if measure == "l" and source.notes:  # Only survivors can be mistaken by a factor of 1000.
        warn_the_caller(" ".join(source.notes))
    q = labelled.from_survivors(grid, source.name) if measure == "l" else grid
    return MortalityTable(q, source.name)


def _bare(name: object) -> str:
    return re.sub(r"[ ()_.]", "", text_of(name))


def _known_names(names: Iterable[object], chosen: Mapping[str, str]) -> int:
    recognised = {
        *" ".join(_NAMES.values()).split(),
        *(canonical(_bare(n)) for n in chosen.values()),
    }
    written = [text_of(name) for name in names]
    roles = len(recognised.intersection(canonical(_bare(name)) for name in written))
    return roles + bool(roles and _across(written))


def _place(role: str, names: list[str], chosen: Mapping[str, str], source: Source) -> int | None:
    """Return the position of the column that has this role, or None."""
    accepted = [canonical(_bare(chosen[role]))] if role in chosen else _NAMES[role].split()
    places = [i for i, name in enumerate(names) if canonical(_bare(name)) in accepted]
    # l(x) and L(x), or m(x) and M(x), are different columns.
    exact = [_bare(chosen[role])] if role in chosen else accepted
    places = [i for i in places if _bare(names[i]) in exact] or places
    if len(places) > 1 or (role in chosen and not places):
        raise DataError(
            f"{source.name} has no single column of {role} among {listed(map(repr, names), 12)}. "
            f"Name it with columns={{{role!r}: 'its name'}}."
        )
    return places[0] if places else None


def _across(names: list[str]) -> dict[int, dict[str, Any]]:
    """Return the year or sex that heads each column of a wide table, by the column's position."""
    written = {i: canonical(name) for i, name in enumerate(names) if names.count(name) == 1}
    years = {i: {"year": int(name)} for i, name in written.items() if _YEAR.fullmatch(name)}
    return years or {i: {"sex": SEXES[name]} for i, name in written.items() if name in SEXES}


def _labels(column: pd.Series, dim: str, source: Source) -> np.ndarray:
    cells = column.astype(object).map(text_of)
    meanings = {}
    cells = cells.replace(_UNISEX, "total", regex=True) if dim == "sex" else cells
    for row, cell in cells.drop_duplicates().items():
        try:
            parse = parse_age if dim == "age" else parse_year
            meanings[cell] = parse_sex(cell) if dim == "sex" else parse(cell).start
        except DataError:
            raise source.error(row, f"{cell[:60]!r} is no {dim}. Correct or remove it.") from None
    return cells.map(meanings).to_numpy()


def _spaced(
    item: Any, score: files.Score, encoding: str | None
) -> tuple[pd.DataFrame, Source] | None:
    """Read a text file whose columns are aligned by spaces, as HMD's are, or else return None."""
    if isinstance(item, pd.DataFrame) or Path(item).suffix.lower() != ".txt":
        return None
    content, source = text.decode(text.read_bytes(item), Source(Path(item).name), encoding)
    rows = ((i, line) for i, line in enumerate(content.split("\n"), 1) if line.strip())
    for _, line in islice(rows, ROWS_ABOVE_HEADER):
        if score(names := line.split()) > 1 and not re.search("[,;|\t]", line):
            cells = {number: row.split() for number, row in rows}
            if ragged := [number for number, row in cells.items() if len(row) != len(names)]:
                raise source.error(ragged[0], "its cells do not match the header. Correct it.")
            return pd.DataFrame(list(cells.values()), pd.Index(list(cells)), names), source
    return None
