"""How deaths by cause are stored. Tables are as `MortalityData.to_dataset` has them.

A table's `deaths` are always those of all its causes together, and its `exposure` has no `cause`
dimension. So code that knows nothing of causes can neither take one for a population nor count
the exposure twice. The counts by cause lie beside them, under names that start with `cause_`.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.causes.names import is_total
from bayesmort.data.selection import select
from bayesmort.data.validity import check_counts, first_cell
from bayesmort.errors import DataError
from bayesmort.words import listed

CAUSE = "cause"
# The names of all that is kept by cause start with this, in data and in draws.
PREFIX = "cause_"
DEATHS = f"{PREFIX}deaths"
# A variable over years, which is 1 in the first year of each new classification.
RECLASSIFIED = "reclassified"
# The label of data that hold only some of the causes of death.
SELECTED = "causes"
# The stored name of each count by cause.
COUNTS = {name: PREFIX + name for name in ("deaths", "censored", "at_least")}
_RENAME = 'If these are separate populations, give their dimension another name than "cause".'


def stored(table: xr.Dataset) -> xr.Dataset:
    """Return the stored form of a table whose `deaths` have a `cause` dimension."""
    names = [str(name) for name in table[CAUSE].values]
    if totals := [name for name in names if is_total(name)]:
        raise DataError(
            f"The cause {totals[0]!r} is a total, and would count its deaths twice. Leave it out, "
            "and give whatever the other causes lack as a cause of its own. "
            f"{_RENAME}"
        )
    table = table.assign_coords({CAUSE: names}).assign(exposure=_shared(table["exposure"]))
    by_cause = {COUNTS[name]: table[name] for name in COUNTS if name in table}
    if "censored" not in table:
        by_cause = {DEATHS: table["deaths"]}
    return _with_total(table.drop_vars(COUNTS, errors="ignore").assign(by_cause))


def _shared(exposure: xr.DataArray) -> xr.DataArray:
    """Return the exposure that the causes share. Some of them may leave it out."""
    if CAUSE not in exposure.dims:
        return exposure
    largest = exposure.reduce(np.fmax.reduce, CAUSE)
    if (differs := (exposure < largest * (1 - 1e-6)).any(CAUSE)).any():
        position, place = first_cell(differs)
        values = listed(f"{value:.8g}" for value in exposure[position].values)
        raise DataError(
            f"The causes' exposures differ {place}: {values}. "
            "Everyone is exposed to every cause, so give each the whole population's exposure. "
            f"{_RENAME}"
        )
    return largest


def _with_total(table: xr.Dataset) -> xr.Dataset:
    """Set a table's deaths to the sum of its causes, which is censored if any of them is."""
    by_cause = table[DEATHS]
    deaths = by_cause.sum(CAUSE, skipna=False)
    table = table.assign(deaths=deaths)
    if COUNTS["censored"] not in table:
        return table.drop_vars(["censored", "at_least"], errors="ignore")
    least, most = (
        by_cause.fillna(bound).sum(CAUSE, skipna=False)
        for bound in (table[COUNTS["at_least"]].fillna(0), table[COUNTS["censored"]])
    )
    return table.assign(censored=most.where(deaths.isnull()), at_least=least)


def stored_in(table: xr.Dataset, total: xr.Dataset) -> xr.Dataset | None:
    """Return a table's checked counts by cause, in the order of the cells of its `total`."""
    if DEATHS not in table:
        return None
    kept = table[[DEATHS]].drop_attrs(deep=False)
    most = table.get(COUNTS["censored"])
    if most is not None and most.notnull().any():
        least = table[COUNTS["at_least"]].fillna(0).where(most.notnull())
        kept = kept.assign({COUNTS["censored"]: most, COUNTS["at_least"]: least})
    if RECLASSIFIED in table and (marks := table[RECLASSIFIED].fillna(0)).any():
        kept[RECLASSIFIED] = marks
    kept = kept.sortby(["age", "year"]).assign_coords(age=total["age"], year=total["year"])
    kept = kept.transpose(CAUSE, *total["deaths"].dims).copy(deep=True)
    counts = xr.Dataset({name: kept[key] for name, key in COUNTS.items() if key in kept})
    check_counts(counts.assign(exposure=total["exposure"].broadcast_like(counts["deaths"])))
    added = kept[DEATHS].sum(CAUSE, skipna=False)
    if (differs := abs(added - total["deaths"]) > 1e-6 * (1 + added)).any():
        position, place = first_cell(differs)
        raise DataError(
            f"The causes add up to {float(added[position]):g} deaths {place}, but the total is "
            f"{float(total['deaths'][position]):g}. Give the difference as a cause of its own."
        )
    return kept


def names_by_cause(table: xr.Dataset) -> list[str]:
    """Return the names of the variables that belong to the causes, in a table or in draws."""
    if CAUSE not in table.coords:
        return []
    names = map(str, table.variables)
    return [name for name in names if name in (CAUSE, RECLASSIFIED) or name.startswith(PREFIX)]


def without_causes(table: xr.Dataset) -> xr.Dataset:
    """Return the table, or the draws, of all causes together."""
    return table.drop_vars(names_by_cause(table))


def selected(table: xr.Dataset, wanted: Any) -> xr.Dataset:
    """Return the table of one cause or several. One cause alone leaves no `cause` dimension."""
    count = table.sizes[CAUSE]
    table = select(table, {CAUSE: wanted}, "data")
    is_one = CAUSE not in table.dims
    names = np.ravel(table[CAUSE]).tolist()
    if len(set(names)) < len(names):
        raise DataError(f"cause={wanted!r} names a cause twice. Name each once.")
    if len(names) < count:
        if is_one:
            by_cause = [name for name in COUNTS.values() if name in table]
            expanded = {name: table[name].expand_dims(CAUSE) for name in by_cause}
            table = table.drop_vars([CAUSE, *by_cause]).assign_coords({CAUSE: names})
            table = table.assign({k: v.variable for k, v in expanded.items()})
        # Later counts are those of all causes.
        table = _with_total(table.drop_dims("later_age", errors="ignore"))
        table = table.assign_coords({SELECTED: " + ".join(names)})
    return without_causes(table) if is_one else table


def with_reclassified(table: xr.Dataset, years: Iterable[int]) -> xr.Dataset:
    """Return the table with these years marked as the first of a new classification."""
    known = table["year"].values
    for year in years:
        if year not in known[1:].tolist():
            raise DataError(
                f"A classification cannot change in {year!r}. Give the first year of the new one, "
                f"which must be a year of the data after {known[0]}, and up to {known[-1]}."
            )
    return table.assign({RECLASSIFIED: table["year"].isin(list(years)).astype(float)})


def reclassified_years(table: xr.Dataset) -> tuple[int, ...]:
    """Return the years that `with_reclassified` marked."""
    if RECLASSIFIED not in table:
        return ()
    return tuple(table["year"].values[table[RECLASSIFIED].values > 0].tolist())


def followed(joined: xr.Dataset, later: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Return an extended table with the causes of its later years, and a note if it lacks them."""
    if DEATHS not in joined:
        note = "The later data's causes are added up, since the first data have none."
        return joined, [note] if DEATHS in later else []
    earlier = joined[DEATHS]
    if DEATHS in later and set(later[DEATHS].dims) == set(earlier.dims):
        new = later[DEATHS].reset_coords(drop=True).reindex_like(earlier)
        is_new = earlier.isnull().all(CAUSE) & (earlier["year"] > _last_year(earlier))
        # Other causes, age groups or populations do not add up to the joined deaths.
        fits = abs(new.sum(CAUSE, skipna=False) - joined["deaths"]) <= 1e-6 * joined["deaths"]
        if (is_new & fits).any():
            joined = joined.assign({DEATHS: earlier.where(~(is_new & fits), new)})
    last = int(_last_year(joined[DEATHS]).min())
    if last == joined["year"][-1]:
        return joined, []
    return joined, [
        f"After {last} only the deaths of all causes together are used, since the later data lack "
        "the same causes for whole years in the same age groups."
    ]


def _last_year(by_cause: xr.DataArray) -> xr.DataArray:
    """Return each population's last year with any deaths by cause."""
    years = by_cause["year"]
    return years.where(by_cause.notnull().any([CAUSE, "age"]), years.values[0]).max("year")
