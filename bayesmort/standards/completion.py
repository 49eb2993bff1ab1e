"""The edges of a table: padding, and years or cohorts that do not have all its ages."""

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.assumptions import labelled
from bayesmort.actuarial.surfaces import closure
from bayesmort.errors import DataError

# Tables of employees run to this age. Their lives are too healthy for a closure to continue them.
LAST_WORKING_AGE = 80
# A year that stops before the table's other years is closed only if it reaches this age.
_CLOSABLE_AGE = 89


def check_years_agree(q: xr.DataArray, name: str) -> None:
    """Refuse years that lack ages which other years have, unless they only stop at an old age."""
    stops_old = (q["age"] > _CLOSABLE_AGE) & (labelled.last_age(q) >= _CLOSABLE_AGE)
    has_ended = labelled.from_first(q == 1)
    labelled.refuse_gaps(q.isnull() & q.notnull().any("year") & ~stops_old & ~has_ended, name)


def without_padding(q: xr.DataArray, name: str) -> xr.DataArray:
    """Remove the zeros after the last positive q, which would let people live for ever."""
    kept = q.where(labelled.up_to_last(q > 0)).assign_attrs(q.attrs)
    if (empty := kept.isnull().all("age") & q.notnull().any("age")).any():
        place = f" in {labelled.first_place(empty)}" if empty.dims else ""
        raise DataError(f"{name} has only zeros{place}. Give probabilities of death.")
    return kept.dropna("age", how="all")


def completed(q: xr.DataArray) -> tuple[xr.DataArray, tuple[str, ...]]:
    """Fill the empty cells for which there is a rule, and say which those are.

    Nobody outlives a q of 1. A year that stops at an old age is closed by Kannisto's law. Those
    born after the last year of birth have its rates. Any other cell stays NaN.
    """
    if not q.isnull().any():
        return q, ()
    notes = []
    filled = q.where(q.notnull() | ~labelled.from_first(q == 1), 1)
    last = labelled.last_age(filled)
    if (short := (last >= _CLOSABLE_AGE) & (last < q["age"][-1])).any():
        filled = _closed(filled, last.where(short, -1))
        notes.append(
            f"The table stops at age {last.values[short.values][0]} in "
            f"{labelled.first_place(short)}. Wherever it stops early, Kannisto's law gives the "
            "older ages."
        )
    if labelled.BY_BIRTH in q.attrs:
        births = q["year"] - q["age"]
        last_birth = int(births.where(q.notnull()).max())
        own_years = (q["age"] + last_birth).clip(q["year"].values[0], q["year"].values[-1])
        of_last_cohort = filled.sel(year=own_years).drop_vars("year")
        filled = filled.where(births <= last_birth, of_last_cohort).transpose(*q.dims)
        notes.append(f"Those born after {last_birth} have the rates of those born in that year.")
    return filled, tuple(notes)


def _closed(q: xr.DataArray, last_ages: xr.DataArray) -> xr.DataArray:
    """Continue each year and sex from its last age to the table's. One of -1 is left as it is."""
    by_age = q.transpose("age", *last_ages.dims)
    ages = q["age"].values
    values = by_age.values.copy()
    for last in np.unique(last_ages.values[last_ages.values >= 0]):
        chosen = last_ages.values == last
        known = ages <= last
        rates = core.rates_of(values[known][:, chosen], ages[known])
        labelled_rates = xr.DataArray(rates, {"age": ages[known]}, ("age", "column"))
        added = closure.extend(labelled_rates, 1).reindex(age=ages, method="ffill").values[~known]
        values[known.sum() :, chosen] = core.death_probability(added, 1)
    return by_age.copy(data=values).transpose(*q.dims)
