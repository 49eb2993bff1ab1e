"""Tables of any layout, in one or two files, workbooks or frames."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort import progress
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.causes.jumps import reclassification_warnings
from bayesmort.data.cells import canonical
from bayesmort.data.labels import is_year, year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError, warn_the_caller
from bayesmort.io.frames.reader import UNNAMED, Sheet, Tabular, name_of, read_frames
from bayesmort.io.options.counts import CountOptions
from bayesmort.io.options.declaration import several, takes
from bayesmort.io.readers.gather import gather, is_eurostat
from bayesmort.io.source import Source
from bayesmort.io.tables import headers
from bayesmort.io.tables.causes_across import SEVERAL_CAUSES
from bayesmort.io.tables.exposure import (
    finish,
    from_cohorts,
    looks_by_birth,
    mean_population,
    over_periods,
)
from bayesmort.io.tables.grids import to_grid
from bayesmort.io.tables.layout import Table
from bayesmort.io.tables.options import AT_RISK, EVENTS, KEYS, MEASURES, Options
from bayesmort.io.tables.pairs import join
from bayesmort.io.tables.records import to_records
from bayesmort.io.tables.seasonal import over_weeks, with_seasons
from bayesmort.io.tables.selection import column_named
from bayesmort.io.tables.sums import triangles
from bayesmort.words import listed


@takes(CountOptions)
def read_table(
    path_or_frame: Tabular, exposures: Tabular | None = None, **given: Unpack[CountOptions]
) -> MortalityData:
    """Read deaths and exposures by age and year, and by sex, country and cause if they are there.

    What was inferred, left out or suspected is in the result's `notes`.

    Args:
        path_or_frame: A long or wide table: text, xlsx, Parquet, R's data frames or matrices,
            or a pandas or xarray object.
        exposures: A second table, if the first holds only deaths or rates.
    """
    options = Options(**given)
    inputs = [path_or_frame] if exposures is None else [path_or_frame, exposures]
    sheets = several(given["sheet"])
    notes = list[str]()
    sources = [Source(name_of(item), notes) for item in inputs]
    if exposures is not None and sources[1].name == UNNAMED:
        sources[1] = Source("The second table", notes)
    choices = [[name] for name in sheets] if len(sheets) == len(inputs) else [sheets] * len(inputs)
    sides = [options] if exposures is None else list(map(options.for_side, (EVENTS, AT_RISK)))
    with progress.step("Reading the data"), _notes_on_error(notes):
        files = [_open(*one) for one in zip(inputs, sources, choices, sides, strict=True)]
        tables, sex = gather(files, sides, chosen=bool(sheets))
        _check_options_apply(tables, options)
        whole = Source(" and ".join(dict.fromkeys(source.name for source in sources)), notes)
        grid, basis = _combine(tables, whole, options)
    data = with_seasons(finish(over_weeks(grid, tables), whole, basis), tables)
    if data.causes or options.reclassified:
        data = _with_classification(data, options.reclassified, whole)
    return data.sel(sex=sex) if sex else data


def _with_classification(data: MortalityData, years: list[int], source: Source) -> MortalityData:
    """Name the first years of new classifications, and warn of any others that look like one."""
    if not data.causes:
        raise DataError(
            f"{source.name} is read without causes of death, so no change in their classification "
            "can be named. Leave that option out."
        )
    data = data.with_reclassification(years)
    jumps = reclassification_warnings(table := data.to_dataset())
    for warning in jumps:
        warn_the_caller(warning)
    return MortalityData.from_dataset(table, [*data.notes, *jumps], seasons=data.seasons)


@contextmanager
def _notes_on_error(notes: list[str]) -> Iterator[None]:
    """Attach the notes so far to any DataError, so that the user sees how the file was read."""
    try:
        yield
    except DataError as error:
        for note in dict.fromkeys(notes):
            error.add_note(f"  - {note}")
        raise


def _open(item: Tabular, source: Source, sheets: list, options: Options) -> list[Sheet]:
    frames = read_frames(item, source, headers.CountsHeader(options), sheets, options.encoding)
    first = frames[0][0]
    if first.source.separator == " " and {"Year", "Age", "Female", "Male"} <= set(first.names):
        raise DataError(
            f"{source.name} is an HMD file, which holds only one of deaths and exposures. "
            "Give read_hmd the deaths and the exposures file, without the options for tables."
        )
    return frames


def _check_options_apply(tables: list[Table], options: Options) -> None:
    """Refuse an option that names a column which no table has, since it may be misspelt."""
    names = [name for table in tables for name in table.names]
    written = " | ".join(
        canonical(text) for table in tables for text in (*table.names, *table.titles)
    )
    # Counts can always be referred to by the name of their measure.
    unknown = [name for name in options.roles if name not in written and name not in MEASURES] + [
        name
        for name in (*options.where, *options.sum_over)
        if not any(column_named(table, name, options) for table in tables)
    ]
    chosen = filter(None, [options.cause_column, *options.cause_columns])
    unknown += [name for name in chosen if name not in map(canonical, names)]
    if unknown:
        raise DataError(
            f"{tables[0].source.name} has no column {unknown[0]!r}. "
            f"Its columns are {listed(map(repr, names), 12)}."
        )


def _combine(tables: list[Table], whole: Source, options: Options) -> tuple[xr.Dataset, str | None]:
    """Combine the tables into one grid, and return it with the basis of its exposures."""
    events, at_risk = ([t for t in tables if set(t.measures) & side] for side in (EVENTS, AT_RISK))
    at_risk = at_risk or [table for table in events if set(table.measures) == EVENTS]
    if not (events and at_risk):
        raise _missing_measure_error(tables, whole, "exposure" if events else "deaths")
    first, first_source = _stack(events, whole, options)
    together = [id(table) for table in events] == [id(table) for table in at_risk]
    second, second_source = (first, first_source) if together else _stack(at_risk, whole, options)
    basis = options.basis or _basis(at_risk[0], whole)
    if options.basis is None:
        _check_ages_are_not_cohorts(events[0], second, second_source, basis, together)
    if "rate" in first and "population" in second and "population" not in options.units:
        _warn_of_thousands(second["population"], second_source)
    period = first.attrs["period"]
    step = year_step(second["year"].values)
    if basis == "cohort":
        second = from_cohorts(second, second_source)
    elif "population" in second and second.attrs["period"] == 1 and period == step > 1:
        second = over_periods(second, basis, second_source)
        basis = None
    elif basis in ("january", "december"):
        second = mean_population(second, second, basis, second_source)
    if second is first:
        return first, basis
    return join(first, second, (first_source, second_source)), basis


def _basis(table: Table, whole: Source) -> str | None:
    titled = headers.basis_in([*table.names, *table.titles, whole.name])
    if "population" not in table.measures:
        return titled if titled in ("initial", "cohort") else None
    if not (table.basis or titled) and is_eurostat(table):
        table.source.warn(
            "it is in Eurostat's layout but does not name its data set, and is taken as exposure. "
            "For populations on 1 January, as in demo_pjan, give basis='january'; else "
            "basis='central'."
        )
    return table.basis or titled


def _check_ages_are_not_cohorts(
    events: Table, at_risk: xr.Dataset, source: Source, basis: str | None, together: bool
) -> None:
    """Refuse counts by year of birth that would be taken for counts by age."""
    if not (together or triangles.columns(events.rows)) and headers.are_by_birth(events.titles):
        raise DataError(
            f"{events.source.name} has deaths by year of birth, by its title, so its ages are half "
            "a year too high. Give the deaths by age at death."
        )
    people = at_risk.get("population", None if together else at_risk.get("exposure"))
    if basis in (None, "central") and people is not None and looks_by_birth(people):
        raise DataError(
            f"{source.name} has half as many people at age 0 as at age 1, as a mean population by "
            "year of birth has. If it is one, give basis='cohort'; if its ages are those of the "
            "deaths, basis='central'."
        )


def _warn_of_thousands(people: xr.DataArray, source: Source) -> None:
    """Warn of populations that look like thousands. Beside rates, only their decimals show that."""
    counts = people.values[people.values > 0]
    to_two, to_three = (np.isclose(counts, counts.round(n), 1e-12, 0) for n in (2, 3))
    if to_three.all() and 2 * to_two.sum() < len(counts):
        source.warn(
            "its populations have three decimals, so they look like thousands, and a fit would be "
            "far too uncertain. If they are, give unit=0.001; if not, unit=1."
        )


def _stack(tables: list[Table], whole: Source, options: Options) -> tuple[xr.Dataset, Source]:
    """Return one grid from tables that hold the same measures, and a source that names them."""
    source = tables[0].source
    if len(tables) > 1:
        source = replace(whole, name=listed((table.source.name for table in tables), 2))
    records = [to_records(table, options) for table in tables]
    if (
        len({frozenset(rows.columns.intersection([CAUSE, *KEYS, *MEASURES])) for rows in records})
        > 1
    ):
        raise DataError(
            f"The tables in {source.name} have different columns. Give them the same, or read "
            "one at a time."
        )
    grid = to_grid(pd.concat(records), source, options)
    return grid.assign_attrs(has_regions_across=tables[0].has_regions_across), source


def _missing_measure_error(tables: list[Table], whole: Source, lacks: str) -> DataError:
    held = tables[0].measures[0]
    if held == "value":
        return DataError(
            f"{whole.name} holds one table of counts, so it lacks either deaths or exposures. "
            "Give two files or sheets, the deaths first."
        )
    names = listed(map(repr, filter(None, tables[0].names)), 6)
    fix = "Give two files or sheets, the deaths first"
    if not any(is_year(name) for name in tables[0].names):
        fix += f", or name the column with columns={{{lacks!r}: 'its name'}}"
    causes = f" {SEVERAL_CAUSES}" if lacks == "deaths" else ""
    return DataError(
        f"{whole.name} holds the {held} but lacks the {lacks}: it has no column named {lacks} "
        f"among {names}. {fix}.{causes}"
    )
