"""The checks and the trimming of empty ages that run just before a model is fitted."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from bayesmort.data.checks.population import span
from bayesmort.data.masks import censored_cells, informative
from bayesmort.data.mortality import MortalityData, plausibility_warnings
from bayesmort.data.validity import population_name
from bayesmort.errors import DataError, warn_the_caller
from bayesmort.words import counted, first_few

# Older ages are empty in many small populations, and hardly affect a life table.
_OLDEST_THAT_COUNTS = 97


def with_plausibility_notes(data: MortalityData) -> MortalityData:
    """Warn of anything implausible, and return the data with those warnings among their notes."""
    warnings = plausibility_warnings(data)
    return _with_warnings(data, [*warnings, *_censored_age_warnings(data)])


def drop_empty_ages(data: MortalityData, by_each: bool = True) -> MortalityData:
    """Drop the youngest and the oldest ages if they have no data, with a warning.

    A model would give them the rate of the nearest age with data. A life table's closure
    extrapolates the old ages better.

    Args:
        by_each: Whether each population needs data, or only one of each sex.
    """
    seen = _has_data(require_observations(data), by_each)
    kept = _from_youngest(seen) & _to_oldest(seen)
    ages = data.ages[kept.all(set(kept.dims) - {"age"}).values]
    lacking = ~kept.all("age")
    if len(ages) == len(data.ages):
        return data
    names = [population_name(lacking[at]) for at in np.ndindex(lacking.shape) if lacking[at]]
    for_whom = "" if lacking.all() else f" for {'; '.join(first_few(names))}"
    remedy = (
        "Fit the populations separately, or use bm.Relational" if for_whom else "Give their data"
    )
    if not len(ages):
        raise DataError(f"No age has data for every population. {remedy}.")
    outside = data.ages[data.ages < ages[0]], data.ages[data.ages > ages[-1]]
    closed = ", and life tables extrapolate the older ones" if len(outside[1]) else ""
    dropped = " and ".join(span(run) for run in outside if len(run))
    note = (
        f"There are no data{for_whom} at ages {dropped}, so "
        f"the fit has only the ages {span(ages)}{closed}. {remedy}, or select those ages."
    )
    return _with_warnings(data.sel(age=ages), [note])


def require_observations(data: MortalityData) -> MortalityData:
    """Return the data unchanged, or raise DataError if no cell has both deaths and exposure."""
    if not informative(data).any():
        raise DataError(
            "No cell has both deaths and exposure, and a model needs some deaths. print(data) and "
            "data.notes say what is missing."
        )
    return data


def to_oldest_with_data(data: MortalityData) -> MortalityData:
    """Drop the oldest ages of a reference population if they have no data, without a warning."""
    kept = _to_oldest(_has_data(data, True))
    return data if kept.all() else data.sel(age=data.ages[kept.all(data.population_dims).values])


def _has_data(data: MortalityData, by_each: bool) -> xr.DataArray:
    """Return whether each age has data in any year, for each population or for each sex."""
    pooled = [] if by_each else [dim for dim in data.population_dims if dim != "sex"]
    return informative(data).any([*pooled, "year"])


def _from_youngest(seen: xr.DataArray) -> xr.DataArray:
    """Mask the ages from the youngest with data upwards, or all ages if none has data."""
    return seen.copy(data=np.logical_or.accumulate(seen.values, -1)) | ~seen.any("age")


def _to_oldest(seen: xr.DataArray) -> xr.DataArray:
    """Mask the ages up to the oldest with data, or all ages if only the very oldest lack data."""
    kept = _from_youngest(seen[..., ::-1])[..., ::-1]
    return kept | (kept | (kept["age"] > _OLDEST_THAT_COUNTS)).all("age")


def _censored_age_warnings(data: MortalityData) -> Iterable[str]:
    """Yield a warning if several ages have only upper bounds on their deaths."""
    censored = censored_cells(data)
    if not censored.any():
        return
    unknown = censored.any("year") & ~(data.observed | (data.at_least > 0)).any("year")
    # One or two such ages follow from their neighbours.
    if (unknown := unknown.all(set(data.population_dims) - {"sex"})).sum("age").max() > 2:
        ages = data.ages[unknown.any(set(unknown.dims) - {"age"}).values]
        yield (
            f"At {counted(len(ages), 'age')} within {span(ages)} every count is censored, so the "
            "data give only upper bounds, and those rates are extrapolated from other ages. "
            "Select other ages, or take wider age groups from the publisher."
        )


def _with_warnings(data: MortalityData, warnings: list[str]) -> MortalityData:
    """Raise each warning, and return the data with the new ones added to their notes."""
    for warning in warnings:
        warn_the_caller(warning)
    # A reader's note has the file's name in front.
    new = [warning for warning in warnings if not any(warning[1:] in note for note in data.notes)]
    return MortalityData.from_dataset(data.to_dataset(), [*data.notes, *new]) if new else data
