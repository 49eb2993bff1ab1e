"""Choosing the tables to read from files and sheets, and deciding what each one counts."""

import re
from dataclasses import replace

from bayesmort.data.cells import canonical, map_distinct
from bayesmort.data.labels import day_of, sex_in_titles
from bayesmort.errors import DataError
from bayesmort.io.frames.reader import Sheet
from bayesmort.io.tables import headers
from bayesmort.io.tables.layout import Table, to_table
from bayesmort.io.tables.options import AT_RISK, EVENTS, MEASURES, Options
from bayesmort.words import listed


def gather(
    files: list[list[Sheet]], sides: list[Options], chosen: bool
) -> tuple[list[Table], str | None]:
    """Return the tables with their measures named, and the sex if all their titles give the same.

    `sides` has the options for each file, and `chosen` says whether the user named the sheets.
    """
    groups = [_tables(*one, chosen) for one in zip(files, sides, strict=True)]
    if chosen and len(groups) == 1 and _is_pair(groups[0]):
        groups = [[table] for table in groups[0]]
    if len(groups) == 2:
        groups = [
            [_take_side(table, side, sides[0]) for table in group]
            for group, side in zip(groups, (EVENTS, AT_RISK), strict=True)
        ]
    tables = [table for group in groups for table in group]
    if len(tables) > 1 and (unnamed := [t for t in tables if t.measures == ["value"]]):
        raise DataError(
            f"{unnamed[0].source.name} does not say whether it holds deaths or exposures. Write "
            "Deaths or Exposure above each table, or give two files or sheets, the deaths first."
        )
    if any(AT_RISK & set(table.measures) for table in tables):
        for table in [table for table in tables if set(table.measures) >= EVENTS]:
            table.rows = table.rows.drop(columns="rate")
    return tables, _label_sexes(tables)


def _tables(sheets: list[Sheet], options: Options, chosen: bool) -> list[Table]:
    if chosen or len(sheets) == 1:
        return [table for sheet in sheets for table in _in_sheet(sheet, options)]
    names = listed((repr(sheet[0].title) for sheet in sheets), 20)
    file, kind = re.split(r", (sheet|object) ", sheets[0][0].source.name + ", sheet ")[:2]
    undecided = DataError(
        f"{file} has tables in the {kind}s {names}. "
        "Choose with sheet=: one name, or those of the deaths and the exposures."
    )
    try:
        tables = [table for sheet in sheets for table in _in_sheet(sheet, options)]
    except DataError as error:
        raise DataError(f"{undecided} Not all can be read: {error}") from None
    # Sheets belong together only if each says what sets it apart from the others.
    traits = {(*table.measures, _titled_sex(table), *_sole_labels(table)) for table in tables}
    if len(traits) < len(tables) or any(map(_is_complete, tables)):
        raise undecided
    tables[0].source.notes.append(f"The {kind}s {names} are read together.")
    return tables


def _in_sheet(sheet: Sheet, options: Options) -> list[Table]:
    tables = []
    for frame in sheet:
        if (table := to_table(frame, options)) is not None:
            tables += _with_measures_named(table, options)
        elif tables:
            frame.source.note(f"left out the table from {frame.cells.index[0]} on: it has no ages.")
        else:
            raise DataError(
                f"{frame.source.name} has no ages in its first column. Name the column that has "
                "them with columns={'age': 'its name'}, or rewrite them with labels=."
            )
    return tables


def _with_measures_named(table: Table, options: Options) -> list[Table]:
    """Name a table's unnamed counts, from a column that labels each row or from a title."""
    if table.measures != ["value"]:
        written = set(map(canonical, table.names))
        roles = {one: _corrected(one, options) for one in table.measures if one not in written}
        free = {one: role for one, role in roles.items() if role not in table.rows}
        return [replace(table, rows=table.rows.rename(columns=free))]
    for name in table.others:
        marks = map_distinct(table.rows[name], options.matcher.role_of)
        if set(marks) & EVENTS and set(marks) & AT_RISK:
            kept = [min(set(marks) & side) for side in (EVENTS, AT_RISK)]
            table.source.note(
                f"{' and '.join(kept)} are the rows so marked in {table.others[name]}."
            )
            return [_named(replace(table, rows=table.rows[marks == role]), role) for role in kept]
    measure = headers.measure_in(table.titles)
    return [_named(table, _corrected(measure, options)) if measure else table]


def _corrected(measure: str, options: Options) -> str:
    """Apply a mapping such as `columns={"rate": "deaths"}` to a measure, whatever names it."""
    return role if (role := options.roles.get(measure)) in MEASURES else measure


def _named(table: Table, measure: str) -> Table:
    return replace(table, rows=table.rows.rename(columns={"value": measure}))


def _take_side(table: Table, side: set[str], options: Options) -> Table:
    """Keep only the measures in `side`: deaths for the first table, exposures for the second."""
    if table.measures == ["value"]:
        requested = [role for role in options.columns if role in side]
        # Eurostat's tables, and any that are by date, count heads and not person-years.
        counts_heads = is_eurostat(table) or any(map(day_of, table.rows["year"].unique()))
        default = "population" if side == AT_RISK and counts_heads else min(side)
        return _named(table, requested[0] if requested else default)
    if not set(table.measures) & side:
        raise DataError(
            f"{table.source.name} holds {table.measures[0]}, not {min(side)}, by its name or "
            "titles. Give the deaths first and the exposures second."
        )
    return replace(table, rows=table.rows.drop(columns=list(set(table.measures) - side)))


def is_eurostat(table: Table) -> bool:
    names = {canonical(name).partition(":")[0] for name in table.names}
    return "geo" in names and bool(names & {"freq", "unit", "time period"})


def _is_complete(table: Table) -> bool:
    return bool(set(table.measures) & EVENTS and set(table.measures) & AT_RISK)


def _is_pair(tables: list[Table]) -> bool:
    """Whether two chosen sheets are the deaths and the exposures, and not two of a kind."""
    if len(tables) != 2:
        return False
    return tables[0].measures != tables[1].measures or tables[0].measures == ["value"]


def _sole_labels(table: Table) -> list[str]:
    columns = [table.rows[key] for key in ("sex", "age") if key in table.rows]
    return [column.iloc[0] for column in columns if column.nunique() == 1]


def _titled_sex(table: Table) -> str | None:
    return None if "sex" in table.rows else sex_in_titles(table.titles)


def _label_sexes(tables: list[Table]) -> str | None:
    """Add the sex in each table's title as a column, if there are several and all have a sex.

    Return that sex if it is the same for all the tables.
    """
    sexes = [_titled_sex(table) for table in tables]
    if len(tables) == 1 or not all(
        sex or "sex" in t.rows for t, sex in zip(tables, sexes, strict=True)
    ):
        return None
    for table, sex in zip(tables, sexes, strict=True):
        if sex:
            table.rows = table.rows.assign(sex=sex)
            table.source.note(f"its sex is taken as {sex}, from its name or title.")
    return sexes[0] if len(set(sexes)) == 1 else None
