"""The empirical covariance of a surface."""

import numpy as np
import pandas as pd


def covariogram(values: np.ndarray, ages: np.ndarray, years: np.ndarray) -> pd.DataFrame:
    """For cells that lie so many `ages` and `years` apart: their `pairs`, `covariance`, and
    `semivariance`, which is half their mean squared difference.

    `values` is (age, year), and may hold NaN.
    """
    seen, centred = 1.0 * np.isfinite(values), np.nan_to_num(values - np.nanmean(values))
    gaps, position = np.unique(np.abs(ages[:, None] - ages), return_inverse=True)
    factors = (seen, seen), (centred, centred), (centred**2, seen), (seen, centred**2)
    tables = []
    for lag, year in enumerate(years):
        pairs, products, *squares = (
            np.bincount(position.ravel(), (a[:, lag:] @ b[:, : len(years) - lag].T).ravel())
            for a, b in factors
        )
        sums = {"covariance": products, "semivariance": sum(squares) / 2 - products}
        means = {name: total / np.maximum(pairs, 1) for name, total in sums.items()}
        tables.append(
            pd.DataFrame({"ages": gaps, "years": year - years[0], "pairs": pairs} | means)
        )
    return pd.concat(tables, ignore_index=True)
