"""Totals and subtotals among the causes. Each keeps only the deaths that its parts lack."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.data.causes import names as naming
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.validity import first_cell
from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.io.tables.causes.nesting import allowance, find_nesting
from bayesmort.words import counted, listed

_UNLISTED = "not listed"
# Whole counts were rounded if their parts exceed their total in this share of the cells.
_ROUNDED_UP = 0.05
_TINY = 1e-9


class Causes(NamedTuple):
    """Causes that count each death once.

    Attributes:
        least, most: The bounds on the deaths (cause, ...), which differ only if they are censored.
        total: The table's own count of all causes, or NaN where it has none.
    """

    least: xr.DataArray
    most: xr.DataArray
    total: xr.DataArray


def without_overlap(
    least: xr.DataArray, most: xr.DataArray, step: xr.DataArray | float, source: Source
) -> Causes:
    """Check the totals among the causes, and take them out. The counts are rounded to `step`."""
    names = [str(name) for name in least[CAUSE].values]
    cells = least.isel({CAUSE: 0}, drop=True)
    bounds = np.stack([least.values, most.values]).reshape(2, len(names), -1)
    steps = (xr.ones_like(cells) * step).fillna(0).values.ravel()
    years = cells["year"].broadcast_like(cells).values.ravel()
    exact = np.where(bounds[0] == bounds[1], bounds[0], np.nan)
    parts, total, unplaced = find_nesting(names, exact, years, steps)
    if unplaced:
        source.warn(
            f"the causes add up to their total only without {listed(names[i] for i in unplaced)}. "
            "Those deaths are counted in other causes too, and are left out."
        )
    kept = {name: i for i, name in enumerate(names) if i not in {*parts, *unplaced}}
    for whole, inside in parts.items():
        which = listed((names[i] for i in sorted(inside)), 6)
        bounds[:, whole] = _rest(bounds, whole, sorted(inside), steps, cells, names, source)
        if lacking := np.nansum(bounds[0, whole]):
            name = f"rest of {names[whole]}"
            if whole == total and not naming.names_a_disease(name) and _UNLISTED not in names:
                name = _UNLISTED
            kept[name] = whole
            source.warn(
                f"{names[whole]} includes {which}, and has {counted(lacking, 'death')} more. Only "
                f"that difference is kept, as the cause {name!r}."
            )
        else:
            say = source.note if naming.is_total(names[whole]) else source.warn
            say(f"{names[whole]} equals the sum of {which}, so it is their total and is left out.")
    source.note(f"its deaths are from {counted(len(kept), 'cause')}, which share one exposure.")
    all_causes = np.full(cells.size, np.nan) if total is None else exact[total]
    bounds = _with_gaps_closed(bounds[:, list(kept.values())], all_causes, source)
    labelled = cells.expand_dims({CAUSE: list(kept)})
    least, most = (labelled.copy(data=bound.reshape(labelled.shape)) for bound in bounds)
    return Causes(least, most, cells.copy(data=all_causes.reshape(cells.shape)))


def _rest(
    bounds: np.ndarray,
    whole: int,
    parts: list[int],
    steps: np.ndarray,
    cells: xr.DataArray,
    names: list[str],
    source: Source,
) -> np.ndarray:
    """Return the bounds (2, cell) on what a total has beyond its parts, or refuse the total."""
    in_parts = np.nansum(bounds[0, parts], 0)
    spare = bounds[1, whole] - in_parts
    tiny = _TINY * (1 + in_parts)
    is_rounded = (steps != 1).any() or (spare < -tiny).mean() >= _ROUNDED_UP
    too_few = spare < -tiny - is_rounded * allowance(in_parts, len(parts), steps)
    if too_few.any():
        at = too_few.argmax()
        place = first_cell(cells.copy(data=too_few.reshape(cells.shape)))[1]
        raise DataError(
            f"{source.name}: {names[whole]} has {bounds[1, whole, at]:.10g} deaths {place}, but "
            f"its parts {listed((names[i] for i in parts), 6)} have {in_parts[at]:.10g}. Correct "
            "the counts; or, if some causes lie within others, choose ones that do not overlap, "
            "as in where={'cause': [...]}."
        )
    rest = bounds[:, whole] - bounds[::-1, parts].sum(1)
    if not (rest[0] > tiny + is_rounded * steps * (len(parts) + 1) / 2).any():
        return np.zeros_like(rest)
    return np.where(rest < tiny, 0, rest)


def _with_gaps_closed(bounds: np.ndarray, total: np.ndarray, source: Source) -> np.ndarray:
    """Fill in the missing counts that follow from the total: a single one, or several zeros."""
    is_missing = np.isnan(bounds[0])
    left = np.maximum(total - np.nansum(bounds[::-1], 1), 0)
    follows = is_missing & np.isfinite(total) & ((is_missing.sum(0) == 1) | (left[1] < _TINY))
    if follows.any():
        source.note(f"{counted(follows.sum(), 'missing count')} of a cause follow from the total.")
    bounds = np.where(follows, left[:, None], bounds)
    is_missing = np.isnan(bounds[0])
    if partial := (is_missing.any(0) & ~is_missing.all(0) & np.isnan(total)).sum():
        source.warn(
            f"some causes have no count in {counted(partial, 'cell')}, so the deaths of all causes "
            "are missing there. If they had no deaths, write 0."
        )
    return bounds
