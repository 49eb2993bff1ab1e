"""The design matrices of static terms, in sparse form and cached."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from bayesmort.terms.gaussian import Cells, StaticTerm

# Results ask for the same design for each block of draws. An entry lives as long as its term.
_CACHE: WeakKeyDictionary[StaticTerm, dict] = WeakKeyDictionary()
_CACHE_SIZE = 4096


def design_of(term: StaticTerm, cells: Cells, population: Mapping[str, Any]) -> sparse.csr_array:
    """Return a population's design (cell, value). The cells run over ages within each period."""
    labels = {dim: population[dim] for dim in term.varies_by}
    cache = _CACHE.setdefault(term, {})
    key = tuple(cells.ages.tolist()), tuple(cells.years.tolist()), *labels.values()
    design = cache.get(key)
    if design is None:
        if len(cache) >= _CACHE_SIZE:
            cache.clear()
        design = _design(term, replace(cells, population=labels))
        cache[key] = design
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
    # Broadcast only the columns in use. With a value for each of many regions, that is one.
    used = np.flatnonzero(design.any(axis=tuple(range(design.ndim - 1))))
    dense = np.broadcast_to(design[..., used], (*shape[:2], len(used))).swapaxes(0, 1)
    compact = sparse.csr_array(dense.reshape(shape[0] * shape[1], len(used)), dtype=float)
    columns = used.astype(compact.indices.dtype)[compact.indices]
    return sparse.csr_array((compact.data, columns, compact.indptr), (compact.shape[0], shape[-1]))
