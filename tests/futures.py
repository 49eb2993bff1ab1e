"""Forecasts with known rates, and a pension's value by a simple loop over its payments."""

import numpy as np
import xarray as xr

import bayesmort as bm
from bayesmort.likelihoods.families import Poisson


class KnownRates:
    """A model whose draws are its log rates."""

    observation = Poisson()

    def predictor(self, paths):
        return lambda years: paths["log_rate"].sel(year=years)

    def single_age_predictor(self, paths):
        return None

    def __str__(self):
        return "Given rates"


def future_of(logs, past=1, widths=None):
    """Return a forecast of log rates (chain, draw, ..., age, year), whose first years are past."""
    like = logs.isel(chain=0, draw=0, year=slice(past), drop=True)
    data = bm.MortalityData(1e4 * np.exp(like), xr.full_like(like, 1e4), widths)
    return bm.Forecast(
        KnownRates(), data, xr.Dataset({"log_rate": logs}), logs["year"].values[past:], None
    )


def random_future(ages=range(70, 100), is_open=True, draws=3, years=50, seed=0, **populations):
    """Return falling Gompertz rates with noise in every cell, forecast from 2020."""
    labels = {"chain": [0, 1], "draw": range(draws), **populations, "sex": ["female", "male"]}
    labels |= {"age": ages, "year": range(2019, 2019 + years)}
    noise = np.random.default_rng(seed).normal(0, 0.1, [*map(len, labels.values())])
    logs = xr.DataArray(noise, {dim: list(values) for dim, values in labels.items()})
    logs = logs + (logs.age - 108) / 10 - (logs.year - 2019) / 100 + 0.4 * (logs.sex == "male")
    return future_of(logs, widths=[1] * (len(ages) - 1) + [np.inf if is_open else 1])


def level_future(q, first_age, draws=1, years=30):
    """Return a forecast from 2020 in which every age below 120 has this probability of death."""
    labels = {"chain": [0, 1][:draws], "draw": range(draws), "age": range(first_age, 121)}
    labels["year"] = range(2019, 2019 + years)
    logs = np.full([*map(len, labels.values())], np.log(q / (1 - q / 2)))
    return future_of(xr.DataArray(logs, {dim: list(values) for dim, values in labels.items()}))


def table_of(q, first_age=60):
    """Return a forecast in which these q never change."""
    by_age = xr.DataArray(np.array(q, float), {"age": first_age + np.arange(len(q))})
    return bm.MortalityTable(by_age).project(base_year=2019, horizon=len(q) + 1)


def survivors(rates, age, length=400):
    """Return the share alive after each year from 2020, given rates by single ages to 120."""
    alive = [1.0]
    rates = rates.sel(year=slice(2020, None)).to_pandas()
    for k in range(length):
        m = rates.at[min(age + k, 120), min(2020 + k, rates.columns[-1])]
        q = m / (1 + m - m / (1 + max(m, 1)))
        alive.append(alive[-1] * (1 - q) if age + k < 120 else 0)
    return np.array(alive)


def by_loop(
    alive, discount, frequency=1, timing="advance", increase=0, deferred=0, term=None, guarantee=0
):
    """Return a pension's value as the sum of each payment times its probability and discount."""
    total = 0
    whole = np.arange(len(alive))
    for number in range(frequency * (term or 300)):
        time = (frequency * deferred + number + (timing == "arrears")) / frequency
        chance = np.interp(deferred if number < frequency * guarantee else time, whole, alive)
        total += chance * discount(time) * (1 + increase) ** int(time) / frequency
    return total
