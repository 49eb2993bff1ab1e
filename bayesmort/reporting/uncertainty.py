"""Where a forecast's uncertainty comes from."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.data.mortality import populations
from bayesmort.errors import JumpOffWarning
from bayesmort.evaluation.scores import years_lived
from bayesmort.plotting.selection import with_fewer_draws
from bayesmort.results.exposure import latest
from bayesmort.results.fit import Fit

_DRAWS, _FUTURES = 400, 5
SOURCES = ("parameters", "future path", "sampling")


def uncertainty(fit: Fit, age: int, options: Mapping[str, Any]) -> pd.DataFrame:
    """By the law of total variance, from several futures for each of some posterior draws.

    It is that of the years lived from `age`. `options` are those of the forecast.
    """
    fit, seed = with_fewer_draws(fit, _DRAWS, _FUTURES), options["seed"]
    # With one seed for both, the deaths' noise would repeat the paths'.
    options = {**options, "seed": seed + 1}
    # The report's own forecast has said so already.
    with warnings.catch_warnings(action="ignore", category=JumpOffWarning):
        future = fit.forecast(**options)
    years = np.unique([future.years[0], *future.years[9:10], future.years[-1]])
    last = latest(fit.data.sel(age=slice(age, None)))
    exposure = last.exposure.isel(year=0, drop=True)
    expected = future._rates(years, last.ages) * exposure
    counted = future.deaths(exposure.expand_dims(year=years, axis=-1), seed)
    tables = []
    for labels, part in populations(last):
        smooth, noisy = (
            years_lived(deaths.sel(labels).fillna(0).transpose(*SAMPLE, *GRID).values, part)
            for deaths in (expected, counted)
        )
        tables.append(pd.DataFrame({**labels, "year": years, **_shares(smooth, noisy)}))
    return pd.concat(tables, ignore_index=True)


def _shares(smooth: np.ndarray, noisy: np.ndarray) -> dict[str, np.ndarray]:
    """From values (chain, draw, year), without and with the deaths' own noise."""
    grouped = smooth.reshape(-1, _FUTURES, smooth.shape[-1])
    path = grouped.var(1, ddof=1).mean(0)
    parameters = np.maximum(grouped.mean(1).var(0, ddof=1) - path / _FUTURES, 0)
    variances = np.stack([parameters, path, (noisy - smooth).var((0, 1))])
    total = variances.sum(0)
    shares = dict(zip(SOURCES, variances / total, strict=True))
    return {"standard deviation (years)": np.sqrt(total), **shares}
