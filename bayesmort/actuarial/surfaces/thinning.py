"""Choosing evenly spaced draws, for work that does not need them all."""

from typing import TypeVar

import numpy as np
import xarray as xr

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def thinned(draws: Labelled, most: int) -> Labelled:
    """Return about `most` draws in all, as a view of every n-th draw of each chain.

    Rounding may leave one more for each chain, so thinning the result again can halve it.
    """
    step = -(-draws.sizes["chain"] * draws.sizes["draw"] // most)
    return draws.isel(draw=slice(None, None, step))


def evenly_spaced(kept: int, total: int) -> np.ndarray:
    """Return exactly `kept` of the positions from 0 to `total` - 1."""
    return np.arange(kept) * total // kept
