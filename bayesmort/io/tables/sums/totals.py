"""Totals and subtotals among the parts of a sum, recognised by their numbers."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmort.io.tables.options import ROWS

# The smaller parts beyond this many are compared as one, and so many cells are enough to tell.
_MOST_PARTS = 400
_MOST_CELLS = 2000
# With fewer counts than this only an exact match is no accident, and below the smallest total even
# that may be one.
FEW_COUNTS = 10
_EXACT = 0.001
_SMALLEST_TOTAL = 20
# A total may include a few people of unknown kind, and may differ by more if all are rounded.
_UNKNOWN_SHARE = 0.01
_ROUNDED_SHARE = 0.1


class Totals(NamedTuple):
    """The labels that are totals, and whether the other labels are known not to overlap."""

    labels: list
    are_all_found: bool = True


def find_totals(rows: pd.DataFrame, cell: list[str], column: str, measures: list[str]) -> Totals:
    """Find the labels in a column whose counts are the sum of those of some other labels.

    The columns in `cell` say which rows are compared with each other.
    """
    parts, labels = pd.factorize(rows[column].to_numpy(), use_na_sentinel=False)
    if len(labels) < 3 or not measures:
        return Totals([])
    counts = rows[measures].to_numpy(float)
    by_size = np.argsort(-np.bincount(parts, np.nansum(counts, 1)), kind="stable")
    ranks = np.minimum(np.argsort(by_size), _MOST_PARTS)[parts]
    cells = rows.groupby(cell, sort=False, dropna=False).ngroup().to_numpy()
    cells, skipped = np.divmod(cells, cells.max() // _MOST_CELLS + 1)
    used = skipped == 0
    tables = [
        _side_by_side(one, cells[used], ranks[used], ranks.max() + 1) for one in counts[used].T
    ]
    if _is_sum(tables, 0, np.arange(ranks.max(), 0, -1)):
        return Totals([labels[by_size[0]]])
    # Some parts add up to another by accident in a few cells, or where rows are paired by size.
    if len(tables[0]) < FEW_COUNTS or column == ROWS:
        return Totals([])
    sums = _sums_of_smaller(tables)
    rest = np.setdiff1d(np.arange(ranks.max() + 1), list(sums))
    members = [part for group in sums.values() for part in group]
    # Where totals overlap, only the largest can show that no further one hides among the rest.
    are_all_found = len(set(members)) == len(members) or _agrees(tables, 0, rest)
    found = [labels[by_size[rank]] for rank in sorted(sums) if rank < _MOST_PARTS]
    return Totals(found, are_all_found)


def sums_among(table: np.ndarray) -> dict[int, np.ndarray]:
    """Return the members of each sum among counts (cell, part), whose largest part is first."""
    cells, parts = table.shape
    if not cells or parts < 3:
        return {}
    others = np.arange(parts - 1, 0, -1)
    if _is_sum([table], 0, others):
        return {0: others}
    return _sums_of_smaller([table[:, :_MOST_PARTS]]) if cells >= FEW_COUNTS else {}


def rounding_step(values: np.ndarray) -> float:
    """Return the step to which the values are rounded, such as 0.01, 1 or 5, or else 0."""
    known = values[np.isfinite(values)]
    for decimals in range(10):
        scaled = known * 10.0**decimals
        if np.allclose(scaled, scaled.round(), 1e-12, 0):
            return max(_rounding(scaled.round()), 1) / 10**decimals if len(known) else 0
    return 0


def _side_by_side(
    values: np.ndarray, cells: np.ndarray, parts: np.ndarray, width: int
) -> np.ndarray:
    """Return a (cell, part) array of the cells that have every part, or of all if few do."""
    table = np.full((cells.max() + 1, width), np.nan)
    table[cells, parts] = 0
    np.add.at(table, (cells, parts), values)
    is_complete = np.isfinite(table).all(1)
    if is_complete.sum() >= min(FEW_COUNTS, len(table) / 2):
        return table[is_complete]
    return np.where(np.isfinite(table), table, 0)


def _sums_of_smaller(tables: list[np.ndarray]) -> dict[int, np.ndarray]:
    """Return the members of each part that is a sum. The parts run from the largest down.

    Each is regressed on the smaller parts, and its members are those with a coefficient near 1.
    """
    stacked = np.concatenate(tables)
    weighted = stacked / np.sqrt(1 + np.abs(stacked).max(1, keepdims=True))
    products = weighted.T @ weighted
    products += np.diag(1e-12 * (1 + products.diagonal()))
    simple_parts: list[int] = []
    sums = {}
    copies = {}
    for part in reversed(range(len(products))):
        smaller = np.array(simple_parts, int)
        weights = np.linalg.solve(products[np.ix_(smaller, smaller)], products[smaller, part])
        members = smaller[np.abs(weights - 1) < 0.25]
        if _is_sum(tables, part, members):
            sums[part] = members
        elif len(members) == 1 and _agrees(tables, part, members):
            copies[part] = members
        else:
            simple_parts.append(part)
    # Where there are levels of regions, one with a single subregion repeats it.
    return sums | copies if sums else {}


def _is_sum(tables: list[np.ndarray], part: int, members: np.ndarray) -> bool:
    """Whether the members add up to the part, and clearly better than the largest of them alone."""
    if len(members) < 2 or not _agrees(tables, part, members):
        return False
    from_all, from_largest = (
        sum(np.abs(table[:, part] - table[:, some].sum(1)).sum() for table in tables)
        for some in (members, members[-1:])
    )
    return bool(from_all < from_largest / 2)


def _agrees(tables: list[np.ndarray], part: int, members: np.ndarray) -> bool:
    for table in tables:
        total = table[:, part]
        gaps = np.abs(total - table[:, members].sum(1))
        if gaps.sum() > _ROUNDED_SHARE * total.sum():
            return False
        if np.count_nonzero(total) < FEW_COUNTS:
            allowed = _EXACT * total.mean()
        else:
            by_rounding = _rounding(table) * np.sqrt(len(members) + 1) / 2
            allowed = max(_UNKNOWN_SHARE * total.mean(), by_rounding)
        if gaps.mean() > allowed:
            return False
    return bool(sum(table[:, part].sum() for table in tables) >= _SMALLEST_TOTAL)


def _rounding(counts: np.ndarray) -> int:
    """Return the number to whose multiples the counts are rounded, such as 3 or 100, or else 0."""
    if (counts % 1).any() or np.abs(counts).max() > 2**53:
        return 0
    step = int(np.gcd.reduce(counts.astype(np.int64), axis=None))
    return step if step > 1 else 0
