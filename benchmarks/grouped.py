"""How well single ages are recovered from five-year groups that end at 85+ or at 75+.

Usage: python benchmarks/grouped.py [COUNTRY ...]

Each sex of each country is fitted on its own, for 1990-2019. The median rates of 2004 and 2019 are
scored against the single ages from which the groups were summed. The same data by single ages are
fitted too, to compare the forecasts and the times.
"""

import sys
import time

import numpy as np
import pandas as pd
import xarray as xr
from harness import country
from panels import SEXES
from scipy import special

import bayesmort as bm

COUNTRIES = ("BEL", "ESP", "FRA", "GBR", "JPN", "NLD", "SWE", "USA")
OPEN_AGES = (85, 75)
YEARS = (2004, 2019)
SAMPLE = ("chain", "draw")


def abridged(data: bm.MortalityData, open_age: int) -> bm.MortalityData:
    return data.with_open_age(open_age).regroup_ages([0, 1, *range(5, open_age + 1, 5)])


def expectancy(rates: np.ndarray) -> np.ndarray:
    """Return the life expectancy under a constant hazard in each age, the last of which is open."""
    reaching = np.exp(rates - rates.cumsum(-1))
    dying = -np.expm1(-rates)
    dying[..., -1] = 1
    return (reaching * dying / rates).sum(-1)


def scores(draws: xr.DataArray, truth: bm.MortalityData) -> dict[str, float]:
    """Score one year's draws of single ages' rates against that year's data."""
    draws = draws.squeeze("year").sel(age=slice(110)).stack(path=SAMPLE).T.values
    rates = np.median(draws, 0)
    observed = truth.with_open_age(100).rates.values[:, 0]
    deaths, exposure = (counts.values[:85, 0] for counts in (truth.deaths, truth.exposure))
    low, high = np.quantile(expectancy(draws[:, 65:]), [0.025, 0.975])
    return {
        "deviance, 0-84": 2 * special.kl_div(deaths, exposure * rates[:85]).mean(),
        "log m, 85-99": np.sqrt(np.mean(np.log(rates[85:100] / observed[85:100]) ** 2)),
        "e65": abs(expectancy(rates[65:]) - expectancy(observed[65:])),
        "e85": abs(expectancy(rates[85:]) - expectancy(observed[85:])),
        "cover of e65": float(low <= expectancy(observed[65:]) <= high),
    }


def fit_and_outlook(data: bm.MortalityData) -> tuple[bm.Fit, np.ndarray]:
    """Return a fit, with its seconds, its median e65 in 50 years, and its median annuity at 65."""
    start = time.perf_counter()
    fit = bm.DynamicTrend().fit(data, seed=1, progress=False)
    seconds = time.perf_counter() - start
    future = fit.forecast(50, seed=1)
    life = future.life_expectancy(65).isel(year=-1)
    annuity = future.annuity(65, 0.03).sel(year=future.years[0])
    return fit, np.array([seconds, life.median(), annuity.median()])


def cases(data: bm.MortalityData) -> list[dict]:
    _, single = fit_and_outlook(data)
    rows = []
    for open_age in OPEN_AGES:
        fit, grouped = fit_and_outlook(abridged(data, open_age))
        gaps = {
            "e65 in 50 years": abs(grouped[1] - single[1]),
            "annuity, %": 100 * abs(grouped[2] / single[2] - 1),
            "time, of single ages'": grouped[0] / single[0],
        }
        for year in YEARS:
            scored = scores(fit.single_age_rates([year]), data.sel(year=[year]))
            rows.append({"open at": open_age, **scored, **gaps})
    return rows


if __name__ == "__main__":
    results = pd.DataFrame(
        row
        for code in sys.argv[1:] or COUNTRIES
        for sex in SEXES
        for row in cases(country(code, sex=sex, year=slice(1990, 2019)))
    ).groupby("open at", sort=False)
    print("Mean absolute errors", results.mean().round(3).to_string(), sep="\n")
    print("The largest", results.max().drop(columns="cover of e65").round(3).to_string(), sep="\n")
