"""Reading a life table from a text file, a workbook or a data frame."""

from collections.abc import Callable, Mapping
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.assumptions import labelled
from bayesmort.data.cells import canonical, map_distinct, text_of
from bayesmort.data.labels import is_age, is_year, parse_age, parse_year
from bayesmort.errors import DataError, check_choice
from bayesmort.io.frames.frame import Frame
from bayesmort.io.frames.reader import Tabular, name_of, read_frames
from bayesmort.io.numbers import looks_numeric, parse_numbers
from bayesmort.io.options.declaration import several, takes
from bayesmort.io.options.files import LifeTableOptions
from bayesmort.io.source import Source, raise_warnings
from bayesmort.io.tables.records import parse_each
from bayesmort.standards.life_table import headings
from bayesmort.standards.life_table.headings import LifeTableRoles
from bayesmort.standards.life_table.layout import Layout
from bayesmort.standards.table import MortalityTable
from bayesmort.words import listed


@takes(LifeTableOptions)
def read_life_table(
    path_or_frame: Tabular | Mapping[str, Tabular], **options: Unpack[LifeTableOptions]
) -> MortalityTable:
    """Read q, or else survivors l or rates m, by single ages, and by year and sex if it has them.

    Sexes, years, years of birth or ages may run across, and tables may stand side by side. The
    keys of `columns` are age, year, birth_year, sex, q, l, m, male and female.

    Args:
        path_or_frame: Text, xlsx, Parquet, an R data frame or a pandas one; or one for each sex,
            as in `{"male": ..., "female": ...}`.
    """
    for role in options["columns"] or {}:
        check_choice("key of columns", role, [*headings.NAMES, "male", "female"])
    if not isinstance(path_or_frame, Mapping):
        return _read(path_or_frame, options)
    tables = {str(sex): _read(one, options) for sex, one in path_or_frame.items()}
    name = " and ".join(one.name for one in tables.values())
    return MortalityTable(labelled.by_sex({sex: one.q for sex, one in tables.items()}), name)


def _read(item: Tabular, options: LifeTableOptions) -> MortalityTable:
    source = Source(name_of(item))
    roles = LifeTableRoles(options["columns"] or {})
    sheets = read_frames(item, source, roles, several(options["sheet"]), options["encoding"])
    frames = [frame.trimmed() for sheet in sheets for frame in sheet]
    if len(frames) > 1:
        _check_one_for_each_sex(frames, source)
    parts = [_values(frame, roles, options) for frame in frames]
    if len({(part.name, *part.index.names) for part in parts}) > 1:
        raise DataError(f"The tables in {source.name} are of different kinds. Read one at a time.")
    grid = _without_a_shorter_total(labelled.as_grid(pd.concat(parts), source.name))
    if grid.sizes.get("sex") == 1 and not roles.columns(frames[0].names, "sex"):
        grid = grid.squeeze("sex")
    if grid.name == "l":
        grid = labelled.from_survivors(grid, source.name)
    raise_warnings(source.notes)
    return MortalityTable(grid, source.name)


def _without_a_shorter_total(grid: xr.DataArray) -> xr.DataArray:
    """Drop a unisex table that lacks some of the years that the tables of the sexes have."""
    if grid.sizes.get("sex") == 3 and grid.sel(sex="total").isnull().all("age").any():
        return grid.drop_sel(sex="total")
    return grid


def _check_one_for_each_sex(frames: list[Frame], source: Source) -> None:
    """Refuse several tables, unless their titles show that each is for another sex."""
    sexes = {headings.sex_of_table(frame.titles) for frame in frames} - {None}
    if len(sexes) == len(frames):
        return
    sheets = dict.fromkeys(repr(frame.title) for frame in frames)
    if len(sheets) > 1:
        raise DataError(
            f"{source.name} has tables in {listed(sheets, 20)}. Choose one with sheet=."
        )
    raise DataError(
        f"{frames[0].source.name} has {len(frames)} tables, one below another, whose titles do "
        "not give each its own sex. Save the one that you want in a file of its own."
    )


def _values(frame: Frame, roles: LifeTableRoles, options: LifeTableOptions) -> pd.Series:
    """Return a table's values under their labels, as a Series that is named for their measure."""
    layout = Layout.of(frame, roles, options["columns"] or {})
    is_data = np.zeros(len(frame.cells), bool)
    for position, keys in layout.labels.items():
        is_data |= map_distinct(frame.cells[position], looks_numeric).astype(bool)
        # A last age may have no value, but a footnote's number has text beside it.
        is_empty = frame.cells[position].isna().to_numpy()
        for dim, is_label in (("age", is_age), ("year", is_year)):
            if dim in keys and is_empty.any():
                is_data |= is_empty & _mask(frame.cells[keys[dim]], is_label)
    whole = frame
    frame = whole.without_notes(is_data)
    # A line between the header and the values may give their unit.
    titles = [*(" ".join(whole.row(i)) for i in range(is_data.argmax())), *frame.titles]
    measure = options["measure"] or layout.measure or _titled_measure(titles, frame.source)
    columns = {layout.names[i]: frame.cells[i].rename(layout.names[i]) for i in layout.labels}
    fractions = () if measure == "l" else columns
    numbers = parse_numbers(columns, frame.source, options["decimal"], fractions=fractions)
    stated = headings.sex_of_table(titles)
    rows = pd.concat(
        _labelled(frame, layout, position, numbers[layout.names[position]], stated)
        for position in layout.labels
    )
    if "year" in rows and _are_years_of_birth(rows, layout, titles, options["years"], frame.source):
        rows = rows.rename(columns={"year": "birth_year"})
    if {"year", "birth_year"} <= set(rows):
        rows = rows.drop(columns="birth_year")  # It follows from the year and the age.
    return rows.set_index([dim for dim in labelled.DIMS if dim in rows])["value"].rename(measure)


def _mask(column: pd.Series, test: Callable[[str], bool]) -> np.ndarray:
    return map_distinct(column, lambda cell: test(text_of(cell))).astype(bool)


def _labelled(
    frame: Frame, layout: Layout, position: int, values: np.ndarray, titled_sex: str | None
) -> pd.DataFrame:
    """Return a column's values with their labels: from other columns, its name or the titles."""
    given = ~np.isnan(values)
    rows = pd.DataFrame({"value": values[given]}, frame.cells.index[given])
    heading = layout.headings[position]._replace(measure=None)._asdict()
    across = {"sex": titled_sex} | {dim: label for dim, label in heading.items() if label}
    for dim, parse in _PARSERS.items():
        if dim in layout.labels[position]:
            column = frame.cells[layout.labels[position][dim]][given]
            written = pd.Series(map_distinct(column, text_of), rows.index)
            rows[dim] = parse_each(written, parse, frame.source)
        elif label := across.get(dim):
            rows[dim] = parse(label)
    return rows


def _age(label: str) -> int:
    if not is_age(label):
        raise DataError(f"{label[:60]!r} is not an age. Correct or remove it.")
    return parse_age(label).start


def _middle_year(label: str) -> int:
    """Return the year that a table applies to, which for 2017-2019 is 2018."""
    if not is_year(label):
        raise DataError(f"{label[:60]!r} is not a year. Correct or remove it.")
    period = parse_year(label)
    return period.start + int((period.width or 1) - 1) // 2


def _sex(label: str) -> str:
    if canonical(label) not in headings.SEX_LABELS:
        raise DataError(f"{label[:60]!r} is not a sex. Write male, female or total.")
    return headings.SEX_LABELS[canonical(label)]


_PARSERS = {"sex": _sex, "age": _age, "year": _middle_year, "birth_year": _middle_year}


def _titled_measure(titles: list[str], source: Source) -> str:
    """Return the measure of values that are headed only by sexes or years: by default, q."""
    measures = headings.measures_in_titles(titles) or ["q"]
    if len(measures) > 1:
        raise DataError(
            f"The titles of {source.name} speak of both {' and '.join(measures)}. Say which its "
            f"values are, as in measure={measures[0]!r}."
        )
    return measures[0]


def _are_years_of_birth(
    rows: pd.DataFrame, layout: Layout, titles: list[str], chosen: str | None, source: Source
) -> bool:
    """Whether a table's years are years of birth, by the user's word, its values or its titles."""
    if chosen or "birth_year" in rows:
        return chosen == "birth" and "birth_year" not in rows
    # A generational table starts in one calendar year, so each older cohort starts a year older.
    first_ages = rows[rows["value"] > 0].groupby("year")["age"].min()
    steps = first_ages.diff().dropna()
    if (steps < 0).sum() > 1 and steps.isin([0, -1]).all():
        return True
    kinds = headings.years_in_titles(titles)
    # Names such as lx1960 are the custom of generational tables, but not of those alone.
    is_ambiguous = (
        layout.measure == "l" and sum(bool(one.year) for one in layout.headings.values()) > 1
    )
    if len(kinds) > 1 or (is_ambiguous and not kinds):
        raise DataError(
            f"{source.name} does not show whether its years are calendar years or years of birth. "
            "Give years='calendar' or years='birth'."
        )
    return kinds == ["birth"]
