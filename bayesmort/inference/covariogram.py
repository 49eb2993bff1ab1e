"""The empirical covariance of a surface."""

import numpy as np
import pandas as pd


def covariogram(values: np.ndarray, ages: np.ndarray, years: np.ndarray) -> pd.DataFrame:
    """The mean product of cells that lie so many `ages` and `years` apart, and its `pairs`.

    `values` is (age, year), and may hold NaN.
    """
    seen, centred = 1.0 * np.isfinite(values), np.nan_to_num(values - np.nanmean(values))
    gaps, position = np.unique(np.abs(ages[:, None] - ages), return_inverse=True)
    tables = []
    for lag, year in enumerate(years):
        total, pairs = (
            np.bincount(position.ravel(), (a[:, lag:] @ a[:, : len(years) - lag].T).ravel())
            for a in (centred, seen)
        )
        columns = {"ages": gaps, "years": year - years[0], "pairs": pairs}
        tables.append(pd.DataFrame({**columns, "covariance": total / np.maximum(pairs, 1)}))
    return pd.concat(tables, ignore_index=True)
