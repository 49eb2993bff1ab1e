"""From a frame of cells, long or wide, to one row for each age, year and population."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmort.data import limits
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.cells import canonical, map_distinct, text_of
from bayesmort.io.frames.frame import Frame
from bayesmort.io.numbers import looks_numeric
from bayesmort.io.source import Source
from bayesmort.io.tables.columns import (
    COUNTS,
    find_columns,
    is_age_label,
    is_standard,
    note_columns,
    unique_names,
    with_chosen_names,
)
from bayesmort.io.tables.headers import Heading, heading
from bayesmort.io.tables.options import EVERY_ROW, ROWS, Options
from bayesmort.io.tables.tiers import with_tiers_joined

# SDMX's ways to give a label beside its code, and to say which data set a row is from.
_CODED = re.compile(r"([\w-]+): ?\S.*")
_NAMES_THE_DATA = {"(dataflow)", "(structure id)", "(structure name)"}


@dataclass
class Table:
    """A long table. A column is named by its role, or else by its own name in parentheses."""

    source: Source
    rows: pd.DataFrame
    titles: list[str]  # the text above it, nearest first
    names: list[str]  # the column names, as written
    others: dict[str, str]  # the columns without a role, and their names as written
    is_standard: bool  # whether it has columns named year, age, deaths and exposure
    basis: str | None = None  # the exposure basis, if its dates show one
    has_regions_across: bool = False
    seasons: pd.DataFrame | None = None  # its records by week, month or quarter, before their sum
    years_covered: pd.Series | None = None  # the length of each year's weeks, if they need one

    @property
    def measures(self) -> list[str]:
        return [name for name in COUNTS if name in self.rows]


def to_table(frame: Frame, options: Options) -> Table | None:
    """Turn a frame into a long table, or return None if it has no ages."""
    frame = with_chosen_names(with_tiers_joined(frame, options), options)
    keys, counts, stated = find_columns(frame, options)
    cells = _data_rows(frame, keys, list(counts), options)
    if cells is None:
        return None
    note_columns(frame, keys, counts, options)
    names = unique_names(frame)
    others = {
        f"({canonical(name or names[i])})": i
        for i, name in enumerate(frame.names)
        if i not in {*counts, *keys.values()} and not heading(name, options).year
    }
    fixed = pd.DataFrame(
        {name: cells[i].to_numpy(object) for name, i in (keys | others).items()}, cells.index
    )
    for key in keys:
        fixed[key] = pd.Series(map_distinct(fixed[key], text_of), fixed.index, dtype=object)
    data_sets = [text_of(fixed[name].iloc[0]) for name in others if name in _NAMES_THE_DATA]
    if "age" in keys and all(map(_CODED.fullmatch, fixed["age"].unique())):
        fixed = fixed.apply(_codes)
    fixed = fixed.assign(**stated)
    written = {name: frame.names[i] or names[i] for name, i in others.items()}
    if EVERY_ROW in options.sum_over and ROWS not in others:
        fixed[ROWS] = np.arange(len(fixed))
        written[ROWS] = EVERY_ROW
    if any(one.cause for one in counts.values()):
        written[f"({CAUSE})"] = CAUSE
    return Table(
        frame.source,
        _unfold(fixed, cells, counts, frame.source).rename(columns={CAUSE: f"({CAUSE})"}),
        [*frame.titles[:-1], *data_sets, frame.title],
        frame.names,
        written,
        is_standard(frame),
        has_regions_across=any(one.country for one in counts.values()),
    )


def _codes(column: pd.Series) -> pd.Series:
    """Return only the code of each label such as `Y65:65 years`."""
    codes = map_distinct(
        column, lambda cell: match[1] if (match := _CODED.fullmatch(text_of(cell))) else cell
    )
    return pd.Series(codes, column.index, dtype=object)


def _data_rows(
    frame: Frame, keys: dict[str, int], counts: list[int], options: Options
) -> pd.DataFrame | None:
    """Return the rows of data, without the lines of text at the top and the foot of the frame."""
    filled = np.zeros(len(frame.cells), bool)
    for i in [*keys.values(), *counts]:
        filled[~filled] = map_distinct(frame.cells[i][~filled], text_of) != ""
    cells = frame.cells[filled]
    is_data = np.zeros(len(cells), bool)
    if "age" in keys:
        is_data |= map_distinct(
            cells[keys["age"]], lambda cell: is_age_label(options.relabelled("age", cell))
        ).astype(bool)
        is_named = options.matcher.role_of(frame.names[keys["age"]]) == "age"
        if len(cells) and not (is_data.any() or is_named):
            return None
    for i in counts:
        is_data[~is_data] = map_distinct(cells[i][~is_data], looks_numeric)
    return replace(frame, cells=cells).without_notes(is_data).cells


def _unfold(
    fixed: pd.DataFrame, cells: pd.DataFrame, counts: dict[int, Heading], source: Source
) -> pd.DataFrame:
    """Repeat each row for every year, sex, age or cause that runs across the columns."""
    across = [one for one in counts.values() if one.cause] or counts.values()
    places = {place: i for i, place in enumerate(dict.fromkeys(one[1:] for one in across))}
    length = len(places) * len(fixed)
    limits.of_tables().check(source.name, length, length * (fixed.shape[1] + 1))
    rows = fixed.iloc[np.tile(np.arange(len(fixed)), len(places))].copy()
    for key, names in zip(Heading._fields[1:], zip(*places, strict=True), strict=True):
        if any(names):
            rows[key] = np.repeat(np.array(names, object), len(fixed))
    for role in dict.fromkeys(one.role for one in counts.values()):
        values = np.full((len(places), len(fixed)), "", object)
        for i, one in counts.items():
            if one.role == role:
                # All the causes share the exposure.
                values[places.get(one[1:], slice(None))] = cells[i].to_numpy(object)
        rows[role] = pd.Series(values.ravel(), rows.index, dtype=object)
    return rows
