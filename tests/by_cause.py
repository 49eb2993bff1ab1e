"""Simulated deaths by cause, with their true rates."""

import numpy as np
import xarray as xr

import bayesmort as bm

NAMES = ["heart", "cancer", "other"]


def true_rates(ages=range(60, 90, 5), years=range(1995, 2015)):
    """Return rates (cause, age, year). Heart disease rises with age and falls over the years."""
    x = xr.DataArray(np.array(ages) - 70.0, {"age": list(ages)})
    t = xr.DataArray(np.array(years) - 2005.0, {"year": list(years)})
    logs = [-4.6 + 0.11 * x - 0.03 * t, -4.8 + 0.06 * x - 0.01 * t, -4.7 + 0.1 * x - 0.015 * t]
    return np.exp(xr.concat(logs, "cause")).assign_coords(cause=NAMES)


def observed(rates, exposure=2e5, seed=0, open_age=True):
    """Return data with Poisson deaths at these rates."""
    deaths = rates.copy(data=np.random.default_rng(seed).poisson(rates * exposure).astype(float))
    widths = np.diff(rates["age"])
    widths = np.append(widths, np.inf if open_age else widths[-1])
    return bm.MortalityData(deaths, xr.full_like(deaths.isel(cause=0, drop=True), exposure), widths)


def moved(rates, year, share=0.3, source="heart", target="other"):
    """Return the rates with a share of one cause counted as another from this year on."""
    part = share * rates.sel(cause=source, drop=True) * (rates["year"] >= year)
    return rates + part * (1 * (rates["cause"] == target) - (rates["cause"] == source))
