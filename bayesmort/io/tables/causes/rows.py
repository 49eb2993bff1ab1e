"""A record for every cause in every cell, each with the exposure that the causes share."""

from functools import partial

import numpy as np
import pandas as pd

from bayesmort.data import limits
from bayesmort.data.causes import names
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.cells import canonical, map_distinct, text_of
from bayesmort.data.labels import GRID
from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.io.tables.layout import Table
from bayesmort.io.tables.options import AT_RISK, CENSORED_RANGE, ROWS, Options
from bayesmort.io.tables.selection import cause_columns
from bayesmort.io.tables.sums.adding import (
    added,
    counts_in,
    has_one_set_of_ages,
    keys_in,
    starts_of,
    without_repeats,
)
from bayesmort.io.tables.suppressed import BLANK
from bayesmort.words import counted, listed

_UNNAMED = "not stated"
# Publishers that withhold small counts show none below this.
_LOWEST_LIMIT = 3
# A cause that has this many deaths in the years on either side did not have none between them.
_MANY = 20
_ROUNDING = 1e-6


def with_causes(
    rows: pd.DataFrame, finer: list[str], table: Table, options: Options
) -> pd.DataFrame:
    """Use a column of causes as the `cause`, if it separates rows and is not to be added over."""
    columns = cause_columns(table, options)
    if not columns or {ROWS, *columns} & set(finer):
        return rows
    cell = [*keys_in(rows), *finer]
    repeats = {name: rows.duplicated([*cell, name]).sum() for name in columns}
    fewest = rows.duplicated([*cell, *columns]).sum()
    if fewest == rows.duplicated(cell).sum():
        return rows
    # Chapters and their parts may need both columns. Of a name and its code, the name is enough.
    used = [name for name in columns if repeats[name] == fewest][:1] or columns
    texts = zip(*(map_distinct(rows[name], text_of) for name in used), strict=True)
    written = pd.Series([": ".join(dict.fromkeys(filter(None, parts))) for parts in texts])
    spellings = {canonical(name): name for name in written.unique()[::-1]}
    if used != [f"({CAUSE})"]:
        table.source.note(f"read {listed(repr(table.others[name]) for name in used)} as the cause.")
    causes = map_distinct(written, lambda name: spellings[canonical(name)] or _UNNAMED)
    return rows.drop(columns=columns).assign(**{CAUSE: causes})


def completed(rows: pd.DataFrame, finer: list[str], table: Table, options: Options) -> pd.DataFrame:
    """Return a record for each cause in each cell. `finer` names columns that divide a cell."""
    source = table.source
    cell = list(dict.fromkeys(name for name in (*keys_in(rows), *finer) if name != CAUSE))
    rows = without_repeats(rows, [*cell, CAUSE], source)
    if rows.duplicated([*cell, CAUSE]).any():
        return rows  # Another column splits the rows, and `to_grid` will name it in its error.
    events = [name for name in counts_in(rows) if name not in AT_RISK]
    cells = rows.drop_duplicates(cell).drop(columns=[CAUSE, BLANK, *events], errors="ignore")
    for name in AT_RISK & set(rows):
        cells[name] = _shared(rows, cell, name, source)
    if not events:
        return cells
    if not AT_RISK & set(rows):
        cells = _with_every_age(cells, cell)
    # A row with no deaths may be there only to give the exposure.
    causes = rows[CAUSE][rows[events[0]].notna().to_numpy()].drop_duplicates()
    limits.check_grid_size(source.name, {CAUSE: len(causes), "age and year": len(cells)})
    full = cells.reset_index(names="line").merge(causes, "cross")
    given = rows[[*cell, CAUSE, *events]].reset_index(names="given line")
    full = full.merge(given, "left", [*cell, CAUSE])
    has_row = full["given line"].notna().to_numpy()
    full.index = pd.Index(full.pop("given line").astype(object).where(has_row, full.pop("line")))
    if full[events[0]].isna().any():
        full = _with_gaps_filled(full, has_row, cell, source, options)
    if "deaths" in full and (full["deaths"] < 0).any():
        full = _without_negative_remainders(full, cell, source)
    return _relabelled(full, cell, options)


def _shared(rows: pd.DataFrame, cell: list[str], measure: str, source: Source) -> np.ndarray:
    """Return each cell's exposure. Its causes may leave it empty or zero, but may not disagree."""
    groups = rows.groupby(cell, sort=False, dropna=False)[measure]
    largest = groups.transform("max").to_numpy()
    values = rows[measure].to_numpy()
    if (differs := (values != 0) & (values < largest * (1 - _ROUNDING))).any():
        at = differs.argmax()
        row = rows.iloc[at]
        raise source.error(
            rows.index[at],
            f"the {measure} of {row[CAUSE]} at age {row['age']} in {row['year']} is "
            f"{values[at]:.10g}, but another cause's is {largest[at]:.10g}. Everyone is exposed to "
            f"every cause, so give each the whole population's {measure}, or give it once.",
        )
    return groups.max().to_numpy()


def _with_every_age(cells: pd.DataFrame, cell: list[str]) -> pd.DataFrame:
    """Add the ages that have no row at all, as a table of deaths alone may leave them out."""
    if not has_one_set_of_ages(cells) or set(cell) - set(keys_in(cells)):
        return cells
    ages = cells["age"].drop_duplicates()
    years = cells.drop_duplicates([name for name in cell if name != "age"]).drop(columns="age")
    return years.reset_index(names="line").merge(ages, "cross").set_index("line")


def _with_gaps_filled(
    rows: pd.DataFrame, has_row: np.ndarray, cell: list[str], source: Source, options: Options
) -> pd.DataFrame:
    """Make a cause's absent count zero or censored, where the table shows that it means so.

    Any other gap stays missing.
    """
    measure = "deaths" if "deaths" in rows else "rate"
    counts = rows[measure]
    if measure == "rate" and (at_risk := AT_RISK & set(rows)):
        counts = counts * rows[min(at_risk)].to_numpy()
    is_exact = ~(rows.get(CENSORED_RANGE, 0 * counts) > 0).to_numpy()
    shown = counts[is_exact]
    is_total = map_distinct(rows[CAUSE], names.is_total).astype(bool)
    withholds = (options.suppressed or 1) > 1 and measure == "deaths"
    nearby = _nearest_counts(rows, counts, cell)
    # A cell that has no count at all is missing if its rows are there, or if its age never has one.
    may_be_empty = (withholds | ~has_row) & ~np.isnan(nearby)
    is_gap = _gaps(rows, counts, cell, is_total, may_be_empty)
    is_unlisted = is_gap & _outside_its_years(rows, counts)
    if not options.reclassified:
        _warn_of_unlisted_years(rows, is_unlisted & ~is_total & (nearby >= _MANY), source)
    is_small = is_gap & ~is_unlisted & ~(nearby >= max(_MANY, 3 * (options.suppressed or 0)))
    is_zero = is_unlisted
    is_censored = np.zeros(len(rows), bool)
    if withholds:
        is_censored = is_small
    elif options.suppressed or shown[shown > 0].min() < _LOWEST_LIMIT:
        # A cause whose zeros are written is left out only where it cannot occur.
        writes_zeros = rows[CAUSE].isin(rows[CAUSE][is_exact & (counts == 0).to_numpy()]).to_numpy()
        is_zero = is_zero | (is_small & (np.isnan(nearby) | ~writes_zeros))
    elif (is_small & ~has_row).any() and not is_total.any():
        raise _unclear_gap(rows[is_small & ~has_row], shown[shown > 0].min(), source)
    rows = rows.assign(**{measure: np.where(is_zero | is_censored, 0, rows[measure])})
    if is_censored.any() or CENSORED_RANGE in rows:
        most = ((options.suppressed or 1) - 1) / options.units.get("deaths", 1)
        ranges = np.nan_to_num(rows.get(CENSORED_RANGE, 0.0))
        rows[CENSORED_RANGE] = np.where(is_censored, most, ranges)
    if is_zero.any():
        source.note(f"a cause with no count has no deaths, in {counted(is_zero.sum(), 'cell')}.")
    if is_censored.any():
        below = f"is censored below {options.suppressed}"
        source.note(f"a cause with no count {below}, in {counted(is_censored.sum(), 'cell')}.")
    return rows


def _gaps(
    rows: pd.DataFrame,
    counts: pd.Series,
    cell: list[str],
    is_total: np.ndarray,
    may_be_empty: np.ndarray,
) -> np.ndarray:
    """Mask the absent counts about which the rest of their cell and year may say something."""
    by_cell = rows.assign(count=counts.to_numpy()).groupby(cell, sort=False, dropna=False)["count"]
    is_gap = counts.isna().to_numpy() & ((by_cell.transform("count") > 0).to_numpy() | may_be_empty)
    is_gap &= ~is_total | (by_cell.transform("sum") == 0).to_numpy()
    years_by_cause = set(rows["year"][counts.notna().to_numpy() & ~is_total])
    return is_gap & rows["year"].isin(years_by_cause).to_numpy()


def _nearest_counts(rows: pd.DataFrame, counts: pd.Series, cell: list[str]) -> np.ndarray:
    """Return the smaller of the cause's counts in the nearest years before and after.

    If no year has one, it is that of the nearest ages on both sides, or else NaN.
    """

    def on_each_side(key: str) -> list[np.ndarray]:
        series = [CAUSE, *(name for name in cell if name != key)]
        ordered = rows[series].assign(count=counts.to_numpy(), start=starts_of(rows[key]))
        ordered = ordered.reset_index(drop=True).sort_values("start", kind="stable")
        groups = ordered.groupby(series, sort=False, dropna=False)["count"]
        return [side.sort_index().to_numpy() for side in (groups.ffill(), groups.bfill())]

    by_year = np.fmin(*on_each_side("year"))
    by_age = np.minimum(*on_each_side("age"))
    return np.where(np.isnan(by_year) & (by_age >= _MANY), by_age, by_year)


def _outside_its_years(rows: pd.DataFrame, counts: pd.Series) -> np.ndarray:
    """Mask the years before a cause is first listed, and those after another takes its place."""
    years = starts_of(rows["year"])
    listed_in = pd.Series(np.where(counts.notna(), years, np.nan)).groupby(rows[CAUSE].to_numpy())
    first = listed_in.transform("min").to_numpy()
    last = listed_in.transform("max").to_numpy()
    distinct = np.unique(years)
    is_replaced = np.isin(last, distinct[:-1][np.isin(distinct[1:], first)])
    return (years < first) | ((years > last) & is_replaced)


def _warn_of_unlisted_years(rows: pd.DataFrame, is_unlisted: np.ndarray, source: Source) -> None:
    if is_unlisted.any():
        years = pd.Series(starts_of(rows["year"])[is_unlisted]).groupby(
            rows[CAUSE].to_numpy()[is_unlisted]
        )
        spans = (f"{cause} from {some.min()} to {some.max()}" for cause, some in years)
        source.warn(
            f"some causes are not listed in all years, and are taken to have no deaths there: "
            f"{listed(spans, 4)}. If the classification changed, give reclassified=; if those "
            "deaths are lacking, select the years that have them."
        )


def _unclear_gap(gaps: pd.DataFrame, smallest: float, source: Source) -> DataError:
    row = gaps.iloc[0]
    which = ", ".join(row[key] for key in keys_in(gaps) if key not in GRID)
    return DataError(
        f"{source.name} has no row for {which} at age {row['age']} in {row['year']}, and no "
        f"count below {smallest:g}, so small counts may be withheld. Give the smallest count that "
        "is shown, as in suppressed=10; or suppressed=1 if a cause with no row had no deaths."
    )


def _without_negative_remainders(
    rows: pd.DataFrame, cell: list[str], source: Source
) -> pd.DataFrame:
    """Set to zero the slightly negative deaths that a redistribution among causes can leave."""
    deaths = rows["deaths"].to_numpy()
    is_total = map_distinct(rows[CAUSE], names.is_total).astype(bool)
    lacking = np.where((deaths > -1) & (deaths < 0) & ~is_total, deaths, 0)
    if not lacking.any():
        return rows
    groups = rows.assign(lacking=lacking, size=np.where(is_total, np.nan, deaths))
    by_cell = groups.groupby(cell, sort=False, dropna=False)
    is_largest = by_cell["size"].rank("first", ascending=False).to_numpy() == 1
    source.warn(
        f"negative by less than one death: {counted((lacking < 0).sum(), 'count')}, first at "
        f"{source.unit} {rows.index[lacking < 0][0]}. Each is read as 0, and the largest cause of "
        "its age and year makes up the difference."
    )
    moved = is_largest * by_cell["lacking"].transform("sum").to_numpy()
    return rows.assign(deaths=deaths - lacking + moved)


def _relabelled(rows: pd.DataFrame, cell: list[str], options: Options) -> pd.DataFrame:
    """Apply `labels=` to the causes, and add up those that get the same name."""
    if CAUSE not in options.labels:
        return rows
    rows = rows.assign(**{CAUSE: map_distinct(rows[CAUSE], partial(options.relabelled, CAUSE))})
    firsts = rows.drop_duplicates([*cell, CAUSE])
    shared = {name: firsts[name].to_numpy() for name in AT_RISK & set(rows)}
    return added(rows, [*cell, CAUSE]).assign(**shared)
