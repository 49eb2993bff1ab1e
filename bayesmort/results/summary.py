"""Draws as a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

INTERVALS = (0.8, 0.95)
_SORTED_AT_ONCE = 250_000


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
    values = quantiles_of(flat, list(quantiles.values()))
    names = [*(name for name in mean.coords if name not in mean.dims), *mean.dims]
    labels = {str(name): mean[name].broadcast_like(mean).values.ravel() for name in names}
    columns = dict(zip(quantiles, values, strict=True))
    return pd.DataFrame({**labels, "mean": mean.values.ravel(), **columns})


def quantiles_of(draws: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """`np.quantile` of (draw, element) along the draws. Sorting rows is several times as fast."""
    places = np.multiply(levels, len(draws) - 1)
    below, found = np.floor(places).astype(int), np.empty((len(levels), draws.shape[1]))
    size = max(_SORTED_AT_ONCE // len(draws), 1)
    for start in range(0, draws.shape[1], size):
        rows = np.array(draws[:, start : start + size].T, float, order="C")
        rows.sort()
        low, high = rows[:, below], rows[:, np.ceil(places).astype(int)]
        between = low + (places - below) * np.subtract(
            high, low, np.zeros_like(low), where=high > low
        )
        # NaN sorts last.
        found[:, start : start + size] = np.where(np.isnan(rows[:, -1:]), np.nan, between).T
    return found
