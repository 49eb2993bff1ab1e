"""Checks that a model has enough data to estimate from."""

import numpy as np

from bayesmort.data.masks import censored_cells, count_bounds, informative
from bayesmort.data.mortality import MortalityData, populations, with_all_years
from bayesmort.data.validity import population_name
from bayesmort.errors import DataError
from bayesmort.likelihoods.base import Likelihood
from bayesmort.models import shock_option
from bayesmort.models.shock_option import Shocks


def usable(
    data: MortalityData,
    likelihood: Likelihood,
    fewest_ages: int,
    fewest_years: int,
    shocks: Shocks = None,
    shares_shocks: bool = False,
) -> MortalityData:
    """Return the data with any skipped years as missing, or refuse a population with too little.

    Shock years do not count. With `shares_shocks`, a shock in one population is a shock in all.
    """
    data = with_all_years(data)
    ordinary = shock_option.without_shock_years(shocks, data, shares_shocks) if shocks else data
    for _, population in populations(ordinary):
        _check_enough(population, fewest_ages, fewest_years)
    likelihood.check(data)
    return data


def check_several_populations(data: MortalityData) -> None:
    if np.prod(data.deaths.shape[:-2]) < 2:
        raise DataError(
            "A joint model needs two or more populations. Keep both sexes, "
            "or join countries with bm.concat."
        )


def _check_enough(data: MortalityData, fewest_ages: int, fewest_years: int) -> None:
    observed = informative(data)
    ages = int(observed.any("year").sum())
    years = int(observed.any("age").sum())
    deaths = float(count_bounds(data)[0].where(observed).sum())
    if ages >= fewest_ages and years >= fewest_years and deaths:
        return
    name = population_name(data.deaths)
    subject = f"The data for {name}" if name else "The data"
    counted = "known deaths" if censored_cells(data).any() else "deaths"
    raise DataError(
        f"{subject} have {deaths:g} {counted} at {ages} ages in {years} years without shocks. "
        f"This model needs some deaths, {fewest_ages} ages and {fewest_years} years: select more, "
        "or use fewer terms."
    )
