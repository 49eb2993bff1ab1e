"""Draws as a table."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

INTERVALS = (0.8, 0.95)
_SORTED_AT_ONCE = 250_000


def summarize(draws: xr.DataArray, intervals: Sequence[float] = INTERVALS) -> pd.DataFrame:
    """A row for each element: its labels, mean, median, and `lower_95`, `upper_95` and so on.

    The intervals have equal tails. Draws under a view of your own get a last column that says so.
    """
    sample = [dim for dim in ("chain", "draw") if dim in getattr(draws, "dims", ())]
    if not isinstance(draws, xr.DataArray) or not sample:
        raise ValueError("summarize takes a DataArray of draws, with chain and draw dimensions.")
    levels, mean = quantile_levels(intervals), draws.mean(sample, skipna=False)
    flat = draws.transpose(*sample, ...).values.reshape(-1, mean.size)
    quantiles = dict(zip(levels, quantiles_of(flat, [*levels.values()]), strict=True))
    return as_table(mean, quantiles).assign(**view_of(draws))


def view_of(values: xr.DataArray | xr.Dataset) -> dict[str, str]:
    return {"view": values.attrs["view"]} if "view" in values.attrs else {}


def named_view(views: Sequence[str]) -> dict[str, str]:
    """As an attribute or a column; nothing if there is none."""
    return {"view": "; ".join(views)} if views else {}


def quantile_levels(intervals: Sequence[float]) -> dict[str, float]:
    """By the name of their column."""
    levels = {"median": 0.5}
    for level in np.atleast_1d(intervals):
        if not 0 < level < 1:
            raise ValueError(f"An interval is a fraction, such as 0.95, not {level:g}.")
        name = f"{100 * level:g}"
        levels |= {f"lower_{name}": (1 - level) / 2, f"upper_{name}": (1 + level) / 2}
    return levels


def as_table(mean: xr.DataArray, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A row for each element of `mean`, with its labels and then the further columns."""
    names = [*(name for name in mean.coords if name not in mean.dims), *mean.dims]
    labels = {str(name): mean[name].broadcast_like(mean).values.ravel() for name in names}
    further = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame({**labels, "mean": mean.values.ravel(), **further})


def quantiles_of(draws: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """`np.quantile` of (draw, element) along the draws. Sorting rows is several times as fast."""
    found, size = np.empty((len(levels), draws.shape[1])), max(_SORTED_AT_ONCE // len(draws), 1)
    for start in range(0, draws.shape[1], size):
        rows = np.array(draws[:, start : start + size].T, float, order="C")
        rows.sort()
        found[:, start : start + size] = quantiles_of_sorted(rows, levels)
    return found


def quantiles_of_sorted(rows: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """From (..., draw) to (level, ...)."""
    places = np.multiply(levels, rows.shape[-1] - 1)
    below = np.floor(places).astype(int)
    low, high = rows[..., below], rows[..., np.ceil(places).astype(int)]
    gap = np.subtract(high, low, np.zeros_like(low), where=high > low)
    # NaN sorts last.
    between = np.where(np.isnan(rows[..., -1:]), np.nan, low + (places - below) * gap)
    return np.moveaxis(between, -1, 0)
