"""From a table's rows to records: labels parsed, counts as numbers, totals left out."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data import labels
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.cells import canonical, map_distinct, text_of
from bayesmort.errors import DataError
from bayesmort.io.numbers import looks_numeric, parse_numbers
from bayesmort.io.source import Source
from bayesmort.io.tables import suppressed
from bayesmort.io.tables.causes.rows import completed, with_causes
from bayesmort.io.tables.headers import heading
from bayesmort.io.tables.layout import Table
from bayesmort.io.tables.options import AT_RISK, CENSORED_RANGE, EVENTS, KEYS, ROWS, Options
from bayesmort.io.tables.selection import column_named, matches, selected, with_places
from bayesmort.io.tables.sums import oldest, seasons, triangles
from bayesmort.io.tables.sums.adding import keys_in, leave_out
from bayesmort.io.tables.sums.cells import sum_to_cells
from bayesmort.io.tables.sums.withheld import with_parts_censored
from bayesmort.words import listed

_STATUS = re.compile(r"\((obs )?(status|flags?( and footnotes)?)\)")


def to_records(table: Table, options: Options) -> pd.DataFrame:
    """Parse a table's rows into records, one for each cell.

    Ages and years become spans. Each record keeps its source, and has its line number as the index.
    """
    source = table.source
    rows = table.rows.copy()
    # Causes get their new names later, since several may be joined under one.
    for key in [key for key in options.labels if key != CAUSE]:
        if name := key if key in rows else column_named(table, key, options):
            rows[name] = map_distinct(rows[name], partial(options.relabelled, key))
    summed = [name for wanted in options.sum_over if (name := column_named(table, wanted, options))]
    is_total = _totals(rows, table)
    for name in [*keys_in(rows), *table.others]:
        filled = None if _STATUS.fullmatch(name) else _filled_down(rows[name][~is_total])
        if filled is not None:
            rows.loc[~is_total, name] = filled
            if name in KEYS:
                source.note(f"where the {name} is empty, it is that of the row above.")
    # Decide before selecting rows whether 1950-1955 includes its last year, since the whole table
    # shows that best.
    shorter = {key: _shorter_ranges(rows[key], source) for key in ("age", "year")}
    kept = selected(rows, table, options)
    rows = _with_numbers(rows[kept].copy(), is_total[kept], table, options)
    finer = [*seasons.columns(rows), *triangles.columns(rows), *summed]
    rows = with_causes(rows, finer, table, options)
    rows = with_places(rows, [*keys_in(rows), *finer], table)
    _note_marked_years(rows, table, options)
    rows = _with_labels(seasons.split_from_years(rows), shorter, table)
    if CAUSE in rows:
        rows = completed(rows, [*seasons.columns(rows), *finer], table, options)
    elif options.suppressed and options.suppressed > 1:
        rows = _with_withheld_terms(rows, summed, table, options)
    return sum_to_cells(rows, summed, table, options).assign(source=source)


def _with_withheld_terms(
    rows: pd.DataFrame, summed: list[str], table: Table, options: Options
) -> pd.DataFrame:
    """Censor the suppressed counts now, if records will be added up."""
    times = [*seasons.columns(rows), *triangles.columns(rows)]
    parts = [name for name in dict.fromkeys([*times, *summed]) if name not in KEYS]
    if not (times or summed or options.open_from):
        return rows
    # Not every year has every week or cohort, and the rows of a list are no fixed parts.
    adds_rows = not times and ROWS not in summed
    return with_parts_censored(rows, parts, table.source, options, adds_rows)


def _with_numbers(
    rows: pd.DataFrame, is_total: np.ndarray, table: Table, options: Options
) -> pd.DataFrame:
    """Drop the totals and unstated labels, and parse the counts in the user's units."""
    source = table.source
    measures = table.measures
    dated = [key for key in keys_in(rows) if key != "country"] + seasons.columns(rows)
    unstated = matches(rows, dated, labels.NOT_STATED)
    if (unused := is_total | unstated).any():  # whatever marks they hold do not matter
        for name in measures:
            rows[name] = rows[name].mask(
                unused & ~map_distinct(rows[name], looks_numeric).astype(bool), None
            )
    if "deaths" in rows:
        rows = suppressed.read_marks(rows, source, options)
    # A name such as "Population (thousands)" gives the unit, unless the user does.
    names = {one: name for one, name in options.columns.items() if one not in options.units}
    counts = parse_numbers(
        {one: rows[one].rename(names.get(one, one)) for one in measures},
        source,
        options.decimal,
        fractions=["rate"],
        missing=options.missing,
        prefers_point=table.is_standard,
        advice=_advice_on_a_mark,
    )
    rows = rows.assign(**counts)
    rows = leave_out(rows, is_total, "of totals", source)
    rows = leave_out(rows, unstated[~is_total], "whose age, year or sex is not stated", source)
    if rows.empty:
        raise DataError(f"{source.name} has only totals. Give a table by age and year.")
    _refuse_negative_codes(rows, table)
    for name in [name for name in measures if name in options.units]:
        columns = [name, CENSORED_RANGE] if name == "deaths" and CENSORED_RANGE in rows else [name]
        rows[columns] /= options.units[name]
        source.note(f"its {name} column is divided by {options.units[name]:g}.")
    return rows


def _refuse_negative_codes(rows: pd.DataFrame, table: Table) -> None:
    """Refuse a code such as -999 before a sum hides it. A fraction may be a rounded remainder."""
    for name in table.measures:
        if len(coded := rows[(rows[name] < 0) & (rows[name] == rows[name].round())]):
            row = coded.iloc[0]
            raise table.source.error(
                row.name,
                f"a negative count at age {row['age']} in {row['year']}: {name} {row[name]:g}. "
                + _advice_on_a_mark(name, ""),
            )


def _advice_on_a_mark(measure: str, text: str) -> str:
    advice = "Correct it, or list it in missing= if it marks an unknown value."
    if text == "-":
        advice += f" If it means zero, give labels={{{measure!r}: {{'-': 0}}}}."
    return advice


def _shorter_ranges(column: pd.Series, source: Source) -> dict[labels.Span, labels.Span]:
    is_span, parse = {
        "age": (labels.is_age, labels.parse_age),
        "year": (labels.is_year, labels.parse_year),
    }[str(column.name)]
    shorter = labels.without_shared_ends(
        parse(label) for label in column.unique() if is_span(label)
    )
    if shorter:
        old, new = next(iter(shorter.items()))
        source.note(f"each range of {column.name}s ends where the next starts, so {old} is {new}.")
    return shorter


def _with_labels(rows: pd.DataFrame, shorter: dict[str, dict], table: Table) -> pd.DataFrame:
    def age(label: str) -> labels.Span:
        if labels.OPEN_ENDED.fullmatch(canonical(label)):
            return oldest.UNPLACED
        return shorter["age"].get(span := labels.parse_age(label), span)

    def year(label: str) -> labels.Span:
        return shorter["year"].get(span := labels.parse_year(label), span)

    if len(days := set(map(labels.day_of, rows["year"].unique()))) == 1:
        table.basis = days.pop()
    elif len(days - {None}) > 1 and AT_RISK & set(rows):
        raise DataError(
            f"{table.source.name} has counts on different days of the year: "
            f"{listed(rows['year'].unique(), 4)}. Keep those of one day."
        )
    parsers = {"age": age, "year": year, "sex": labels.parse_sex}
    for key, parse in (parsers | {"country": lambda name: _country(name, table.source)}).items():
        if key in rows:
            rows[key] = parse_each(rows[key], parse, table.source)
    return rows


def parse_each(column: pd.Series, parse: Callable[[Any], Any], source: Source) -> np.ndarray:
    def parsed(label: str) -> Any:
        try:
            return parse(label)
        except DataError as error:
            raise source.error(column.index[np.argmax(column == label)], error) from None

    return map_distinct(column, parsed)


def _totals(rows: pd.DataFrame, table: Table) -> np.ndarray:
    """Mask the rows that say Total for their age or year, or say it elsewhere and have no age."""
    keys = keys_in(rows)
    is_total = matches(rows, ["age", "year", *seasons.columns(rows)], labels.TOTAL)
    lacks_label = (rows[keys] == "").any(axis=1).to_numpy() & (rows["age"] == "").to_numpy()
    is_total[lacks_label] |= matches(rows[lacks_label], [*keys, *table.others], labels.TOTAL)
    if "(notes)" in rows and not table.is_standard:  # where CDC WONDER marks its subtotals
        is_total |= matches(rows, ["(notes)"], labels.TOTAL)
    return is_total


def _filled_down(column: pd.Series) -> np.ndarray | None:
    """Repeat labels that are written only on the first of their rows, as in a merged cell."""
    cells = column.to_numpy(object)
    written = map_distinct(column, text_of) != ""
    if not len(cells) or not written[0] or written.mean() > 0.5:
        return None
    if (written[1:] & written[:-1] & (cells[1:] == cells[:-1])).any():
        return None
    return cells[np.maximum.accumulate(np.where(written, np.arange(len(cells)), 0))]


def _note_marked_years(rows: pd.DataFrame, table: Table, options: Options) -> None:
    """Warn of provisional years, whose deaths are too few and would start a forecast too low."""
    marked = [year for year in rows["year"].unique() if labels.year_mark(year)]
    unfinished = [year for year in marked if labels.UNFINISHED.search(labels.year_mark(year))]
    unfinished += [
        name
        for name in table.names
        if labels.UNFINISHED.search(canonical(name))
        and heading(name, options).year in set(rows["year"])
    ]
    for name in filter(_STATUS.fullmatch, table.others):
        flags = rows[name][(rows["year"] == rows["year"].max()).to_numpy()].unique()
        if any(
            re.fullmatch(r"[bde]*p", f) or labels.UNFINISHED.search(f)
            for f in map(canonical, flags)
        ):
            unfinished.append(f"{rows['year'].max()} (in {table.others[name]})")
    if unfinished and EVENTS & set(rows):
        table.source.warn(
            f"some years are marked as provisional or partial: {listed(unfinished)}. Their deaths "
            "may be too few, and a forecast would start too low. Select the years before them."
        )
    elif marked:
        table.source.note(f"some years are marked: {listed(marked)}.")


def _country(name: str, source: Source) -> str:
    if not name:
        raise DataError("the country is empty. Fill it in.")
    if source.encoding_guessed and not name.isascii():
        raise DataError(
            f"the file is not UTF-8, so the name {name!r} may be misspelt. "
            "Give its code page, as in encoding='cp1252', or save it as UTF-8."
        )
    return name
