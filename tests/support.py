"""Simulated data with a known truth, and checks that several test files share."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import stats

import bayesmort as bm

SAMPLE = ("chain", "draw")


def grid(values, ages, years):
    shape = len(ages), len(years)
    coords = {"age": list(ages), "year": list(years)}
    return xr.DataArray(np.broadcast_to(values, shape).astype(float), coords)


def from_rates(rates, exposure=1e5, seed=0, noise=True):
    exposure = xr.full_like(rates, exposure)
    mean = exposure * rates
    deaths = mean.copy(data=np.random.default_rng(seed).poisson(mean)) if noise else mean
    return bm.MortalityData(deaths, exposure)


def lee_carter_rates(ages=range(70, 80), years=range(1990, 2010), k=None, seed=0):
    a = -4 + 0.09 * (np.array(ages) - 70)
    b = np.linspace(1.4, 0.6, len(ages)) / len(ages)
    if k is None:
        k = len(ages) * np.random.default_rng(seed).normal(-0.02, 0.015, len(years)).cumsum()
    return grid(np.exp(a[:, None] + np.outer(b, k - np.mean(k))), ages, years)


def simulate(exposure=1e5, seed=0, **truth):
    return from_rates(lee_carter_rates(seed=seed, **truth), exposure, seed)


def changed(data, **cells):
    """Return the data with cells replaced. `cells` maps deaths or exposure to (labels, value)."""
    arrays = {"deaths": data.deaths, "exposure": data.exposure}
    for name, (labels, value) in cells.items():
        arrays[name].loc[labels] = value
    return bm.MortalityData(*arrays.values(), data.age_widths)


def standard_scores(first, second, moment="mean"):
    """Return the gap between two samples' means or variances, in Monte Carlo errors."""
    if moment == "variance":
        # Squared deviations mix more slowly than the draws, so they need an error of their own.
        first, second = ((draws - draws.mean(SAMPLE)) ** 2 for draws in (first, second))
    errors = [array_stats.mcse(d.values, chain_axis=0, draw_axis=1) for d in (first, second)]
    return np.abs(first.mean(SAMPLE).values - second.mean(SAMPLE).values) / np.hypot(*errors)


def largest_gap_from_pymc(model, data):
    """Return the largest gap between our sampler and PyMC's, in Monte Carlo errors.

    It is taken over the mean and the variance of every parameter.
    """
    ours = model.fit(data, seed=1).posterior
    options = {"chains": 4, "cores": 1, "target_accept": 0.95, "progressbar": False}
    by_pymc = pm.sample(model=model.build(data), random_seed=1, **options).posterior
    gaps = [
        standard_scores(ours[name], by_pymc[name], moment).max()
        for name in ours.data_vars
        for moment in ("mean", "variance")
    ]
    print(f"largest gap {max(gaps):.2f} Monte Carlo errors")
    return max(gaps)


def at_ages(fit, youngest):
    """Return the fit with its ages relabelled to begin at `youngest`."""
    ages = fit.data.ages - fit.data.ages[0] + youngest
    counts = (values.assign_coords(age=ages) for values in (fit.data.deaths, fit.data.exposure))
    idata = fit.idata.map_over_datasets(lambda d: d.assign_coords(age=ages) if "age" in d else d)
    return bm.Fit(fit.model, bm.MortalityData(*counts), idata)


def held_out_scores(model, data, cells, **options):
    """Return each cell's log predictive density, from one Poisson fit that leaves them all out.

    That is close to leaving out one at a time, if the cells lie far apart.
    """
    refit = model.fit(changed(data, deaths=(cells, np.nan)), seed=1, **options)
    rates = refit.rates.sel({dim: at for dim, at in cells.items() if dim in refit.rates.dims})
    mean = (rates * data.exposure.sel(cells)).values
    return np.log(stats.poisson.pmf(data.deaths.sel(cells).values, mean).mean((0, 1)))


def check_transport(density, target):
    """Check a transformed density's Jacobian and gradient against finite differences."""
    steps = 1e-3 * np.eye(target.size)

    def discrepancy(z):
        jacobian = (target.points(z + steps) - target.points(z - steps)) / 2e-3
        return target(z)[0] - density(target.points(z))[0] - np.linalg.slogdet(jacobian)[1]

    first, second = np.random.default_rng(0).normal(size=(2, target.size))
    assert discrepancy(first) == pytest.approx(discrepancy(second), abs=1e-5)
    differences = [(target(first + step)[0] - target(first - step)[0]) / 2e-3 for step in steps]
    np.testing.assert_allclose(target(first)[1], differences, rtol=1e-4, atol=1e-4)
