"""How far 2020 and 2021 move Lee-Carter's median life expectancy at birth in 2031.

Usage: python benchmarks/pandemic_as_trend.py [CODE ...]
"""

import sys
import warnings

import numpy as np
from harness import country

import bayesmort as bm


def expectancy(data: bm.MortalityData, shocks: object) -> np.ndarray:
    fit = bm.LeeCarter(shocks=shocks).fit(data, seed=1, progress=False)
    future = fit.forecast(2031 - int(data.years[-1]), seed=1)
    return future.life_expectancy(0).sel(year=2031).median(("chain", "draw")).values


if __name__ == "__main__":
    # One of the fits ignores the pandemic on purpose.
    warnings.simplefilter("ignore", bm.ShockWarning)
    for code in sys.argv[1:] or ["ESP"]:
        both = country(code, age=slice(0, 100), year=slice(1960, 2021))
        for sex, together in zip(both.deaths["sex"].values, expectancy(both, "auto"), strict=True):
            data = both.sel(sex=sex)
            before = expectancy(data.sel(year=slice(None, 2019)), None)
            ways = {"named": [2020, 2021], "inferred": "auto", "no shocks": None}
            shifts = (
                f"{way} {expectancy(data, shocks) - before:+.2f}" for way, shocks in ways.items()
            )
            summary = f"{', '.join(shifts)}, inferred from both sexes {together - before:+.2f}"
            print(f"{code} {sex}: {before:.2f} through 2019; {summary}", flush=True)
