"""Which rows the user asks for, and which column tells their populations apart."""

import re

import numpy as np
import pandas as pd

from bayesmort.data import labels
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.cells import canonical, map_distinct, text_of
from bayesmort.errors import DataError
from bayesmort.io.tables.headers import CAUSES, PLACES
from bayesmort.io.tables.layout import Table
from bayesmort.io.tables.options import Options
from bayesmort.words import listed


def column_named(table: Table, name: str, options: Options) -> str | None:
    """Return the column of labels that a user means by a role or a column name, or None."""
    role = options.matcher.role_of(name)
    choices = (role, f"({name})") if role == name else (f"({name})", role)
    places = _places(table) if name == "country" else []
    causes = cause_columns(table, options) if name == CAUSE else []
    return next((column for column in (*choices, *places, *causes) if column in table.rows), None)


def cause_columns(table: Table, options: Options) -> list[str]:
    """Return the columns that may hold causes of death, with names before codes."""
    if options.cause_column:
        return [name for name in table.others if name == f"({options.cause_column})"]
    return sorted(filter(CAUSES.search, table.others), key=lambda name: "code" in name)


def _places(table: Table) -> list[str]:
    """Return the columns that may hold regions, with names before codes."""
    candidates = [
        (bool(match[1]), name) for name in table.others if (match := PLACES.fullmatch(name[1:-1]))
    ]
    names = [name for _, name in sorted(candidates)]
    # A column called just "name" holds regions only if it stands beside their codes.
    return [] if names == ["(name)"] else names


def selected(rows: pd.DataFrame, table: Table, options: Options) -> np.ndarray:
    """Return a mask of the rows that `where=` keeps."""
    kept = np.ones(len(rows), bool)
    for wanted, values in options.where.items():
        if name := column_named(table, wanted, options):
            held = map_distinct(rows[name], _comparable)
            chosen = np.zeros(len(rows), bool)
            for value in values:
                matches = held == _comparable(value)
                if not matches.any() and name in ("age", "year"):
                    matches = _within(rows[name], value)
                if not matches.any():
                    raise DataError(
                        f"{table.source.name} has no rows whose {wanted} is {value!r}. "
                        f"Choose from {listed(rows[name].unique(), 20)}."
                    )
                chosen |= matches
            kept &= chosen
            table.source.note(f"kept only the rows whose {wanted} is {listed(values)}.")
    return kept


def matches(rows: pd.DataFrame, names: list[str], kind: re.Pattern) -> np.ndarray:
    """Mask the rows that have a label of this kind in any of the named columns."""
    mask = np.zeros(len(rows), bool)
    for name in names:
        mask |= map_distinct(rows[name], lambda cell: kind.fullmatch(canonical(cell))).astype(bool)
    return mask


def _comparable(label: object) -> str:
    return labels.find_sex(label) or canonical(label)


def _within(column: pd.Series, wanted: object) -> np.ndarray:
    """Mask the ages or years that lie in a range such as `60-89`, however they are written."""
    parse = labels.parse_age if column.name == "age" else labels.parse_year

    def ends(label: object) -> tuple[float, float]:
        try:
            span = parse(text_of(label))
        except DataError:
            return np.nan, np.nan
        return span.start, span.start + (span.width or 1)

    first, last = ends(wanted)

    def is_inside(label: object) -> bool:
        start, end = ends(label)
        return start >= first and end <= last

    return map_distinct(column, is_inside).astype(bool)


def with_places(rows: pd.DataFrame, cell: list[str], table: Table) -> pd.DataFrame:
    """Use a column of regions as the country, if it separates rows that `cell` does not."""
    if "country" in rows or not (places := _places(table)):
        return rows
    repeats = rows.duplicated(cell).sum()
    left = {name: rows.duplicated([*cell, name]).sum() for name in places}
    # Names are better than codes, unless they leave far more rows alike.
    name = next(name for name in left if repeats - left[name] >= (repeats - min(left.values())) / 2)
    if left[name] == repeats:
        if not (repeats or set(cell) & set(table.others)) and rows[name].nunique() > 1:
            table.source.note(
                f"its rows are read as one population, whatever their {table.others[name]}."
            )
        return rows
    table.source.note(f"each {table.others[name]} is a population, along the dimension country.")
    return rows.assign(country=map_distinct(rows[name], text_of)).drop(columns=name)
