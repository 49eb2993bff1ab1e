"""Deaths from one grid and exposures from another, on the labels that they share."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.labels import Span, year_step
from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.io.tables.options import AT_RISK, CENSORED_RANGE, MEASURES
from bayesmort.io.tables.sums.totals import find_totals
from bayesmort.words import counted, listed

Grids = tuple[xr.Dataset, xr.Dataset]
Sources = tuple[Source, Source]


def join(events: xr.Dataset, at_risk: xr.Dataset, sources: Sources) -> xr.Dataset:
    names = [source.name for source in sources]
    events = events.drop_vars(AT_RISK, errors="ignore")
    measure = "population" if "population" in at_risk else "exposure"
    at_risk = at_risk[[measure, "age_width"]]
    for key in ("sex", "country"):
        events, at_risk = _by_same_populations(key, (events, at_risk), sources)
    events, at_risk = _by_same_ages((events, at_risk), sources)
    exposure = _by_period(at_risk[measure], at_risk.attrs["period"], events, sources[1])
    counted_events = events["deaths" if "deaths" in events else "rate"]
    dims = [dim for dim in counted_events.dims if dim != CAUSE]
    for dim in dims:
        held = [array.indexes[dim] for array in (counted_events, exposure)]
        if held[0].intersection(held[1]).empty:
            raise DataError(
                f"{names[0]} has {dim} {listed(held[0], 3)} but {names[1]} gives exposures for "
                f"{listed(held[1], 3) or 'none'}. Give two tables of the same population and years."
            )
        if len(alone := held[0].difference(held[1])):
            dropped = float(counted_events.sel({dim: alone}).sum())
            deaths = f", with {counted(dropped, 'death')}" if "deaths" in events else ""
            sources[0].note(f"left out {dim} {listed(alone)} because it has no exposures{deaths}.")
        if len(alone := held[1].difference(held[0])):
            sources[1].note(f"left out {dim} {listed(alone)} because it has no deaths.")
    events, exposure = xr.align(events, exposure, join="inner")
    if "deaths" in events and names[0] != names[1]:
        both = events["deaths"].notnull() & exposure.notnull()
        if events["deaths"].where(both).sum() >= exposure.where(both).sum() > 0:
            raise DataError(
                f"The deaths in {names[0]} add up to at least the exposures in {names[1]}, so "
                "they are swapped, or the exposures are in thousands. Give the deaths first and "
                "the person-years second, or unit={'exposure': 0.001}."
            )
    return events.assign({measure: exposure.transpose(*dims)})


def _changed(grid: xr.Dataset, change: Callable[[xr.DataArray], xr.DataArray]) -> xr.Dataset:
    counts = {name: change(values) for name, values in grid.items() if name != "age_width"}
    return xr.Dataset(counts | {"age_width": grid["age_width"]}, attrs=grid.attrs)


def _by_same_populations(dim: str, grids: Grids, sources: Sources) -> Grids:
    """Give both grids the same `dim`. If only one has it, the other is taken as its total."""
    if (dim in grids[0].dims) == (dim in grids[1].dims):
        return grids
    side = int(dim in grids[1].dims)
    split = grids[side]
    whole = grids[1 - side]
    name = sources[side].name
    other = sources[1 - side]
    held = split[dim].values.tolist()
    if len(held) == 1:
        say = other.warn if held[0] in ("female", "male") else other.note
        say(f"it names no {dim}, and is taken as {held[0]}, like {name}.")
        whole = _changed(whole, lambda values: values.expand_dims({dim: held}))
    elif "rate" not in split and (dim == "sex" or _are_parts(split)):
        other.warn(
            f"it names no {dim}, and is taken as the whole of {listed(held, 3)}, which are added "
            f"up in {name}. If so, give sum_over={dim!r}; if it is of only one of them, say which "
            "with where=."
        )
        split = _changed(split, lambda values: values.sum(dim, skipna=False))
    else:
        fix = f"If {other.name} is of one of them, say which with where={{{dim!r}: ...}}"
        if "rate" not in split:
            fix += f"; if it is of all together, give sum_over={dim!r}"
        raise DataError(
            f"Only one of {sources[0].name} and {sources[1].name} is by {dim}: {listed(held, 3)}. "
            f"{fix}."
        )
    return (whole, split) if side else (split, whole)


def _are_parts(grid: xr.Dataset) -> bool:
    """Whether the regions across a table's columns can be summed, because none is their total."""
    if not grid.attrs.get("has_regions_across"):
        return False
    measure = next(name for name in MEASURES if name in grid)
    rows = grid[measure].to_dataframe().reset_index()
    cell = [str(dim) for dim in grid[measure].dims if dim != "country"]
    return not find_totals(rows, cell, "country", [measure]).labels


def _by_same_ages(grids: Grids, sources: Sources) -> Grids:
    """Regroup both grids into the narrowest age groups that both can be summed into."""
    groups = [list(map(Span, g["age"].values, g["age_width"].values)) for g in grids]
    if groups[0] == groups[1]:
        return grids
    for side in (0, 1):
        last = groups[side][-1]
        others = groups[1 - side][-1]
        if grids[side].attrs.get("last_age_is_bare") and others == (last.start, np.inf):
            sources[side].note(f"age {last.start} is taken as {others}, as in the other table.")
            groups[side][-1] = Span(last.start, np.inf)
    edges = [
        {span.start for span in spans} | {spans[-1].start + (spans[-1].width or 1)}
        for spans in groups
    ]
    shared = sorted(edges[0] & edges[1])
    if len(shared) < 2 or max(edges[0]) != max(edges[1]):
        raise _no_common_ages(groups, shared, sources)
    first, second = (_regrouped(*one, shared) for one in zip(grids, sources, strict=True))
    return first, second


def _no_common_ages(groups: list[list[Span]], shared: list[float], sources: Sources) -> DataError:
    odd = max(set(groups[0]) ^ set(groups[1]))
    has, lacks = sources if odd in groups[0] else reversed(sources)
    fix = "Give both the same age groups."
    if len(shared) > 1:
        fix = (
            "If the last age of each holds all older people, give open_age=True; if not, "
            f"where={{'age': '{shared[0]:.0f}-{shared[-1] - 1:.0f}'}}."
        )
    return DataError(f"{has.name} has age {odd} but {lacks.name} does not. {fix}")


def _regrouped(grid: xr.Dataset, source: Source, edges: list[float]) -> xr.Dataset:
    if grid["age"][0] < edges[0]:
        source.note(f"left out the ages below {edges[0]}, which the other table lacks.")
        grid = grid.sel(age=slice(edges[0], None))
    starts = np.searchsorted(grid["age"].values, edges[:-1])
    widths = np.diff(edges).astype(float)
    merged = np.diff([*starts, grid.sizes["age"]]) > 1
    if merged.any():
        wider = listed(map(Span, np.array(edges[:-1], int)[merged], widths[merged]), 4)
        how = "rates are averaged, as in a life table," if "rate" in grid else "ages are added"
        source.note(f"its {how} into the groups that both tables share: {wider}.")

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=-2)

    result = grid.isel(age=starts).assign(age_width=("age", widths))
    for name in {"deaths", CENSORED_RANGE, *AT_RISK} & set(grid):
        result[name] = result[name].copy(data=total(grid[name].values))
    if "rate" in grid:
        rates = grid["rate"].values
        lived = _years_lived(rates, grid["age_width"].values, starts)
        with np.errstate(invalid="ignore"):
            mean = total(rates * lived) / total(lived)
        result["rate"] = result["rate"].where(~merged[:, None], mean)
    return result


def _years_lived(rates: np.ndarray, widths: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the person-years lived at each age, per person who enters its wider age group."""
    with np.errstate(invalid="ignore", divide="ignore"):
        hazard = rates * widths[:, None]
        within = np.where(rates > 0, -np.expm1(-hazard) / rates, widths[:, None])
    alive = np.ones_like(rates)
    for age in np.setdiff1d(np.arange(len(widths)), starts):
        alive[..., age, :] = alive[..., age - 1, :] * np.exp(-hazard[..., age - 1, :])
    return alive * within


def _by_period(values: xr.DataArray, step: int, events: xr.Dataset, source: Source) -> xr.DataArray:
    """Return the exposures summed into the periods of the deaths."""
    period = events.attrs["period"]
    if period == step or not values.size:
        if period == 1 and year_step(events["year"].values) > year_step(values["year"].values):
            source.warn(
                "its years are closer together than those of the deaths, which are taken as single "
                "years. If they are periods, label them as in 1990-1994."
            )
        return values
    if step != 1:
        raise DataError(
            f"{source.name} is by {step}-year periods, but the deaths are by {period}-year "
            "periods. Give both the same periods."
        )
    source.note(f"yearly exposures are added into {period}-year periods.")
    ahead = [values.assign_coords(year=values["year"] - i) for i in range(period)]
    total = sum(ahead[1:], ahead[0])
    return total.sel(year=total.indexes["year"].intersection(events.indexes["year"]))
