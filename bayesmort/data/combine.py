"""Joining populations."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import xarray as xr

from bayesmort.data.causes import counts as cause_counts
from bayesmort.data.labels import Span, year_step
from bayesmort.data.limits import check_grid_size
from bayesmort.data.mortality import MortalityData, check_data, with_all_years
from bayesmort.data.plausibility import similar_label_warnings
from bayesmort.data.refusals import refuse_later
from bayesmort.data.validity import with_storable_labels
from bayesmort.errors import DataError, warn_the_caller
from bayesmort.words import listed


def concat(parts: Mapping[str, MortalityData], dim: str = "country") -> MortalityData:
    """Join populations along a new dimension. Ages and years that one of them lacks are missing."""
    if not isinstance(parts, Mapping) or not parts:
        raise DataError('concat takes names and data, such as {"NLD": dutch, "BEL": belgian}.')
    for name, part in parts.items():
        check_data(str(name), part)
        refuse_later(part, "concat", "Join the populations first and then extend the result")
    _check_alike(parts, dim)
    ages, widths = all_ages(parts)
    tables = [
        _with_bounds(part).drop_vars(["age_width", dim, cause_counts.RECLASSIFIED], errors="ignore")
        for part in parts.values()
    ]
    shared = set.intersection(*(set(table.coords) for table in tables))
    tables = [table.drop_vars(set(table.coords) - shared) for table in tables]
    sizes = {
        str(each): len(set().union(*(table[each].values for table in tables)))
        for each in tables[0].dims
    }
    check_grid_size("The joined data", {dim: len(parts), **sizes})
    joined = xr.concat(tables, dim, join="outer", coords="different", compat="equals")
    joined = joined.assign_coords({dim: list(parts)}).reindex(age=ages)
    notes = [f"{name}: {note}" for name, part in parts.items() for note in part.notes]
    for warning in similar_label_warnings(joined["deaths"]):
        warn_the_caller(warning)
        notes.append(warning)
    joined = with_storable_labels(joined.assign(age_width=("age", widths)))
    if dim == cause_counts.CAUSE:
        joined = joined.drop_vars(cause_counts.SELECTED, errors="ignore")
    table = with_all_years(MortalityData.from_dataset(joined, notes)).to_dataset()
    if reclassified := [year for part in parts.values() for year in part.reclassified]:
        table[cause_counts.RECLASSIFIED] = table["year"].isin(reclassified).astype(float)
    return MortalityData.from_dataset(table, seasons=_joined_seasons(parts, dim))


def _with_bounds(data: MortalityData) -> xr.Dataset:
    """Return the data's table with bounds on all its counts, which are NaN unless censored."""
    table = data.to_dataset().assign(censored=data.censored, at_least=data.at_least)
    if data.causes:
        lacking = [name for name in cause_counts.COUNTS.values() if name not in table]
        table = table.assign(dict.fromkeys(lacking, np.nan * data.cause_deaths))
    return table


def _joined_seasons(parts: Mapping[str, MortalityData], dim: str) -> MortalityData | None:
    """Join the populations' weeks, months or quarters, if all of them have the same kind."""
    seasons = {name: part.seasons for name, part in parts.items() if part.seasons}
    alike = len({frozenset(one.population_dims) for one in seasons.values()}) == 1
    return concat(seasons, dim) if alike and len(seasons) == len(parts) else None


def all_ages(parts: Mapping[str, MortalityData]) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower bounds and widths of all the populations' age groups, refusing overlaps."""
    owners = {
        (int(age), float(width)): name
        for name, part in parts.items()
        for age, width in zip(part.ages, part.age_widths, strict=True)
    }
    for one, later in pairwise(groups := sorted(owners)):
        if sum(one) > later[0]:
            raise DataError(
                f"{owners[one]} and {owners[later]} have different age groups: {Span(*one)} "
                f"overlaps {Span(*later)}. Make them agree with sel, regroup_ages or with_open_age."
            )
    ages, widths = map(np.array, zip(*groups, strict=True))
    return ages, widths


def _check_alike(parts: Mapping[str, MortalityData], dim: str) -> None:
    first_name, first = next(iter(parts.items()))
    for name, part in parts.items():
        if set(part.causes) != set(first.causes):
            raise DataError(
                f"{first_name} has the causes {listed(first.causes) or 'added up'} but {name} has "
                f"{listed(part.causes) or 'them added up'}. Give each the same causes, or add "
                "them up with sum_causes()."
            )
        if dim in part.deaths.dims or (dim == cause_counts.CAUSE and part.causes):
            raise DataError(f"{name} already has a {dim} dimension. Select one {dim} first.")
        if set(part.population_dims) != set(first.population_dims):
            raise DataError(
                f"{first_name} has the dimensions {first.deaths.dims} but {name} has "
                f"{part.deaths.dims}. Select the same way in each."
            )
    check_periods(parts)


def check_periods(parts: Mapping[str, MortalityData]) -> None:
    """Refuse populations whose periods differ in length or do not line up."""
    steps = {year_step(part.years) for part in parts.values() if len(part.years) > 1}
    steps.add(year_step(np.unique(np.concatenate([part.years for part in parts.values()]))))
    if len(steps) > 1:
        raise DataError(
            "The populations' periods differ in length or do not line up. "
            "Give all of them the same periods."
        )
