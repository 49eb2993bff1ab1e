"""Summaries of draws: means, quantiles and tables of them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

INTERVALS = (0.8, 0.95)
_SORTED_AT_ONCE = 250_000


def summarize(
    draws: xr.DataArray | xr.Dataset, intervals: Sequence[float] = INTERVALS
) -> pd.DataFrame:
    """Return a row for each element: its labels, median, mean, `lower_95`, `upper_95` and so on.

    The intervals have equal tails. Draws under a view of your own get a last column that says so.

    Args:
        draws: An array of draws; or a Dataset of such arrays over the same dimensions, such as a
            life table, whose names then fill the column `measure`.
    """
    if isinstance(draws, xr.Dataset):
        if len({frozenset(values.dims) for values in draws.data_vars.values()}) != 1:
            raise ValueError(
                "summarize takes a Dataset only if all its variables have the same dimensions. "
                'Choose some, as in draws[["a", "b"]], or summarize them one by one.'
            )
        draws = draws.to_dataarray("measure").assign_attrs(view_of(draws))
    sample = [dim for dim in ("chain", "draw") if dim in getattr(draws, "dims", ())]
    if not isinstance(draws, xr.DataArray) or not sample:
        raise ValueError("summarize takes an array of draws, with chain and draw dimensions.")
    levels = quantile_levels(intervals)
    mean = draws.mean(sample, skipna=False)
    flat = draws.transpose(*sample, ...).values.reshape(-1, mean.size)
    quantiles = dict(zip(levels, quantiles_of(flat, [*levels.values()]), strict=True))
    return as_table(mean, quantiles).assign(**view_of(draws))


def view_of(values: xr.DataArray | xr.Dataset) -> dict[str, str]:
    """Return the result's `attrs["view"]` as a dictionary, which is empty if it has no view."""
    return {"view": values.attrs["view"]} if "view" in values.attrs else {}


def view_attribute(views: Sequence[str]) -> dict[str, str]:
    """Return the attribute or column "view" that names these views, or {} if there are none."""
    return {"view": "; ".join(views)} if views else {}


def quantile_levels(intervals: Sequence[float]) -> dict[str, float]:
    """Return the level of the median and of each interval's bounds, by column name."""
    levels = {"median": 0.5}
    for level in np.atleast_1d(intervals):
        if not 0 < level < 1:
            raise ValueError(f"An interval is a fraction, such as 0.95, not {level:g}.")
        name = f"{100 * level:g}"
        levels |= {f"lower_{name}": (1 - level) / 2, f"upper_{name}": (1 + level) / 2}
    return levels


def label_columns(values: xr.DataArray) -> dict[str, np.ndarray]:
    """Return the labels of every element as flat columns, with the scalar labels first."""
    names = [*(name for name in values.coords if name not in values.dims), *values.dims]
    return {str(name): values[name].broadcast_like(values).values.ravel() for name in names}


def as_table(mean: xr.DataArray, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Return a row for each element of `mean`, with its labels, median, mean and other columns."""
    further = {name: values.ravel() for name, values in columns.items()}
    centre = {"median": further.pop("median"), "mean": mean.values.ravel()}
    return pd.DataFrame({**label_columns(mean), **centre, **further})


def quantiles_of(draws: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return the quantiles (level, element) of draws (draw, element).

    The result is that of `np.quantile`, but sorting contiguous rows is several times as fast.
    """
    quantiles = np.empty((len(levels), draws.shape[1]))
    size = max(_SORTED_AT_ONCE // len(draws), 1)
    for start in range(0, draws.shape[1], size):
        rows = np.array(draws[:, start : start + size].T, float, order="C")
        rows.sort()
        quantiles[:, start : start + size] = quantiles_of_sorted(rows, levels)
    return quantiles


def quantiles_of_sorted(rows: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return the quantiles (level, ...) of values (..., draw) that are already sorted."""
    positions = np.multiply(levels, rows.shape[-1] - 1)
    below = np.floor(positions).astype(int)
    low = rows[..., below]
    high = rows[..., np.ceil(positions).astype(int)]
    gap = np.subtract(high, low, np.zeros_like(low), where=high > low)
    # NaN sorts last.
    between = np.where(np.isnan(rows[..., -1:]), np.nan, low + (positions - below) * gap)
    return np.moveaxis(between, -1, 0)
