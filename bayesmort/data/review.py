"""The last look at data before a model takes them."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from bayesmort.data.mortality import (
    MortalityData,
    from_dataset,
    hidden_cells,
    informative,
    to_dataset,
)
from bayesmort.data.plausibility import all_doubts, span
from bayesmort.data.validity import population_name
from bayesmort.errors import DataError, warn_the_caller
from bayesmort.words import counted, first_few

# Older ages are empty in many small populations, and hardly count in a life table.
_OLDEST_THAT_COUNTS = 97


def reviewed(data: MortalityData) -> MortalityData:
    """Warn of whatever looks wrong, and keep that among the notes."""
    doubts = all_doubts(data.deaths, data.exposure, data.censored)
    return _warned(data, [*doubts, *_only_bounded(data)])


def covered(data: MortalityData, by_each: bool = True) -> MortalityData:
    """Without the youngest and the oldest ages if they have no data, and with a warning of that.

    A model would give them the rate of the nearest age that has. Life tables close them instead.

    Args:
        by_each: Whether each population needs data, or only one of each sex.
    """
    seen = _seen(with_some(data), by_each)
    kept = _from_youngest(seen) & _to_oldest(seen)
    ages, lacking = data.ages[kept.all(set(kept.dims) - {"age"}).values], ~kept.all("age")
    if len(ages) == len(data.ages):
        return data
    names = [population_name(lacking[at]) for at in np.ndindex(lacking.shape) if lacking[at]]
    whose = "" if lacking.all() else f" for {'; '.join(first_few(names))}"
    remedy = "Fit the populations apart, or use bm.Relational" if whose else "Give their data"
    if not len(ages):
        raise DataError(f"No age has data for every population. {remedy}.")
    outside = data.ages[data.ages < ages[0]], data.ages[data.ages > ages[-1]]
    closed = ", and life tables close it by Kannisto's law" if len(outside[1]) else ""
    note = (
        f"There are no data{whose} at ages {' and '.join(span(a) for a in outside if len(a))}, so "
        f"the fit has only the ages {span(ages)}{closed}. {remedy}, or select those ages."
    )
    return _warned(data.sel(age=ages), [note])


def with_some(data: MortalityData) -> MortalityData:
    if not informative(data).any():
        raise DataError(
            "No cell has both deaths and exposure, and a model needs some deaths. print(data) and "
            "data.notes say what is missing."
        )
    return data


def to_oldest_with_data(data: MortalityData) -> MortalityData:
    """As `covered`, for a reference: its model gives the older ages by a closure."""
    kept = _to_oldest(_seen(data, True))
    return data if kept.all() else data.sel(age=data.ages[kept.all(data.population_dims).values])


def _seen(data: MortalityData, by_each: bool) -> xr.DataArray:
    pooled = [] if by_each else [dim for dim in data.population_dims if dim != "sex"]
    return informative(data).any([*pooled, "year"])


def _from_youngest(seen: xr.DataArray) -> xr.DataArray:
    """A population with no data at all is left for the model to judge."""
    return seen.copy(data=np.logical_or.accumulate(seen.values, -1)) | ~seen.any("age")


def _to_oldest(seen: xr.DataArray) -> xr.DataArray:
    kept = _from_youngest(seen[..., ::-1])[..., ::-1]
    return kept | (kept | (kept["age"] > _OLDEST_THAT_COUNTS)).all("age")


def _only_bounded(data: MortalityData) -> Iterable[str]:
    hidden = hidden_cells(data)
    if not hidden.any():
        return
    unknown = hidden.any("year") & ~(data.observed | (data.at_least > 0)).any("year")
    # One or two such ages follow from their neighbours.
    if (unknown := unknown.all(set(data.population_dims) - {"sex"})).sum("age").max() > 2:
        ages = data.ages[unknown.any(set(unknown.dims) - {"age"}).values]
        yield (
            f"At {counted(len(ages), 'age')} within {span(ages)} every count is censored, so the "
            "data only cap those rates, and the rest is extrapolated. Select other ages, or take "
            "wider age groups from the publisher."
        )


def _warned(data: MortalityData, doubts: list[str]) -> MortalityData:
    for doubt in doubts:
        warn_the_caller(doubt)
    # A reader's note has the file's name in front.
    new = [doubt for doubt in doubts if not any(doubt[1:] in note for note in data.notes)]
    return from_dataset(to_dataset(data), [*data.notes, *new]) if new else data
