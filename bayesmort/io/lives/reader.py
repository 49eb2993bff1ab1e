"""Deaths and exposures from one row for each life."""

from collections.abc import Iterable, Mapping
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort import progress
from bayesmort.data.cells import alike, map_distinct, text_of
from bayesmort.data.labels import GRID
from bayesmort.data.limits import check_grid_size
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError, check_choice
from bayesmort.io.lives import faults, files, split, times
from bayesmort.io.lives.book import Book
from bayesmort.io.lives.columns import NAMES, count_column_names, find
from bayesmort.io.lives.split import Lives
from bayesmort.io.source import Source
from bayesmort.io.tables.counts import looks_numeric, parse_counts
from bayesmort.io.tables.exposure import with_notes
from bayesmort.io.tables.options import Options, several
from bayesmort.io.text import FilePath
from bayesmort.words import counted, listed

_NOT_DIMENSIONS = {*GRID, *NAMES, "chain", "draw", "deaths", "exposure"} - {"sex"}
_HALF_A_DAY = 0.5 / 365
# The slope of adult log rates with age. It is used only to weight ages against each other.
_GOMPERTZ_SLOPE = 0.1


def read_records(
    path_or_frame: FilePath | pd.DataFrame,
    by: str | Iterable[str] | None = None,
    *,
    window: tuple[Any, Any] | None = None,
    weights: str = "lives",
    columns: Mapping[str, str] | None = None,
    labels: Mapping[str, Mapping[Any, Any]] | None = None,
    dates: str | None = None,
    drop: bool | str | Iterable[str] = False,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> MortalityData:
    """Split one row for each life into deaths and exposures, by age last birthday and year.

    The columns are `birth`, `entry`, `exit` and `died`, and optionally `sex`, `amount` and `id`.
    Times are dates or decimal years; those of entry and exit may be decimal ages. Faulty rows are
    refused, each kind with its count and first lines.

    Args:
        path_or_frame: Text, xlsx, Parquet, an R data frame, or a pandas one.
        by: Further columns, each of which becomes a dimension of populations.
        window: The study's first and last year or day. Lives with no exit are at risk to its end.
        weights: "lives", or "amount". Amounts are scaled to as many deaths as they are worth.
        columns: Column names that are not recognised, as in `{"birth": "Geburtstag"}`.
        labels: Labels to rewrite, as in `{"died": {"D": True, "W": False}}`.
        dates: "day_first" or "month_first", where the dates do not show it.
        drop: The kinds of faulty rows to leave out, or True for all that would be refused.
        sheet: A workbook's sheet, or an R file's data frame.
        decimal: The amounts' decimal mark, "." or ",", where they do not show it.
        encoding: The encoding of a text file, such as "cp1251". By default it is detected.
    """
    by = list(dict.fromkeys(several(by)))
    columns = columns or {}
    labels = labels or {}
    drop = drop if isinstance(drop, bool) else several(drop)
    _check_options(by, weights, columns, labels, dates, drop)
    (start, end) = times.window_in_ticks(window)
    options = Options(decimal=decimal)
    with progress.step("Reading the records"):
        score = partial(count_column_names, chosen=columns)
        table, source = files.read(path_or_frame, score, sheet, encoding)
        places = find([text_of(name) for name in table], columns, by, source)
        if not len(table):
            raise DataError(f"{source.name} has no rows under its header. Save it again.")
        named = {role: table.iloc[:, place] for role, place in places.items()}
        dims = [dim for dim in by if dim != "sex"]
        if "sex" in named:
            dims.append("sex")
        book = Book(named, dims, labels, dates, end, source)
        weight = _weight(named, weights, source, options)
        unusable = ~((weight >= 0) & (weight < 1e15))
        all_faults = [
            *book.faults(),
            faults.Fault("bad_amount", unusable, "no usable amount", "Give a number, 0 or more"),
            *faults.repeats(table, named.get("id"), book.entry, book.exit),
        ]
        kept = faults.rows_to_keep(all_faults, drop, book.died, table.index, source)
        groups = {dim: group.labels for dim, group in book.groups.items()}
        check_grid_size(
            source.name, {dim: len(labels_of_dim) for dim, labels_of_dim in groups.items()}
        )
        lives = book.lives(kept, weight).between(start, end)
        if not len(lives.died):
            raise DataError(f"{source.name} has no life left at risk. Check window= and drop=.")
        if outside := kept.sum() - len(lives.died):
            source.note(f"no time at risk and no death in the study: {counted(outside, 'row')}.")
        _warn_of_similar_labels(groups, source)
        deaths, exposure = _counts(lives, groups, weights == "amount", source)
    return with_notes(deaths, exposure, np.ones(deaths.sizes["age"]), source)


def _check_options(
    by: list, weights: str, columns: Mapping, labels: Mapping, dates: str | None, drop: Any
) -> None:
    for name in by:
        if not isinstance(name, str) or name in _NOT_DIMENSIONS or "/" in name or not name:
            raise ValueError(
                f"{name!r} cannot name a dimension. Choose another name for by, and give its "
                "column as in by='band', columns={'band': 'its name'}."
            )
    check_choice("weights", weights, ("lives", "amount"))
    for role in columns:
        check_choice("key of columns", role, [*NAMES, *by])
    for role in labels:
        check_choice("key of labels", role, ["sex", "died", *by])
    if dates is not None:
        check_choice("order of dates", dates, times.ORDERS)
    for kind in () if isinstance(drop, bool) else drop:
        check_choice("kind of fault", kind, faults.KINDS)


def _weight(
    named: Mapping[str, pd.Series], weights: str, source: Source, options: Options
) -> np.ndarray:
    if weights == "lives":
        if "amount" in named:
            source.note("each life counts as one. To weigh them, give weights='amount'.")
        return np.ones(len(named["died"]))
    if "amount" not in named:
        raise DataError(
            f"{source.name} has no single column of amounts. Name it with "
            "columns={'amount': 'its name'}."
        )
    if pd.api.types.is_any_real_numeric_dtype(named["amount"]):
        return named["amount"].to_numpy(float, na_value=np.nan)
    numbers = named["amount"].where(map_distinct(named["amount"], looks_numeric).astype(bool))
    return parse_counts(numbers.to_frame("amount"), source, options).to_numpy()[:, 0]


def _warn_of_similar_labels(groups: Mapping[str, list], source: Source) -> None:
    for dim, labels in groups.items():
        if near := alike(labels):
            source.warn(
                f"{listed(map(repr, near))} are separate in {dim}, though alike. If they are one, "
                "join them with labels=."
            )


def _counts(
    lives: Lives, groups: Mapping[str, list], by_amounts: bool, source: Source
) -> tuple[xr.DataArray, xr.DataArray]:
    ages, years = lives.axes()
    coords: dict[str, Any] = {**groups, "age": ages, "year": years}
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    check_grid_size(source.name, sizes)
    cells = prod(map(len, groups.values())), ages, years
    deaths = split.deaths(lives, *cells)
    exposure = split.exposure(lives, *cells)
    if (sudden := (deaths > 0) & (exposure == 0)).any():
        exposure[sudden] = _HALF_A_DAY * deaths[sudden]
        source.note(
            "half a day at risk is given to deaths on a birthday, on 1 January or on the day of "
            f"entry, where nobody else was at risk: {counted(sudden.sum(), 'cell')}."
        )
    if by_amounts:
        # Kish's effective size. One factor for all cells keeps each sum weighted by amounts.
        squares = split.exposure(lives._replace(weight=lives.weight**2), *cells)
        risk = np.exp(_GOMPERTZ_SLOPE * ages)
        first, second = (moment.sum(-1) @ risk for moment in (exposure, squares))
        factor = np.divide(first, second, np.zeros(len(first)), where=second > 0)[:, None, None]
        deaths = factor * deaths
        exposure = factor * exposure
        source.note(
            f"weighted by amounts, its {counted(lives.died.sum(), 'death')} are worth "
            f"{deaths.sum():,.1f}. Deaths and exposures are scaled to that, in each population."
        )
    died, lived = (xr.DataArray(one.reshape(*sizes.values()), coords) for one in (deaths, exposure))
    return died, lived
