"""One open age group for a table in which it starts at different ages."""

import numpy as np
import pandas as pd

from bayesmort.data import labels
from bayesmort.data.cells import map_distinct
from bayesmort.data.labels import Span
from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.io.tables.options import MEASURES
from bayesmort.io.tables.sums.adding import added, counts_in, in_open_group, keys_in, starts_of
from bayesmort.words import counted

UNPLACED = Span(-1, np.inf)  # an open class whose label does not say where it starts
_NEARLY_ALL_DEAD = 100


def place_open_classes(rows: pd.DataFrame, parts: list[str], source: Source) -> pd.DataFrame:
    """Start each `UNPLACED` class after the last age that has a number in its year."""
    is_open = map_distinct(rows["age"], UNPLACED.__eq__).astype(bool)
    if not is_open.any():
        return rows
    has_count = _has_count(rows)
    ends = map_distinct(rows["age"], lambda span: span.start + (span.width or 1)).astype(float)
    cell = [name for name in dict.fromkeys([*keys_in(rows), *parts]) if name != "age"]
    reach = _highest(rows, np.where(has_count & ~is_open, ends, np.nan), cell)
    if np.isnan(reach).all() or np.isinf(reach).any():
        raise DataError(
            f"{source.name} does not show where its open-ended age class starts. "
            "Say so, as in labels={'age': {'its label': '100+'}}."
        )
    last = np.nanmax(reach)
    source.note(
        f"the open-ended age class starts after the last age with a number, at most {last:.0f}."
    )
    rows = rows.copy()
    unknown = is_open & (np.isnan(reach) | ~has_count)
    rows.loc[unknown, counts_in(rows)] = np.nan
    starts = pd.Series(np.where(unknown, last, reach)[is_open])
    ages = rows["age"].to_numpy(object, copy=True)
    ages[is_open] = map_distinct(starts, lambda start: Span(int(start), np.inf))
    return rows.assign(age=ages)[is_open | (ends <= last)]


def with_one_open_age(rows: pd.DataFrame, wanted: int | None, source: Source) -> pd.DataFrame:
    """Sum the oldest ages into one open group.

    It starts at `wanted`, or else at the highest age that all countries reach. It is missing in a
    year whose open group starts at a younger age.
    """
    is_open = in_open_group(rows)
    if wanted is None and len(set(rows["age"][is_open])) < 2:
        return rows
    starts = starts_of(rows["age"]).astype(float)
    if not is_open.any():
        is_open = starts == starts.max()
        if wanted and wanted < starts.max() < _NEARLY_ALL_DEAD:
            source.warn(
                f"its ages stop at {starts.max():.0f}. Unless that age holds all older people, "
                f"the group {wanted}+ lacks them and its rate is too low."
            )
    has_count = _has_count(rows)
    cell = [key for key in keys_in(rows) if key != "age"]
    open_start = _highest(rows, np.where(is_open & has_count, starts, np.nan), cell)
    if (
        np.isnan(open_start).all()
        or (has_count & np.where(is_open, starts < open_start, starts >= open_start)).any()
    ):
        return rows  # The groups overlap, which `to_grid` reports.
    highest = (
        _highest(rows, open_start, ["country"]) if "country" in rows else np.nanmax(open_start)
    )
    common = int(min(wanted or np.nanmin(highest), np.nanmax(open_start)))
    top = Span(int(np.nanmax(open_start)), np.inf)
    ages = labels.age_grid({*rows["age"][~is_open & (starts < top.start)], top}, None)[0]
    if common not in ages:
        raise DataError(f"No age group starts at {common}. Give an open_age= at which one does.")
    is_old = (starts >= common) | is_open
    in_sum = is_old & np.where(is_open, has_count & (open_start >= common), starts < open_start)
    old = rows[in_sum].assign(age=map_distinct(rows["age"][in_sum], lambda _: Span(common, np.inf)))
    needed = np.searchsorted(ages, open_start[in_sum]) - np.searchsorted(ages, common) + 1
    sizes = old.groupby(cell, sort=False)["age"].transform("size").to_numpy()
    is_whole = (sizes == needed) & ((needed == 1) | ("rate" not in rows))
    if common < top.start:
        why = (
            ""
            if wanted
            else " Some countries have no older groups. Leave them out with where= to keep more."
        )
        source.note(f"ages from {common} up are added into one open group.{why}")
    if (younger := is_open & has_count & (open_start < common)).any():
        source.note(
            f"the group {common}+ is missing in {counted(younger.sum(), 'record')}, where the "
            f"open group starts younger. Give open_age={open_start[younger].min():.0f} to keep "
            "them."
        )
    return pd.concat([rows[~is_old], added(old, cell, is_whole)])


def _has_count(rows: pd.DataFrame) -> np.ndarray:
    return rows.filter(MEASURES).notna().any(axis=1).to_numpy()


def _highest(rows: pd.DataFrame, values: np.ndarray, by: list[str]) -> np.ndarray:
    """Return, for each record, the highest value among the records with the same `by` labels."""
    groups = rows[by].assign(value=values).groupby(by, sort=False, dropna=False)
    return groups["value"].transform("max").to_numpy()
