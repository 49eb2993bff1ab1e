"""Draws of hyperparameters that can share one factorisation."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

Group = tuple[dict[str, Any], np.ndarray]


def alike(values: Mapping[str, np.ndarray], count: int) -> Iterator[Group]:
    """Each distinct set of scalars among `count` draws, and the draws that have it."""
    table = np.column_stack([np.empty((count, 0)), *map(np.ravel, values.values())])
    if not values:
        yield {}, np.arange(count)
        return
    distinct, group = np.unique(table, axis=0, return_inverse=True)
    for i, row in enumerate(distinct):
        yield dict(zip(values, row, strict=True)), np.flatnonzero(group == i)


def nearest(points: np.ndarray, most: int) -> list[tuple[int, np.ndarray]]:
    """The first few of the points (draw, coordinate), each with the draws to which it is nearest.

    A latent surface depends little on its hyperparameters once the data are given, so its draws
    can share the factorisations of those few. The points must be in random order.
    """
    if not points.shape[1]:
        return [(0, np.arange(len(points)))]
    scaled = points / (points.std(0) + 1e-12)
    owners = cdist(scaled, scaled[:most], "sqeuclidean").argmin(1)
    return [(int(i), np.flatnonzero(owners == i)) for i in np.unique(owners)]


def nearby(values: Mapping[str, np.ndarray], most: int = 64) -> Iterator[Group]:
    """As `nearest`, for named positive scalars."""
    table = np.column_stack([np.ravel(column) for column in values.values()])
    for i, rows in nearest(np.log(table), most):
        yield dict(zip(values, table[i], strict=True)), rows
