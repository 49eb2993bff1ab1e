"""The empirical covariogram and semivariogram of a surface over age and year."""

import numpy as np
import pandas as pd


def covariogram(values: np.ndarray, ages: np.ndarray, years: np.ndarray) -> pd.DataFrame:
    """Return the covariance of values (age, year) at each distance. The values may hold NaN.

    The table has a row for each distance in `ages` and in `years`. `pairs` counts the pairs of
    cells at that distance, `covariance` is their mean centred product, and `semivariance` is half
    their mean squared difference.
    """
    observed = np.isfinite(values).astype(float)
    centred = np.nan_to_num(values - np.nanmean(values))
    gaps, position = np.unique(np.abs(ages[:, None] - ages), return_inverse=True)
    factors = (
        (observed, observed),
        (centred, centred),
        (centred**2, observed),
        (observed, centred**2),
    )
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
