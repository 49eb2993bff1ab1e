"""Joining final data with later counts from another source, both in `to_dataset`'s layout."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.data.causes.counts import SELECTED, without_causes
from bayesmort.data.labels import GRID, Span, year_step
from bayesmort.data.later import counts
from bayesmort.data.later.levels import difference
from bayesmort.data.later.part_year import IN_A_YEAR, with_part_year
from bayesmort.errors import DataError
from bayesmort.words import listed


class Joined(NamedTuple):
    """The joined table, with sentences on what was done and on what a user must not miss."""

    table: xr.Dataset
    notes: list[str]
    warnings: list[str]


def join(first: xr.Dataset, later: xr.Dataset, seasons: xr.Dataset | None) -> Joined:
    """Return the first table followed by the later one's years. `seasons` are the later one's."""
    _check_kinds(first, later)
    later = without_causes(later)
    later = _of_populations(later, first).assign(season_sd=lambda t: xr.zeros_like(t["deaths"]))
    _check_groups(first, later)
    last_known = first["year"].where(_known(first).any("age")).max("year")
    notes: list[str] = []
    if seasons is not None:
        later, notes = with_part_year(later, _of_populations(seasons, first), last_known)
    warnings = _closed_end_warnings(first, later)
    later, dropped = counts.within_ages(later, first)
    warnings += dropped
    if not later.sizes["age"]:
        raise DataError(
            "Every group of the later data includes ages that the first data lack. Select wider "
            "ages in the first data."
        )
    is_new = _known(later) & (later["year"] > last_known)
    _check_years(is_new, last_known, notes)
    level = difference(first, later, last_known)
    later = later.assign(exposure=later["exposure"] * level.ratio, level_sd=level.sd)
    new = later.drop_vars("age_width").where(is_new).assign(age_width=later["age_width"])

    years = new["year"].values[is_new.any(set(is_new.dims) - {"year"}).values]
    table = first.reindex(year=np.union1d(first["year"], years))
    new = new.reindex(year=table["year"])
    if _groups(first) == _groups(later):
        # Whole years in the same groups join the grid itself, where every model can use them.
        is_whole = new["season_sd"] == 0
        table = table.assign({n: table[n].where(~is_whole, new[n]) for n in ("deaths", "exposure")})
        new["deaths"] = new["deaths"].where(~is_whole)
    summary = (
        f"The counts of {listed(years)} come from later data, in the age groups "
        f"{listed(_groups(later), 6)}."
    )
    if level.is_suspect:
        warnings.append(level.note)
    table = table.merge(counts.stored(new), compat="equals")
    return Joined(table, [summary, level.note, *notes], warnings)


def _known(table: xr.Dataset) -> xr.DataArray:
    has_count = table["deaths"].notnull()
    if "censored" in table:
        has_count = has_count | table["censored"].notnull()
    return has_count & (table["exposure"] > 0)


def _groups(table: xr.Dataset) -> list[Span]:
    return list(map(Span, table["age"].values, table["age_width"].values))


def _check_kinds(first: xr.Dataset, later: xr.Dataset) -> None:
    for name, table in (("first", first), ("later", later)):
        if counts.STORED[0] in table:
            raise DataError(
                f"The {name} data have been extended in broader groups or by a part year already. "
                "Extend the original data once, with all the later years."
            )
        if (step := year_step(table["year"].values)) > 1:
            raise DataError(
                f"The years of the {name} data are {step} apart, and extend joins single years. "
                "Give both by calendar year."
            )
    ours, theirs = (str(np.asarray(t.coords.get(SELECTED, "all causes"))) for t in (first, later))
    if ours != theirs:
        raise DataError(
            f"The first data count deaths from {ours}, and the later data from {theirs}. "
            "Extend first, and then select the causes."
        )
    if "censored" in later:
        raise DataError(
            "The later data have censored counts, which extend cannot use. Take wider age groups "
            "from the publisher, or select the ages that have none."
        )


def _of_populations(later: xr.Dataset, first: xr.Dataset) -> xr.Dataset:
    """Return the later counts of the first table's populations, with its dimensions and labels."""
    labels = {k: v for k, v in first["deaths"].coords.items() if set(v.dims).isdisjoint(GRID)}
    values = later[["deaths", "exposure"]]
    named = {"country", "sex"} & {*values.coords, *labels}
    for dim in sorted(
        map(str, {*named, *values.dims, *first["deaths"].dims} - {*GRID, *IN_A_YEAR})
    ):
        values = _along(values, dim, labels.get(dim))
    values = values.reset_coords(drop=True).assign_coords(labels)
    dims = [dim for dim in first["deaths"].dims if dim not in GRID]
    return values.transpose(*dims, ..., *GRID).assign(age_width=later["age_width"].variable)


def _along(values: xr.Dataset, dim: str, wanted: xr.DataArray | None) -> xr.Dataset:
    """Select the wanted labels along one dimension. One unnamed population matches any one."""
    held = np.ravel(values[dim]).tolist() if dim in values.coords else []
    if dim not in values.dims:
        values = values.expand_dims(dim)
    needed = [] if wanted is None else np.ravel(wanted).tolist()
    if dim == "sex" and needed == ["total"] and set(held) == {"female", "male"}:
        values = values.sum(dim, skipna=False).expand_dims(sex=needed)
    elif len(needed) <= 1 and len(held) <= 1 and not (needed and held):
        values = values.assign_coords({dim: needed or [""]})
    elif needed and set(needed) <= set(held):
        values = values.sel({dim: needed})
    else:
        raise DataError(
            f"The first data have {dim} {listed(needed) or 'unnamed'}, but the later data have "
            f"{listed(held) or 'no ' + dim}. Give both the same populations, with sel or "
            "sum_sexes, or rename them with labels= in read_table."
        )
    return values if wanted is not None and wanted.ndim else values.isel({dim: 0}, drop=True)


def _check_groups(first: xr.Dataset, later: xr.Dataset) -> None:
    """Refuse a later group that starts or ends inside one of the first table's."""
    starts, ends = first["age"].values, (first["age"] + first["age_width"]).values
    for group in _groups(later):
        for edge in (group.start, group.start + (group.width or 1)):
            if (inside := (starts < edge) & (edge < ends)).any():
                raise DataError(
                    f"The later group {group} splits the first data's group "
                    f"{_groups(first)[inside.argmax()]}. Each later group must consist of whole "
                    f"groups of the first data. {_advice_on_groups(first, later)}"
                )


def _advice_on_groups(first: xr.Dataset, later: xr.Dataset) -> str:
    starts, ends = first["age"].values, (first["age"] + first["age_width"]).values
    edges = np.append(later["age"], (later["age"] + later["age_width"])[-1])
    usable = [edge for edge in edges if not ((starts < edge) & (edge < ends)).any()]
    if len(usable) < 2:
        return "Give the first data in narrower groups."
    bounds = list(map(int, usable[:-1]))
    last = None if usable[-1] == edges[-1] else int(usable[-1]) - 1
    selection = f".sel(age=slice({bounds[0]}, {last}))" if last or bounds[0] > edges[0] else ""
    advice = f"Use later{selection}.regroup_ages({bounds})."
    if last:
        advice += " If their last group is open, first read the later data with open_age=True."
    return advice


def _closed_end_warnings(first: xr.Dataset, later: xr.Dataset) -> list[str]:
    """Warn of a last group that ends early, as one does whose label is a bare 85 for 85+."""
    last = _groups(later)[-1]
    if last.start + (last.width or 1) > first["age"][-1]:
        return []
    return [
        f"The later data's last age group is {last}, and the first data go on. If that group holds "
        "all older people, read the later data with open_age=True."
    ]


def _check_years(is_new: xr.DataArray, last_known: xr.DataArray, notes: list[str]) -> None:
    if not is_new.any():
        reasons = "".join(f" {note}" for note in notes)
        raise DataError(
            f"The later data have no counts after {last_known.min().item():.0f}, where the first "
            f"data end. Call extend on the data that end earlier.{reasons}"
        )
    start = is_new["year"].where(is_new.any("age")).min("year")
    if (has_gap := (start > last_known + 1).values).any():
        end, begin = (v.broadcast_like(start).values[has_gap][0] for v in (last_known, start))
        raise DataError(
            f"The first data end in {end:.0f} and the later data start in {begin:.0f}, which "
            f"leaves a gap. Give later data that start in {end + 1:.0f} or before."
        )
