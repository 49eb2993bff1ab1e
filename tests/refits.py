"""The best estimate after one more year, by a new fit for each scenario."""

import warnings

import numpy as np
import xarray as xr

import bayesmort as bm
from bayesmort.valuation import capital
from bayesmort.valuation.value import Valuation


def scenarios_of(fit, members, interest, futures, seed=1):
    """Return the capital's scenarios, and next year's deaths (..., age, path) in the first ones."""
    future = fit.forecast(1, 0)
    valuation = Valuation.read(future, members, interest)
    scenarios, deaths = capital.simulate(future, valuation, futures, np.random.default_rng(seed))
    return scenarios, deaths.stack(path=("chain", "draw")).drop_vars(["path", "chain", "draw"])


def refitted(fit, deaths, members, interest, **effort):
    """Refit with a further year of these deaths, and return the mean value and its standard error.

    The book is valued at the start of that year.
    """
    data = fit.data
    year = data.years[-1] + 1
    exposure = data.exposure.isel(year=[-1]).assign_coords(year=[year])
    deaths = exposure.copy(data=deaths.values[..., None])
    both = (xr.concat(pair, "year") for pair in ((data.deaths, deaths), (data.exposure, exposure)))
    # An extreme year is chosen on purpose, and can look like a partial one.
    with warnings.catch_warnings(action="ignore", category=bm.DataWarning):
        longer = fit.model.fit(bm.MortalityData(*both, data.age_widths), 1, **effort)
    future = longer.forecast(45, 1)
    values = bm.value(future, members, interest, year=year)["present_value"].values
    return values.mean(), values.std() / values.size**0.5
