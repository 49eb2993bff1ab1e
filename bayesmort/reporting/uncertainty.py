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
from bayesmort.results.fit import Fit
from bayesmort.results.forecasting.exposure import latest_observations

_DRAWS = 400
_FUTURES = 5
SOURCES = ("parameters", "future path", "sampling")


def uncertainty(fit: Fit, age: int, options: Mapping[str, Any]) -> pd.DataFrame:
    """Split the variance of the years lived from `age` among its sources, by population and year.

    It applies the law of total variance to several futures for each of some posterior draws.
    `options` are the arguments of `fit.forecast`.
    """
    fit = with_fewer_draws(fit, _DRAWS, _FUTURES)
    seed = options["seed"]
    # The paths and the deaths need different seeds, or their noise would be the same.
    options = {**options, "seed": seed + 1}
    # The report's own forecast has given any such warning already.
    with warnings.catch_warnings(action="ignore", category=JumpOffWarning):
        future = fit.forecast(**options)
    years = np.unique([future.years[0], *future.years[9:10], future.years[-1]])
    last = latest_observations(fit.data).sel(age=slice(age, None))
    exposure = last.exposure.isel(year=0, drop=True)
    expected = future.surface.rates(years, last.ages) * exposure
    drawn = future.deaths(exposure.expand_dims(year=years, axis=-1), seed)
    tables = []
    for labels, population in populations(last):
        without_noise, with_noise = (
            years_lived(deaths.sel(labels).fillna(0).transpose(*SAMPLE, *GRID).values, population)
            for deaths in (expected, drawn)
        )
        tables.append(pd.DataFrame({**labels, "year": years, **_shares(without_noise, with_noise)}))
    return pd.concat(tables, ignore_index=True)


def _shares(without_noise: np.ndarray, with_noise: np.ndarray) -> dict[str, np.ndarray]:
    """Return each source's share, from values (chain, draw, year) without and with sampling noise.

    The result also has the total standard deviation.
    """
    grouped = without_noise.reshape(-1, _FUTURES, without_noise.shape[-1])
    path = grouped.var(1, ddof=1).mean(0)
    parameters = np.maximum(grouped.mean(1).var(0, ddof=1) - path / _FUTURES, 0)
    variances = np.stack([parameters, path, (with_noise - without_noise).var((0, 1))])
    total = variances.sum(0)
    shares = dict(zip(SOURCES, variances / total, strict=True))
    return {"standard deviation (years)": np.sqrt(total), **shares}
