"""Headers of counts that take several rows, which are called tiers here."""

from dataclasses import replace

import pandas as pd

from bayesmort.data.cells import canonical
from bayesmort.io.frames.frame import Frame, merged
from bayesmort.io.numbers import looks_numeric
from bayesmort.io.tables.headers import heading
from bayesmort.io.tables.options import KEYS, Options

_MOST_TIERS = 4


def with_tiers_joined(frame: Frame, options: Options) -> Frame:
    """Return the frame with one name for each column, made from all the tiers of its header."""
    headings = [heading(name, options) for name in frame.names]
    bare = [i for i, one in enumerate(headings) if one.role == "value" and any(one[1:])]
    below = _tiers_below(frame, bare[0], options) if bare else 0
    tiers = [frame.names, *map(frame.row, range(below))]
    above = frame.above
    remarks = []
    for i in range(len(tiers) - 2, 0, -1):
        written = set(map(canonical, tiers[i][bare[0] : bare[-1] + 1])) - {""}
        # A tier with the same unrecognised text over all columns is a title.
        if len(written) == 1 and not heading(min(written), options).role:
            remarks.append(list(written))
            del tiers[i]

    def distinct(tiers: list[list[str]]) -> int:
        names = _joined(tiers, options)
        return len({canonical(names[i]) for i in bare})

    while bare and above and len(tiers) < _MOST_TIERS and distinct(tiers) < len(bare):
        taller = [above[-1], *tiers]
        if distinct(taller) <= distinct(tiers):
            break
        above = above[:-1]
        tiers = taller
    cells = frame.cells.iloc[below:]
    if frame.lengths is not None:  # The later steps compare cells, which a null cannot be.
        cells = pd.DataFrame(cells.to_numpy(object, na_value=None), cells.index, dtype=object)
    names = _joined(tiers, options)
    return replace(frame, names=names, cells=cells, above=above + remarks).trimmed()


def _tiers_below(frame: Frame, first_count: int, options: Options) -> int:
    """Count the rows down to the last one that names columns before any row of numbers."""
    tiers = 0
    for position in range(min(len(frame.cells), _MOST_TIERS - 1)):
        cells = frame.row(position)
        if any(map(looks_numeric, cells)):
            break
        headings = [heading(cell, options) for cell in cells]
        names_counts = sum(bool(one.role and not one.age) for one in headings[first_count:]) > 1
        names_keys = any(one.role in KEYS for one in headings) and not any(cells[first_count:])
        if names_counts or names_keys:
            tiers = position + 1
    return tiers


def _joined(tiers: list[list[str]], options: Options) -> list[str]:
    """Join the tiers into one name for each column."""
    *upper, names = tiers
    names = [*names, *[""] * (max(map(len, tiers)) - len(names))]
    groups = [merged(tier, names) for tier in upper]
    return [
        name
        if heading(name, options).role in KEYS
        else " ".join(filter(None, [*(tier[i] for tier in groups), name]))
        for i, name in enumerate(names)
    ]
