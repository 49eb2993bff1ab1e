"""The default model through COVID-19: its excess deaths, and how each year revises its forecast.

Usage: python benchmarks/pandemic.py excess | calm | revisions | time [COUNTRY ...]

excess     The excess of 2020-2022, beside that over a log-linear trend of 2010-2019 by age band.
calm       The same, with the years up to 2019 or up to 2009 relabelled to end in 2022.
revisions  How far each further year moves the median years lived from 65 to 95 in 2035.
time       The time of a fit that ends in 2023, over that of one that ends in 2019.
"""

import sys
import time
from itertools import cycle

import numpy as np
import pandas as pd
from harness import country
from panels import SEXES

import bayesmort as bm

WESTERN = (
    *("AUT", "BEL", "CHE", "DNK", "ESP", "FIN", "FRA", "GBR", "IRL"),
    *("ISL", "ITA", "LUX", "NLD", "NOR", "PRT", "SWE", "USA"),
)
REVISED = ("BEL", "CHE", "DNK", "FIN", "NOR", "SWE", "LTU", "NLD", "FRA", "USA", "AUT", "JPN")
PANDEMIC = [2020, 2021, 2022]
BANDS = [0, 15, 45, *range(55, 100, 5)]
EVERYTHING = ("sex", "age", "year")


def fit(data: bm.MortalityData) -> bm.Fit:
    return bm.DynamicTrend().fit(data, seed=1, draws=250)


def over_the_trend(data: bm.MortalityData) -> float:
    """Return the excess of the pandemic over each band's trend, as a share of the expected."""
    bands = data.regroup_ages(BANDS)
    lines = np.log(bands.rates.sel(year=slice(2010, 2019))).polyfit("year", 1)
    slope, level = (lines["polyfit_coefficients"].sel(degree=degree) for degree in (1, 0))
    later = bands.sel(year=PANDEMIC)
    expected = np.exp(level + slope * later.deaths["year"]) * later.exposure
    return float(later.deaths.sum() / expected.sum() - 1)


def percent(data: bm.MortalityData) -> float:
    return 100 * float(fit(data).excess_deaths(PANDEMIC, share=True, sum_over=EVERYTHING).median())


def excess(codes: list[str]) -> pd.DataFrame:
    rows = {}
    for code in codes or WESTERN:
        data = country(code, year=slice(1985, None))
        ours, trend = percent(data), 100 * over_the_trend(data)
        rows[code] = {"ours, %": ours, "over the trend, %": trend, "ratio": ours / trend}
    return pd.DataFrame(rows).T


def calm(codes: list[str]) -> pd.DataFrame:
    rows = {}
    for code, last in zip(codes or WESTERN, cycle((2019, 2009))):
        table = country(code, year=slice(last - 37, last)).to_dataset()
        relabelled = table.assign_coords(year=table["year"] + PANDEMIC[-1] - last)
        rows[f"{code} to {last}"] = {"ours, %": percent(bm.MortalityData.from_dataset(relabelled))}
    return pd.DataFrame(rows).T


def years_lived(data: bm.MortalityData) -> float:
    future = fit(data).forecast(2035 - int(data.years[-1]), seed=1)
    rates = future.rates.sel(year=2035, age=slice(65, None))
    lived = np.exp(rates - rates.cumsum("age")) * -np.expm1(-rates) / rates
    return float(lived.sum("age").median())


def revisions(codes: list[str]) -> pd.DataFrame:
    rows = {}
    for code, sex in zip(codes or REVISED, cycle(SEXES)):
        data = country(code, sex=sex, age=slice(40, 95), year=slice(1985, None))
        ends = data.years[data.years >= 2019]
        lived = pd.Series([years_lived(data.sel(year=slice(end))) for end in ends], ends)
        rows[f"{code} {sex}"] = lived.diff()[1:]
    table = pd.DataFrame(rows).T
    return pd.concat([table, table.abs().mean().to_frame("Mean size").T])


def seconds(data: bm.MortalityData) -> float:
    start = time.perf_counter()
    bm.DynamicTrend().fit(data, seed=1)
    return time.perf_counter() - start


def times(codes: list[str]) -> pd.DataFrame:
    rows = {}
    for code in codes or ("NLD", "FRA", "USA"):
        for sex in ("male", list(SEXES)):
            before, after = (
                seconds(country(code, sex=sex, year=slice(1960, end))) for end in (2019, 2023)
            )
            rows[f"{code} {sex}"] = {"to 2019": before, "to 2023": after, "ratio": after / before}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    jobs = {"excess": excess, "calm": calm, "revisions": revisions, "time": times}
    if len(sys.argv) < 2 or sys.argv[1] not in jobs:
        sys.exit(__doc__)
    with bm.quiet():
        print(jobs[sys.argv[1]](sys.argv[2:]).round(2).to_string())
