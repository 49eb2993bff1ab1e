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
        for sex in ("female", "male"):
            data = country(code, sex=sex, age=slice(0, 100), year=slice(1960, 2021))
            before = expectancy(data.sel(year=slice(None, 2019)), None)
            named, ignored = (expectancy(data, shocks) - before for shocks in ([2020, 2021], None))
            print(f"{code} {sex}: {before:.2f}; named {named:+.2f}, no shocks {ignored:+.2f}")
