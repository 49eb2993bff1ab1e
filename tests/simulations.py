"""Data simulated from the models with latent surfaces, by code that shares nothing with them."""

import numpy as np
import xarray as xr
from scipy import signal

import bayesmort as bm


def counts(log_rates, ages, years, exposure, rng):
    exposure = xr.DataArray(np.full(log_rates.shape, exposure), {"age": ages, "year": years})
    return bm.MortalityData(exposure.copy(data=rng.poisson(exposure * np.exp(log_rates))), exposure)


def exponential_field(ages, years, scale, age_range, year_range, rng):
    roots = [
        np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(axis, axis)) / length_scale))
        for axis, length_scale in ((ages, age_range), (years, year_range))
    ]
    return scale * roots[0] @ rng.standard_normal((len(ages), len(years))) @ roots[1].T


def countries(count, seed):
    """Return data on countries that follow one curve over different years, and the truth."""
    rng = np.random.default_rng(seed)
    ages = np.arange(70, 76)
    years = np.arange(1970, 2010)
    knots = np.arange(1910, 2060, 10)
    slopes = -0.015 + signal.lfilter([1], [1, -0.5], rng.normal(0, 0.005, len(knots)))
    heights = np.cumsum(10 * slopes)
    heights -= heights[8] + 3.3

    def curve(time):
        weights = np.exp(-((np.subtract.outer(time, knots) / 6.5) ** 2) / 2)
        return weights @ heights / weights.sum(-1)

    scale, delay, stretch = (rng.normal(0, spread, count) for spread in (0.2, 10, 0.08))
    scale = 1 + scale - scale.mean()
    delay -= delay.mean()
    stretch = np.exp(stretch)
    stretch /= stretch.mean()
    populations = {}
    for i in range(count):
        late_start = rng.integers(0, 24)
        its_years = years[late_start:] if i > 1 else years
        middle = its_years[[0, -1]].mean()
        pivot = curve(middle - delay[i])
        warped = curve(middle - delay[i] + (its_years - middle) / stretch[i])
        noise = rng.normal(0, 0.01, (2, len(its_years) + 50))
        deviation = (signal.lfilter([1], [1, -0.75], noise[0]) + noise[1])[50:]
        index = pivot + scale[i] * (warped - pivot) + deviation
        pattern = 0.09 * (ages - ages.mean())
        # The index is the mean log rate, weighted by each age's share of deaths.
        pattern -= np.average(pattern, weights=np.exp(pattern))
        populations[f"C{i}"] = counts(pattern[:, None] + index, ages, its_years, 1e5, rng)
    theta = {"scale": scale, "delay": delay, "stretch": stretch}
    truth = {
        name: xr.DataArray(values, {"country": list(populations)}) for name, values in theta.items()
    }
    inner = slice(6, 11)
    truth["curve"] = xr.DataArray(heights[inner], {"curve_year": knots[inner]})
    return bm.concat(populations), truth
