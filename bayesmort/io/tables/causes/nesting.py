"""Which causes lie within others, by their names and their numbers.

Counts are (cause, cell), with NaN where one is missing or censored.
"""

from typing import NamedTuple

import numpy as np

from bayesmort.data.causes import names as naming
from bayesmort.io.tables.sums.totals import FEW_COUNTS, sums_among

# A cause is never so nearly the sum of all the others, in every cell, unless it is their total.
_LISTED_SHARE = 0.9
# A total is still one if it is too small in a few cells, and the reader then refuses it.
_MOST_CELLS = 0.9
# Redistributed deaths may add up to a little more than a total from another source.
_SLACK = 0.001
# The first deaths from a cause that is rarer than this do not show when it was first listed.
_RARE = 100


class Nesting(NamedTuple):
    """How the causes overlap, by their positions.

    Attributes:
        parts: All that lies within each total or subtotal. The smaller of those come first.
        total: The one of all causes, if there is one.
        unplaced: Those that the total shows to lie within others, but not within which.
    """

    parts: dict[int, set[int]]
    total: int | None
    unplaced: set[int]


def find_nesting(
    names: list[str], counts: np.ndarray, years: np.ndarray, steps: np.ndarray
) -> Nesting:
    """Find the totals among the causes. Each cell has a year, and a step to which it is rounded."""
    everything = set(range(len(names)))
    by_size = np.argsort(-np.nansum(counts, 1), kind="stable").tolist()
    total = next((i for i in by_size if naming.is_total(names[i])), None)
    if total is not None and _adds_up(counts, total, everything - {total}, steps):
        return Nesting({total: everything - {total}}, total, set())

    by_size = [i for i in by_size if i != total]
    sums = _numerical_sums(names, counts, years, steps, by_size)
    named = _named_parts(names, counts, steps, by_size)

    def outermost(causes: list[int]) -> set[int]:
        inner = [named.get(i, set()) for i in causes if i not in sums]
        return set(causes).difference(sums, *inner)

    parts: dict[int, set[int]] = {}
    for whole in reversed(by_size):
        inside = sums.get(whole, set()) | named.get(whole, set())
        inside |= {i for i in parts if i in sums and sums[i] <= sums.get(whole, set())}
        if inside:
            parts[whole] = inside.union(*(parts.get(i, ()) for i in inside))
    unplaced = set()
    if total is not None:
        unplaced = _counted_twice(counts, total, outermost(by_size), steps)
        unplaced = unplaced.union(*(parts.get(i, ()) for i in unplaced))
        parts = {
            whole: inside for whole, inside in parts.items() if not unplaced & {whole, *inside}
        }
        unplaced |= set(sums) - set(parts)
    elif len(by_size) > 1:
        largest, *others = by_size
        is_unnamed = not naming.is_worded_as_cause(names[largest])
        if parts.get(largest, set()) >= outermost(others) or (
            is_unnamed and _nearly_adds_up(counts, largest, outermost(others), steps)
        ):
            total = largest
    if total is not None:
        parts.pop(total, None)
        parts[total] = everything - {total} - unplaced
    return Nesting(parts, total, unplaced)


def allowance(whole: np.ndarray, parts: int, steps: np.ndarray) -> np.ndarray:
    """Return by how much rounded parts may exceed their total."""
    return steps * (parts + 1) / 2 + _SLACK * whole


def _gaps(counts: np.ndarray, whole: int, parts: set[int], steps: np.ndarray) -> np.ndarray:
    """Return the whole less its parts, in allowances, in the cells that have them all."""
    gaps = counts[whole] - counts[list(parts)].sum(0)
    known = np.isfinite(gaps)
    return gaps[known] / (allowance(counts[whole], len(parts), steps)[known] + 1e-12)


def _adds_up(counts: np.ndarray, whole: int, parts: set[int], steps: np.ndarray) -> bool:
    gaps = _gaps(counts, whole, parts, steps)
    return bool(len(gaps) and (np.abs(gaps) <= 1).all())


def _holds(counts: np.ndarray, whole: int, parts: set[int], steps: np.ndarray) -> bool:
    """Whether the whole is at least the sum of the parts, in nearly all cells."""
    gaps = _gaps(counts, whole, parts, steps)
    return bool((gaps >= -1).sum() >= _MOST_CELLS * len(gaps))


def _nearly_adds_up(counts: np.ndarray, whole: int, parts: set[int], steps: np.ndarray) -> bool:
    listed = counts[list(parts)].sum(0)
    known = np.isfinite(listed) & (counts[whole] > 0)
    if len(parts) < 2 or known.sum() < FEW_COUNTS or not _holds(counts, whole, parts, steps):
        return False
    return bool(listed[known].sum() >= _LISTED_SHARE * counts[whole, known].sum())


def _numerical_sums(
    names: list[str], counts: np.ndarray, years: np.ndarray, steps: np.ndarray, by_size: list[int]
) -> dict[int, set[int]]:
    """Return the members of each cause that is the sum of others, since the last one was listed."""
    common = counts[np.nansum(counts, 1) >= _RARE]
    since = np.where(common > 0, years, years.max()).min(1).max(initial=years.min())
    used = np.isfinite(counts[by_size]).all(0) & (years >= since)
    table = counts[by_size][:, used].T
    sums = {}
    for rank, ranks in sums_among(table).items():
        whole = by_size[rank]
        members = {by_size[i] for i in ranks}
        # In a few cells, or with fixed shares, one cause may equal some others by accident.
        shares = table[table[:, rank] > 0][:, ranks] / table[table[:, rank] > 0][:, [rank]]
        is_chance = len(shares) < FEW_COUNTS or shares.std(0).max() < 0.01
        if is_chance and naming.is_worded_as_cause(names[whole]):
            continue
        if _holds(counts, whole, members, steps):
            sums[whole] = members
    return sums


def _named_parts(
    names: list[str], counts: np.ndarray, steps: np.ndarray, by_size: list[int]
) -> dict[int, set[int]]:
    """Return the parts that the names show and the numbers allow. Of equals, one is the whole."""
    parts: dict[int, set[int]] = {}
    for rank, ranks in naming.named_parts([names[i] for i in by_size]).items():
        for other in ranks:
            if _holds(counts, by_size[rank], {by_size[other]}, steps):
                parts.setdefault(by_size[min(rank, other)], set()).add(by_size[max(rank, other)])
    return parts


def _counted_twice(counts: np.ndarray, total: int, causes: set[int], steps: np.ndarray) -> set[int]:
    """Return the causes without which the others add up to the total, if they exceed it."""
    if (_gaps(counts, total, causes, steps) >= -1).all():
        return set()
    order = np.array(sorted(causes))
    excess = counts[order].sum(0) - counts[total]
    known = np.isfinite(excess)
    weights = np.linalg.lstsq(counts[order][:, known].T, excess[known])[0]
    candidates = [set(order[weights > 0.5].tolist()), *({cause} for cause in order.tolist())]
    return next(
        (some for some in candidates if _adds_up(counts, total, causes - some, steps)), set()
    )
