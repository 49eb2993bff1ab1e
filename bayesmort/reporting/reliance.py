"""How much a life expectancy relies on assumptions about the ages that the data hardly show."""

import numpy as np
import xarray as xr

from bayesmort.ages import human
from bayesmort.data.age_sums import covering
from bayesmort.data.mortality import MortalityData


def open_group_share(table: xr.Dataset, age: int, open_age: int) -> xr.DataArray:
    """Return the share (...) of the life expectancy at `age` that is lived in the open group."""
    lived = table["Tx"]
    return lived.sel(age=max(age, open_age), drop=True) / lived.sel(age=age, drop=True)


def age_pattern_effect(table: xr.Dataset, age: int, data: MortalityData) -> float:
    """Return how many years the prior of the age pattern typically moves a life expectancy.

    This is the standard deviation of the change in the estimate if the prior were centred on
    another human curve. It comes from a normal approximation, in which each age group's log rate
    is observed with a variance of one over its expected deaths.

    Args:
        table: One population's life table by single ages.
        data: The data of all the populations that share this age pattern.
    """
    ages = table["age"].values
    dx = table["dx"].values
    covers = covering(data.ages, data.age_widths, ages)
    shares = covers * dx / np.maximum(covers @ dx, np.finfo(float).tiny)[:, None]
    years_lived = np.maximum(covers @ table["Lx"].values, np.finfo(float).tiny)
    exposure = data.exposure.where(data.observed).sum([d for d in data.deaths.dims if d != "age"])
    deaths = exposure.values * (covers @ dx) / years_lived

    # A rise of 1% in an age's rate costs 1% of the years that its deaths lose.
    ex = table["ex"].values
    lost = dx * (ex + np.append(ex[1:], 0)) / 2 * (ages >= age) / float(table["lx"].sel(age=age))
    # The shape within a group is the open group's matter, so each group moves as a whole.
    gradient = np.where(covers.any(0), lost @ covers.T @ shares, lost)

    prior = human.covariance(ages, "total")
    design = np.sqrt(deaths)[:, None] * shares
    observed = design @ prior @ design.T + np.eye(len(design))
    from_prior = gradient - np.linalg.solve(observed, design @ prior @ gradient) @ design
    return float(np.sqrt(max(from_prior @ prior @ from_prior, 0)))
