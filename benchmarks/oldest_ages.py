"""Whether each country's forecast rises with age, and keeps the sexes in order.

Usage: python benchmarks/oldest_ages.py [COUNTRY ...]

Both sexes are fitted together, from 1960 to the last year. The least rise is the smallest step in
the median log rate from one age to the next, between 40 and 110, at 30 and 60 years ahead.
"""

import sys

import numpy as np
import pandas as pd
from harness import TIDY, country

import bayesmort as bm

SAMPLE = ("chain", "draw")


def case(code: str) -> dict[str, float]:
    future = bm.DynamicTrend().fit(country(code), seed=1, draws=250).forecast(60, seed=1)
    logs = np.log(future.single_age_rates(future.years[[29, 59]]))
    rises = logs.median(SAMPLE).sel(age=slice(40, 110)).diff("age")
    row = {"least rise": rises.min(), "at age": rises.min(set(rises.dims) - {"age"}).idxmin()}
    if logs["sex"].size > 1:
        gap = (logs.sel(sex="male") - logs.sel(sex="female")).isel(year=0)
        below = (gap < 0).mean(SAMPLE)
        row |= {
            "men below women": below.max(),
            "at": below.idxmax(),
            "infants' sd": gap[..., 0].std(),
        }
    return {name: float(value) for name, value in row.items()}


if __name__ == "__main__":
    codes = sys.argv[1:] or sorted(path.name.split(".")[0] for path in TIDY.glob("*.csv.gz"))
    with bm.quiet():
        print(pd.DataFrame(map(case, codes), codes).round(3).to_string())
