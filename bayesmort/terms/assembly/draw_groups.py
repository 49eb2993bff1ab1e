"""Group draws of hyperparameters, so that each group needs only one factorisation."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

Group = tuple[dict[str, Any], np.ndarray]


def identical(values: Mapping[str, np.ndarray], count: int) -> Iterator[Group]:
    """Yield each distinct set of values among `count` draws, with the draws that have it."""
    if not values:
        yield {}, np.arange(count)
        return
    table = np.column_stack([np.ravel(column) for column in values.values()])
    distinct, group = np.unique(table, axis=0, return_inverse=True)
    for i, row in enumerate(distinct):
        yield dict(zip(values, row, strict=True)), np.flatnonzero(group == i)


def nearest(points: np.ndarray, most: int) -> list[tuple[int, np.ndarray]]:
    """Assign each of the points (draw, coordinate) to the nearest of the first `most` points.

    Return (representative, its draws) for each group. Given the data, a latent surface depends
    little on its hyperparameters, so a group can share its representative's factorisation. The
    points must be in random order.
    """
    if not points.shape[1]:
        return [(0, np.arange(len(points)))]
    scaled = points / (points.std(0) + 1e-12)
    closest = cdist(scaled, scaled[:most], "sqeuclidean").argmin(1)
    return [(int(i), np.flatnonzero(closest == i)) for i in np.unique(closest)]


def nearby(values: Mapping[str, np.ndarray], most: int = 64) -> Iterator[Group]:
    """Group draws of named positive values by `nearest`, on the log scale.

    Yield each representative's values, with the draws in its group.
    """
    table = np.column_stack([np.ravel(column) for column in values.values()])
    for i, rows in nearest(np.log(table), most):
        yield dict(zip(values, table[i], strict=True)), rows
