"""Joining populations."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayesmort.data.labels import year_step
from bayesmort.data.limits import check_grid_size
from bayesmort.data.mortality import MortalityData, to_dataset, with_all_years
from bayesmort.errors import DataError


def concat(parts: Mapping[str, MortalityData], dim: str = "country") -> MortalityData:
    """Join populations along a new dimension. Years that one of them lacks are missing."""
    if not isinstance(parts, Mapping) or not parts:
        raise DataError('concat takes names and data, such as {"NLD": dutch, "BEL": belgian}.')
    _check_alike(parts, dim)
    tables = [
        to_dataset(part).drop_vars(["age_width", dim], errors="ignore") for part in parts.values()
    ]
    shared = set.intersection(*(set(table.coords) for table in tables))
    tables = [table.drop_vars(set(table.coords) - shared) for table in tables]
    sizes = {
        str(each): len(set().union(*(table[each].values for table in tables)))
        for each in tables[0].dims
    }
    check_grid_size("The joined data", {dim: len(parts), **sizes})
    joined = xr.concat(tables, dim, join="outer", coords="different", compat="equals")
    joined = joined.assign_coords({dim: list(parts)})
    widths = next(iter(parts.values())).age_widths
    notes = [f"{name}: {note}" for name, part in parts.items() for note in part.notes]
    return with_all_years(MortalityData(joined["deaths"], joined["exposure"], widths, notes))


def _check_alike(parts: Mapping[str, MortalityData], dim: str) -> None:
    first_name, first = next(iter(parts.items()))
    for name, part in parts.items():
        if dim in part.deaths.dims:
            raise DataError(f"{name} already has a {dim} dimension. Select one {dim} first.")
        if set(part.population_dims) != set(first.population_dims):
            raise DataError(
                f"{first_name} has the dimensions {first.deaths.dims} but {name} has "
                f"{part.deaths.dims}. Select the same way in each."
            )
        if not np.array_equal([part.ages, part.age_widths], [first.ages, first.age_widths]):
            raise DataError(
                f"{first_name} and {name} have different age groups. Make them agree with "
                "sel, regroup_ages or with_open_age."
            )
    steps = {year_step(part.years) for part in parts.values() if len(part.years) > 1}
    steps.add(year_step(np.unique(np.concatenate([part.years for part in parts.values()]))))
    if len(steps) > 1:
        raise DataError(
            "The populations' periods differ in length or do not line up. "
            "Give all of them the same periods."
        )
