"""Draws as a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

INTERVALS = (0.8, 0.95)


def summarize(draws: xr.DataArray, intervals: Sequence[float] = INTERVALS) -> pd.DataFrame:
    """A row for each element: its labels, mean, median, and `lower_95`, `upper_95` and so on.

    The intervals have equal tails.
    """
    sample = [dim for dim in ("chain", "draw") if dim in getattr(draws, "dims", ())]
    if not isinstance(draws, xr.DataArray) or not sample:
        raise ValueError("summarize takes a DataArray of draws, with chain and draw dimensions.")
    quantiles = {"median": 0.5}
    for level in np.atleast_1d(intervals):
        if not 0 < level < 1:
            raise ValueError(f"An interval is a fraction, such as 0.95, not {level:g}.")
        name = f"{100 * level:g}"
        quantiles |= {f"lower_{name}": (1 - level) / 2, f"upper_{name}": (1 + level) / 2}
    mean = draws.mean(sample, skipna=False)
    flat = draws.transpose(*sample, ...).values.reshape(-1, mean.size)
    # A few columns at a time, because taking quantiles copies what it sorts.
    parts = np.array_split(flat, 1 + flat.size // 4_000_000, axis=1)
    values = np.hstack([np.quantile(part, list(quantiles.values()), axis=0) for part in parts])
    names = [*(name for name in mean.coords if name not in mean.dims), *mean.dims]
    labels = {str(name): mean[name].broadcast_like(mean).values.ravel() for name in names}
    columns = dict(zip(quantiles, values, strict=True))
    return pd.DataFrame({**labels, "mean": mean.values.ravel(), **columns})
