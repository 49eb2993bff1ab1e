"""Static terms' design matrices, made sparse and kept."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from bayesmort.terms.gaussian import Cells, StaticTerm

# Results ask for the same design for every few draws. It goes when its term does.
_KEPT: WeakKeyDictionary[StaticTerm, dict] = WeakKeyDictionary()
_MOST_KEPT = 4096


def design_of(term: StaticTerm, cells: Cells, population: Mapping[str, Any]) -> sparse.csr_array:
    """Cells, period by period, by the term's values."""
    labels, kept = {dim: population[dim] for dim in term.varies_by}, _KEPT.setdefault(term, {})
    key = tuple(cells.ages.tolist()), tuple(cells.years.tolist()), *labels.values()
    if (design := kept.get(key)) is None:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        design = kept[key] = _design(term, replace(cells, population=labels))
    return design


def _design(term: StaticTerm, cells: Cells) -> sparse.csr_array:
    design = np.atleast_1d(term.design(cells))
    shape = len(cells.ages), len(cells.years), design.shape[-1]
    try:
        np.broadcast_to(design, shape)
    except ValueError:
        raise ValueError(
            f"The design of {term.name} has the shape {design.shape}. It must broadcast to "
            f"(age, year, value), which is {shape} here."
        ) from None
    if not design.shape[-1]:
        raise ValueError(
            f"{term.name} has no values in the years {cells.years[0]} to {cells.years[-1]}. Leave "
            "the term out, or always give it its first value, with a column of zeros in the design."
        )
    if not np.isfinite(design).all():
        raise ValueError(f"The design of {term.name} is not finite in every cell. Correct it.")
    # Of a value for each of many regions, a population uses one.
    used = np.flatnonzero(design.any(axis=tuple(range(design.ndim - 1))))
    cut = np.broadcast_to(design[..., used], (*shape[:2], len(used))).swapaxes(0, 1)
    found = sparse.csr_array(cut.reshape(shape[0] * shape[1], len(used)), dtype=float)
    columns = used.astype(found.indices.dtype)[found.indices]
    return sparse.csr_array((found.data, columns, found.indptr), (found.shape[0], shape[-1]))
