"""Suppressed counts among the records that are added up into one cell."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.limits import check_grid_size
from bayesmort.io.source import Source
from bayesmort.io.tables.options import AT_RISK, CENSORED_RANGE, KEYS, Options
from bayesmort.io.tables.sums.adding import counts_in, has_one_set_of_ages, starts_of
from bayesmort.io.tables.suppressed import BLANK, with_blanks_censored


def with_parts_censored(
    rows: pd.DataFrame, parts: list[str], source: Source, options: Options, adds_rows: bool
) -> pd.DataFrame:
    """Censor the withheld counts among records that will be added up, as in a grid of their own.

    Otherwise a sum would be missing wherever it has a small term, and the rest would be too high.

    Args:
        parts: The columns that divide a cell's records.
        adds_rows: Whether a part with no record is withheld too.
    """
    keys = [key for key in KEYS if key in rows]
    if BLANK not in rows or rows.duplicated([*keys, *parts]).any():
        return rows
    rows = rows.assign(**{CENSORED_RANGE: rows.get(CENSORED_RANGE, 0.0)})
    years, year_codes = np.unique(starts_of(rows["year"]), return_inverse=True)
    codes = {key: pd.factorize(rows[key])[0] for key in keys} | {"year": year_codes}
    # Each country numbers its own parts, which may be its regions.
    countries = codes.get("country", np.zeros(len(rows), int))
    numbers = rows.groupby([countries, *parts], sort=False, dropna=False).ngroup()
    codes = {"part": numbers.groupby(countries).rank("dense").to_numpy(int) - 1} | codes
    sizes = {dim: int(positions.max()) + 1 for dim, positions in codes.items()}
    check_grid_size(source.name, sizes)
    cells = tuple(codes.values())

    def on_grid(values: object, otherwise: object) -> xr.DataArray:
        array = np.full([*sizes.values()], otherwise)
        array[cells] = values
        return xr.DataArray(array, {"year": years}, list(sizes))

    counts = counts_in(rows)
    grid = xr.Dataset({name: on_grid(rows[name], np.nan) for name in counts})
    positions = on_grid(np.arange(len(rows)), -1)
    of_same_part = positions.max({"sex", "age", "year"} & set(sizes))
    is_absent = (positions < 0) & (of_same_part >= 0) & (adds_rows and has_one_set_of_ages(rows))
    for name in AT_RISK & set(grid):
        # Causes of death share their exposure, which another part's record then gives.
        largest = grid[name].reduce(np.fmax.reduce, "part")
        if grid[name].count("part").max() > 1 and not (grid[name] < largest).any():
            grid[name] = grid[name].fillna(largest)
    grid[BLANK] = on_grid(rows[BLANK], False) | is_absent
    grid = with_blanks_censored(grid, source, options)

    absent = np.nonzero((is_absent & (grid[CENSORED_RANGE] > 0)).values)
    new = rows.iloc[of_same_part.broadcast_like(positions).values[absent]].copy()
    for dim, wanted in zip(sizes, absent, strict=True):
        if dim in keys:
            firsts = np.unique(codes[dim], return_index=True)[1]
            new[dim] = rows[dim].to_numpy()[firsts[wanted]]
    everywhere = tuple(map(np.append, cells, absent))
    completed = pd.concat([rows, new]).drop(columns=BLANK)
    return completed.assign(**{name: grid[name].values[everywhere] for name in counts})
