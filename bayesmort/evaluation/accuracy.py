"""How close fitted or forecast rates came, by the measures of Debón et al. (2010)."""

from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData
from bayesmort.data.refusals import warn_if_censored
from bayesmort.errors import DataError
from bayesmort.likelihoods.families import Binomial


@np.errstate(invalid="ignore")  # Unobserved cells are NaN on purpose.
def accuracy(rates: Any, data: MortalityData) -> xr.Dataset:
    """Compare rates with the observed ones, in each year and population that both have.

    The measures compare death probabilities q = m / (1 + m/2), averaged over any draws.

    Args:
        rates: Central death rates, or a forecast, fit or classical estimate that has them. Rates
            by cause are compared with those causes' deaths.

    Returns:
        The binomial `deviance`; `mape`, the mean absolute error in percent of the observed q, over
        the ages with deaths; and `rmse`, the root mean square error.
    """
    rates = rates if isinstance(rates, xr.DataArray) else rates.rates
    labels = {
        dim: rates[dim].item()
        for dim in data.population_dims
        if dim in rates.coords and dim not in rates.dims
    }
    data = data.sel(**labels)
    counts = data.cause_deaths.sel({CAUSE: rates[CAUSE]}) if CAUSE in rates.coords else data.deaths
    fitted = (rates / (1 + rates / 2)).mean([dim for dim in SAMPLE if dim in rates.dims])
    fitted, deaths, exposure = xr.align(fitted, counts, data.exposure.where(data.observed))
    if not deaths.size:
        raise DataError(
            "The rates and the data have no cell in common. Give the later years' data."
        )
    warn_if_censored(
        data.sel(age=deaths["age"].values, year=deaths["year"].values),
        "They are left out, so the measures favour rates that are too high.",
    )
    observed = deaths / (exposure + deaths / 2)
    error = observed - fitted
    logit = np.log(fitted / (1 - fitted))
    deviance = xr.apply_ufunc(Binomial().deviance, deaths, logit, exposure)
    return xr.Dataset(
        {
            "deviance": deviance.sum("age", min_count=1),
            "mape": 100 * (abs(error) / observed.where(deaths > 0)).mean("age"),
            "rmse": (error**2).mean("age") ** 0.5,
        }
    )
