"""Deaths and exposures from one row for each life."""

from collections.abc import Iterable, Mapping
from itertools import product
from math import prod
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort import progress
from bayesmort.data.cells import alike
from bayesmort.data.labels import GRID
from bayesmort.data.limits import check_grid_size
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError, check_choice
from bayesmort.io.listing import Listing
from bayesmort.io.lives import faults, layout, matching, repeats, split, times
from bayesmort.io.lives.book import Book
from bayesmort.io.lives.columns import NAMES
from bayesmort.io.lives.records import CountedLives, OtherColumns, Records, is_amount
from bayesmort.io.lives.split import Lives
from bayesmort.io.numbers import parse_numbers
from bayesmort.io.options.declaration import several, takes
from bayesmort.io.options.lists import RecordOptions
from bayesmort.io.roles import Roles
from bayesmort.io.source import Source
from bayesmort.io.tables.exposure import with_notes
from bayesmort.io.text import FilePath
from bayesmort.words import counted, listed, place_of

_NOT_DIMENSIONS = {*GRID, *NAMES, "chain", "draw", "deaths", "exposure"} - {"sex"}
_HALF_A_DAY = 0.5 / 365
# The slope of adult log rates with age. It is used only to weight ages against each other.
_GOMPERTZ_SLOPE = 0.1
# Deaths that are overstated by this factor give intervals a fifth too narrow.
_OVERSTATED = 1.5


@takes(RecordOptions)
def read_records(
    path_or_frame: FilePath | pd.DataFrame,
    by: str | Iterable[str] | None = None,
    **options: Unpack[RecordOptions],
) -> MortalityData:
    """Split one row for each life into deaths and exposures, by age last birthday and year.

    The columns are `birth`, `entry`, `exit` and `died`, and optionally `sex`, `amount` and `id`.
    An `entry_age` can stand in for the birth, and a `death_date` for `died`. Times are dates or
    decimal years; those of entry and exit may be decimal ages. Faulty rows are refused, each kind
    with its count and first lines. The result keeps the lives, so that `experience` can count them
    by amounts, by duration and by the other columns.

    Args:
        path_or_frame: Text, xlsx, Parquet, an R data frame, or a pandas one.
        by: Further columns, each of which becomes a dimension of populations.
    """
    by = list(dict.fromkeys(several(by)))
    columns = options["columns"] or {}
    labels = options["labels"] or {}
    weights = options["weights"]
    drop = options["drop"] if isinstance(options["drop"], bool) else several(options["drop"])
    _check_options(by, columns, labels, drop)
    (start, end) = times.window_in_ticks(options["window"])
    dims = [dim for dim in by if dim != "sex"]
    # Without weights, the amounts are not read, and it does not matter which column has them.
    names = {role: one for role, one in NAMES.items() if role != "amount" or weights == "amount"}
    roles = matching.ListRoles(names, {dim: dim for dim in dims} | dict(columns), options["ignore"])
    with progress.step("Reading the records"):
        needed = [*by, *names.keys() & {"amount"}]
        listing = matching.read_people(path_or_frame, roles, needed, options)
        listing = layout.arranged(listing, roles)
        matching.note_columns(listing)
        table, source, named = listing.table, listing.source, listing.columns
        if "sex" in named:
            dims.append("sex")
        book = Book(named, dims, labels, options["dates"], end, source)
        weight = _weight(listing, weights, options["decimal"])
        unusable = ~is_amount(weight)
        all_faults = [
            *book.faults(),
            faults.Fault("bad_amount", unusable, "no usable amount", "Give a number, 0 or more"),
            *repeats.faults(table, named.get("id"), book),
        ]
        kept = faults.rows_to_keep(all_faults, drop, book.died, table.index, source)
        groups = {dim: group.labels for dim, group in book.groups.items()}
        check_grid_size(
            source.name, {dim: len(labels_of_dim) for dim, labels_of_dim in groups.items()}
        )
        whole_lives = book.lives(kept, weight)
        lives = whole_lives.between(start, end)
        if not len(lives.died):
            raise DataError(f"{source.name} has no life left at risk. Check window= and drop=.")
        _note_counts(book.died, kept, lives, source)
        _warn_of_similar_labels(groups, source)
        deaths, exposure = _counts(lives, groups, weights == "amount", source)
    data = with_notes(deaths, exposure, np.ones(deaths.sizes["age"]), source)
    others = OtherColumns.of(listing, kept, roles, options["decimal"])
    records = Records(
        whole_lives, (start, end), groups, weights == "amount", book.by_calendar, others
    )
    return CountedLives.of(data, records)


def _check_options(by: list, columns: Mapping, labels: Mapping, drop: Any) -> None:
    for name in by:
        if not isinstance(name, str) or name in _NOT_DIMENSIONS or "/" in name or not name:
            raise ValueError(
                f"{name!r} cannot name a dimension. Choose another name for by, and give its "
                "column as in by='band', columns={'band': 'its name'}."
            )
    for role in columns:
        check_choice("key of columns", role, [*NAMES, *by])
    for role in labels:
        check_choice("key of labels", role, ["sex", "died", *by])
    for kind in () if isinstance(drop, bool) else drop:
        check_choice("kind of fault", kind, faults.KINDS)


def _weight(listing: Listing, weights: str, decimal: str | None) -> np.ndarray:
    if weights == "amount":
        amounts = {"amount": listing.columns["amount"]}
        return parse_numbers(amounts, listing.source, decimal, advice=None)["amount"]
    if "amount" in map(Roles(NAMES).role_of, listing.table):
        listing.source.note_unused(
            "each life counts as one. To weight the lives by their amounts, give "
            "weights='amount'. An experience study uses the amounts in any case."
        )
    return np.ones(len(listing.table))


def _note_counts(died: np.ndarray, kept: np.ndarray, lives: Lives, source: Source) -> None:
    """Note the counts that a user can compare with the file."""
    source.note(f"it has {counted(len(died), 'row')}, with {counted(died.sum(), 'death')}.")
    if outside := kept.sum() - len(lives.died):
        source.note(
            f"left out {counted(outside, 'row')} with no time at risk and no death in the study."
        )
    if uncounted := died[kept].sum() - lives.died.sum():
        source.note(f"left out {counted(uncounted, 'death')} outside the window.")


def _warn_of_similar_labels(groups: Mapping[str, list], source: Source) -> None:
    for dim, labels in groups.items():
        if near := alike(labels):
            source.warn(
                f"the {dim} labels {listed(map(repr, near))} differ only in how they are typed, "
                "but are read as separate groups. If they are one, join them with labels=."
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
            f"in {counted(sudden.sum(), 'cell')} nobody was at risk, but someone died on a "
            "birthday, on 1 January or on the day of entry. Each such death is given half a day "
            "at risk."
        )
    if by_amounts:
        squares = split.exposure(lives._replace(weight=lives.weight**2), *cells)
        factor = _effective_share(exposure, squares, ages, groups, source)
        deaths = factor * deaths
        exposure = factor * exposure
        source.note(
            f"weighted by amounts, its {counted(lives.died.sum(), 'death')} are as precise as "
            f"{deaths.sum():,.1f} unweighted ones. All deaths and exposures are scaled by one "
            "factor, so that the deaths add up to that."
        )
    died, lived = (xr.DataArray(one.reshape(*sizes.values()), coords) for one in (deaths, exposure))
    return died, lived


def _effective_share(
    amounts: np.ndarray,
    squares: np.ndarray,
    ages: np.ndarray,
    groups: Mapping[str, list],
    source: Source,
) -> float:
    """Return the factor that turns deaths by amounts into Kish's effective number.

    One factor serves all cells and populations, so that every sum stays weighted by amounts.

    Args:
        amounts, squares: Exposures (population, age, year), weighted by amounts and their squares.
    """
    risk = np.exp(_GOMPERTZ_SLOPE * ages)
    first, second = (moment.sum(-1) @ risk for moment in (amounts, squares))
    if not first.any():
        raise DataError(f"{source.name}: every amount is 0. Check the column of amounts.")
    factor = first.sum() / second.sum()
    overstated = factor * np.divide(second, first, np.zeros(len(first)), where=first > 0)
    if overstated.max() > _OVERSTATED:
        labels = list(product(*groups.values()))[overstated.argmax()]
        source.warn(
            f"the amounts of {place_of(dict(zip(groups, labels, strict=True)))} are so large that "
            f"its own intervals should be {np.sqrt(overstated.max()):.1f} times as wide. For "
            "those, read its rows alone."
        )
    return float(factor)
