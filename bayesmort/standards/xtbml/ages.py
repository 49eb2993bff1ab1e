"""Which age a published rate belongs to: its label may be an issue age, or half a year off."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.labels import AGE_OFFSETS
from bayesmort.data.limits import OLDEST_AGE
from bayesmort.errors import DataError
from bayesmort.standards.xtbml.document import Part

LABELS = ("usual", "attained", "issue")
# The actuarial notation q[x-t]+t, for a select rate in the row of its attained age x.
_ATTAINED_NOTATION = re.compile(r"\[ ?x ?- ?\w ?\]")
# The ultimate rate is at most this many times that of the last select year. It is under 2 in all
# of the Society of Actuaries' tables, once they are read rightly.
_LARGEST_STEP = 2.5
_ADULT_AGES = slice(40, 85)


def select_rates(parts: list[Part], file: str) -> xr.DataArray:
    """Return the select rates as an array over (age, duration), with durations counted from 1."""
    if any(set(one.values.index.names) != {"age", "duration"} for one in parts):
        raise DataError(f"{file} has a select table that is not by age and duration. Remove it.")
    labels = pd.concat([one.values.rename("q").reset_index() for one in parts])
    labels["duration"] += 1 - labels["duration"].min()
    within = labels[["age", "duration"]].stack().between(0, OLDEST_AGE).all()
    if labels.duplicated(["age", "duration"]).any() or not within:
        raise DataError(f"{file} has select values that repeat or are out of range. Correct them.")
    return labels.set_index(["age", "duration"])["q"].sort_index().to_xarray()


def labels_of(select: xr.DataArray, ultimate: xr.DataArray, description: str, file: str) -> str:
    """Return which of `LABELS` makes the select rates run into the ultimate ones.

    Usually select rates are labelled by the age at issue, and ultimate ones by the attained age.
    """
    if _ATTAINED_NOTATION.search(description):
        return "attained"
    if ultimate.dims != ("age",):
        return "usual"
    steps = {labels: _step(*relabelled(select, ultimate, labels)) for labels in ("usual", "issue")}
    if steps["usual"] > _LARGEST_STEP:
        if 1 <= steps["issue"] < _LARGEST_STEP and ultimate["age"][0] == select["age"][0]:
            return "issue"
        raise DataError(
            f"{file} has ultimate rates that are {steps['usual']:.1f} times those of the last "
            "select year. Give age_labels='issue' if they are listed by the age at issue, "
            "'attained' if the select rates are listed by attained age, or else 'usual'."
        )
    # The effect of selection wears off, so at one age the rates rise with the duration.
    if not _rise(select, ultimate) and _rise(*relabelled(select, ultimate, "attained")):
        return "attained"
    return "usual"


def relabelled(
    select: xr.DataArray, ultimate: xr.DataArray, labels: str
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the select rates by the age at issue, and the ultimate ones by the attained age."""
    if labels == "issue":
        return select, ultimate.assign_coords(age=ultimate["age"] + select.sizes["duration"])
    if labels == "attained":
        return _shifted(select, -1).dropna("age"), ultimate
    return select, ultimate


def _shifted(select: xr.DataArray, direction: int) -> xr.DataArray:
    """Add the years since selection to each rate's age, or with a direction of -1 subtract them."""
    columns = [
        one.assign_coords(age=one["age"] + direction * (int(one["duration"]) - 1))
        for one in select.transpose("duration", ...)
    ]
    return xr.concat(columns, "duration", join="outer").transpose("age", ...)


def _by_attained_age(select: xr.DataArray, ultimate: xr.DataArray) -> xr.DataArray:
    """Return the rates (attained age, duration), with the ultimate ones as the last duration."""
    last = ultimate.expand_dims(duration=[int(select["duration"][-1]) + 1])
    rates = xr.concat([_shifted(select, 1), last], "duration", join="outer")
    return rates.where((rates > 0) & (rates < 1))


def _step(select: xr.DataArray, ultimate: xr.DataArray) -> float:
    """Return the typical ratio of the ultimate rate to the last select year's at the same age."""
    rates = _by_attained_age(select, ultimate).sel(age=_ADULT_AGES)
    ratios = (rates.isel(duration=-1) / rates.isel(duration=-2)).dropna("age")
    return float(ratios.median()) if ratios.size else np.nan


def _rise(select: xr.DataArray, ultimate: xr.DataArray) -> bool:
    """Whether the rates at each attained age never fall as the duration grows."""
    return select.size > 0 and not (_by_attained_age(select, ultimate).diff("duration") < 0).any()


def at_exact_ages(q: xr.DataArray, basis: str) -> xr.DataArray:
    """Return the q of years that start at exact ages, from those of one of the `AGE_OFFSETS`.

    The log of the hazard is interpolated between neighbouring ages, which is exact under Gompertz's
    law. An age with no neighbour on that side, or with a q of 0 or 1, keeps its value.
    """
    offset = AGE_OFFSETS[basis]
    if not offset:
        return q
    log_hazard = xr.ufuncs.log(-xr.ufuncs.log1p(-q.where((q > 0) & (q < 1))))
    towards = {"age": 1 if offset > 0 else -1}
    weight = abs(offset) / abs(q["age"] - q["age"].shift(towards))
    moved = log_hazard + weight * (log_hazard.shift(towards) - log_hazard)
    return q.copy(
        data=(-xr.ufuncs.expm1(-xr.ufuncs.exp(moved))).fillna(q).transpose(*q.dims).values
    )
