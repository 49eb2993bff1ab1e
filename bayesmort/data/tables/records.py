"""From a table's rows to records: labels parsed, counts as numbers, totals left out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data import labels
from bayesmort.data.cells import each, plain, text_of
from bayesmort.data.source import Source, counted, listed
from bayesmort.data.tables.counts import parse_counts
from bayesmort.data.tables.headers import role_of
from bayesmort.data.tables.layout import Table
from bayesmort.data.tables.options import KEYS, Options
from bayesmort.errors import DataError


def to_records(table: Table, options: Options) -> pd.DataFrame:
    """Ages and years become spans. Each record keeps its source, and its line as the index."""
    source, rows = table.source, table.rows.copy()
    keys = [key for key in KEYS if key in rows]
    for key in set(keys) & set(options.labels):
        changes = options.labels[key]
        rows[key] = each(rows[key], lambda label: changes.get(plain(label), label))  # noqa: B023
    summed = [name for wanted in options.sum_over if (name := column_named(table, wanted, options))]
    is_total = _totals(rows, table, summed)
    for name in [*keys, *table.others]:
        if (filled := _filled_down(rows[name][~is_total])) is not None:
            rows.loc[~is_total, name] = filled
            if name in keys:
                source.note(f"where the {name} is empty, it is that of the row above.")
    kept = _selected(rows, table, options)
    rows, is_total = rows[kept].copy(), is_total[kept]
    counts = parse_counts(rows[table.measures], source, options, table.is_standard)
    rows = rows.assign(**{name: counts[name].to_numpy() for name in table.measures})
    rows = leave_out(rows, is_total, "of totals", source)
    unstated = _matches(rows, [key for key in keys if key != "country"], labels.NOT_STATED)
    rows = leave_out(rows, unstated, "whose age, year or sex is not stated", source)
    if rows.empty:
        raise DataError(f"{source.name} has only totals. Give a table by age and year.")
    _note_marked_years(rows["year"], source)
    rows = _with_open_ended_age(rows, table)
    parsers = {"age": labels.parse_age, "year": labels.parse_year, "sex": labels.parse_sex}
    for key, parse in (parsers | {"country": lambda name: _country(name, source)}).items():
        if key in rows:
            rows[key] = parse_each(rows[key], parse, source)
    if summed:
        rows = _add_up(rows, summed, table)
    return rows.assign(source=source)


def column_named(table: Table, name: str, options: Options) -> str | None:
    """The column of labels that a user means, by its role or its own name."""
    return next((c for c in (f"({name})", role_of(name, options)) if c in table.rows), None)


def parse_each(column: pd.Series, parse: Callable[[Any], Any], source: Source) -> np.ndarray:
    def parsed(label: str) -> Any:
        try:
            return parse(label)
        except DataError as error:
            raise source.error(column.index[np.argmax(column == label)], error) from None

    return each(column, parsed)


def leave_out(rows: pd.DataFrame, mask: np.ndarray, which: str, source: Source) -> pd.DataFrame:
    if mask.any():
        deaths = (
            f", with {counted(rows['deaths'][mask].sum(), 'death')}" if "deaths" in rows else ""
        )
        source.note(f"left out {counted(mask.sum(), 'record')} {which}{deaths}.")
    return rows[~mask].copy()


def _matches(rows: pd.DataFrame, names: list[str], kind: Any) -> np.ndarray:
    found = np.zeros(len(rows), bool)
    for name in names:
        found |= each(rows[name], lambda cell: bool(kind.fullmatch(plain(cell)))).astype(bool)
    return found


def _totals(rows: pd.DataFrame, table: Table, summed: list[str]) -> np.ndarray:
    """Rows that say Total for their age or year, or say it elsewhere and lack a label."""
    keys = [key for key in KEYS if key in rows]
    found = _matches(rows, ["age", "year", *summed], labels.TOTAL)
    lacks_label = (rows[keys] == "").any(axis=1).to_numpy() & (rows["age"] == "").to_numpy()
    found[lacks_label] |= _matches(rows[lacks_label], [*keys, *table.others], labels.TOTAL)
    if "(notes)" in rows and not table.is_standard:  # where CDC WONDER marks its subtotals
        found |= _matches(rows, ["(notes)"], labels.TOTAL)
    return found


def _filled_down(column: pd.Series) -> np.ndarray | None:
    """Repeat labels that are written only on the first of their rows, as in a merged cell."""
    cells = column.to_numpy(object)
    written = each(column, text_of) != ""
    if not len(cells) or not written[0] or written.mean() > 0.5:
        return None
    if (written[1:] & written[:-1] & (cells[1:] == cells[:-1])).any():
        return None
    return cells[np.maximum.accumulate(np.where(written, np.arange(len(cells)), 0))]


def _selected(rows: pd.DataFrame, table: Table, options: Options) -> np.ndarray:
    kept = np.ones(len(rows), bool)
    for wanted, values in options.where.items():
        if name := column_named(table, wanted, options):
            held = each(rows[name], _comparable)
            if absent := [value for value in values if _comparable(value) not in held]:
                raise DataError(
                    f"{table.source.name} has no rows whose {wanted} is {absent[0]!r}. "
                    f"Choose from {listed(rows[name].unique(), 20)}."
                )
            kept &= pd.Index(held).isin(map(_comparable, values))
            table.source.note(f"kept only the rows whose {wanted} is {listed(values)}.")
    return kept


def _comparable(label: object) -> str:
    return labels.SEXES.get(plain(label), plain(label))


def _note_marked_years(years: pd.Series, source: Source) -> None:
    if marked := [year for year in years.unique() if year.endswith((")", "*"))]:
        say = source.doubt if any("partial" in plain(year) for year in marked) else source.note
        say(f"some years are marked: {listed(marked)}.")


def _with_open_ended_age(rows: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Start an open-ended class after the last age that has a number."""
    is_open = _matches(rows, ["age"], labels.OPEN_ENDED)
    if not is_open.any():
        return rows
    closed = rows[~is_open]
    spans = parse_each(closed["age"], labels.parse_age, table.source)
    ends = np.array([span.start + (span.width or 1) for span in spans])
    has_count = closed[table.measures].notna().any(axis=1).to_numpy()
    if not has_count.any() or np.isinf(start := ends[has_count].max()):
        raise DataError(
            f"{table.source.name} does not show where its open-ended age class starts. "
            "Say so with labels=, as in {'age': {'Y_OPEN': '100+'}}."
        )
    cell = [name for name in ("country", "sex", "year") if name in rows]
    reaching = pd.MultiIndex.from_frame(closed[has_count & (ends == start)][cell])
    wider = is_open & ~pd.MultiIndex.from_frame(rows[cell]).isin(reaching)
    wider &= rows[table.measures].notna().any(axis=1).to_numpy()
    table.source.note(f"the open-ended age class is taken as {start:.0f}+.")
    leave_out(rows, wider, "whose open-ended class starts younger", table.source)
    rows.loc[wider, table.measures] = np.nan
    rows.loc[is_open, "age"] = f"{start:.0f}+"
    is_open[~is_open] = ends <= start
    return rows[is_open].copy()


def _country(name: str, source: Source) -> str:
    if not name:
        raise DataError("the country is empty. Fill it in.")
    if source.encoding_guessed and not name.isascii():
        raise DataError(
            f"the file is not UTF-8, so the name {name!r} may be misspelt. "
            "Give its code page, as in encoding='cp1252', or save it as UTF-8."
        )
    return name


def _add_up(rows: pd.DataFrame, summed: list[str], table: Table) -> pd.DataFrame:
    """Add the parts of each cell. It is missing if one of them is, or has no row."""
    source, measures = table.source, table.measures
    keys = [key for key in KEYS if key in rows and key not in summed]
    names = listed(table.others.get(name, name) for name in summed)
    if "rate" in measures or {"age", "year"} & set(summed):
        raise DataError(f"Cannot add {source.name} over {names}: rates, ages and years do not add.")
    rows = rows.drop_duplicates([*keys, *summed, *measures])
    if (twice := rows.duplicated([*keys, *summed])).any():
        raise source.error(
            rows.index[twice][0],
            f"a second row for the same age, year and {names}. Remove one, or name the column "
            "that tells them apart in sum_over= or where=.",
        )
    groups = rows.groupby(keys, sort=False)
    parts = len(rows.drop_duplicates(summed))
    complete = groups[measures].transform("count") == parts
    totals = groups[measures].transform("sum").where(complete.to_numpy())
    first = ~rows.duplicated(keys).to_numpy()
    source.note(f"added up {counted(parts, 'part')} by {names}.")
    if short := (first & ~complete.all(axis=1).to_numpy()).sum():
        source.note(f"missing, because a part is: {counted(short, 'sum')}.")
    for name in {"exposure", "population"} & set(measures):
        if parts > 1 and (groups[name].nunique() <= 1).all():
            source.doubt(
                f"every {names} has the same {name}, and it was added {parts} times. If the parts "
                "share one population, as causes of death do, choose one with where= instead."
            )
    return rows[keys].assign(**{name: totals[name].to_numpy() for name in measures})[first]
