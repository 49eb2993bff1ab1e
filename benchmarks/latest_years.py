"""What the latest years add to a forecast when they are known only in broad groups or in part.

Usage: python benchmarks/latest_years.py groups [COUNTRY ...]
       python benchmarks/latest_years.py weeks

`groups` fits both sexes from 1975 to 2004 and to 2014 in three ways: without the last three years,
with them in five broad groups, and with them by single ages. The score is the CRPS of log rates at
ages 60-95 in the five years that follow.

`weeks` cuts HMD's weekly series off within each year that has at least four years before it, and
compares the part year's estimate with the rate of the whole year.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import DATA, country
from scipy import special

import bayesmort as bm
from bayesmort.evaluation import scores

COUNTRIES = ("BEL", "ESP", "FRA", "GBR", "JPN", "NLD", "SWE", "USA")
LAST_YEARS = (2004, 2014)
GROUPS = (0, 15, 65, 75, 85)
WEEKS = (13, 26, 39)
PANDEMIC = (2020, 2021, 2022)


def scored(data: bm.MortalityData, truth: bm.MortalityData) -> dict[str, float]:
    fit = bm.DynamicTrend().fit(data, seed=1, draws=250, chains=2, cores=1, progress=False)
    future = fit.forecast(int(truth.years[-1] - data.years[-1]), seed=2)
    deaths = future.deaths(truth.exposure, seed=3).stack(path=("chain", "draw"))
    paths = np.log(deaths.transpose("path", *truth.deaths.dims).values + 0.5)
    outcome = np.log(truth.deaths.values + 0.5)
    cover = scores.covered(scores.rank(paths, outcome), 0.95)
    return {"crps": scores.crps(paths, outcome).mean(), "cover_95": cover.mean()}


def in_groups(code: str, last: int) -> list[dict]:
    data = country(code, year=slice(1975, last + 5)).with_open_age(100)
    truth = data.sel(age=slice(60, 95), year=slice(last + 1, None))
    final = data.sel(year=slice(None, last - 3))
    later = data.sel(year=slice(last - 2, last)).regroup_ages(GROUPS)
    ways = {
        "left out": final,
        "broad groups": final.extend(later),
        "single ages": data.sel(year=slice(None, last)),
    }
    return [{"country": code, "way": way, **scored(one, truth)} for way, one in ways.items()]


def compare_groups(codes: list[str]) -> None:
    rows = [row for code in codes for last in LAST_YEARS for row in in_groups(code, last)]
    results = pd.DataFrame(rows)
    print(results.pivot_table("crps", "country", "way", sort=False).round(4).to_string())
    means = results.groupby("way", sort=False)[["crps", "cover_95"]].mean()
    print(means.round(4).to_string())
    none, broad, single = means["crps"]
    print(f"Broad groups recover {(none - broad) / (none - single):.0%} of the gain.")


def in_part(code: str) -> list[dict]:
    """Return the errors of part years' log rates, with their standard deviations."""
    table = pd.read_csv(DATA / f"formats/hmd_weekly/{code}stmfout.csv")
    table.columns = table.columns.str.removesuffix(".1")
    whole = bm.read_table(table)
    rows = []
    for year in whole.years[4:]:
        final = whole.sel(year=slice(None, year - 1))
        outcome = whole.sel(year=year)
        for weeks in WEEKS:
            cut = table[table["Year"] * 100 + table["Week"] <= year * 100 + weeks]
            data = final.extend(bm.read_table(cut))
            if data.later is None:
                continue
            seasonal = data.to_dataset()["later_season_sd"].sel(year=[year]).values
            chance = (1 / data.later.deaths - 1 / outcome.deaths).values
            errors = np.log(data.later.rates / outcome.rates).values
            case = {"pandemic": year in PANDEMIC, "weeks": weeks}
            case["weeks dropped"] = any("late registration" in note for note in data.notes)
            sds = np.sqrt(seasonal**2 + chance)
            rows += [
                case | {"error": e, "sd": sd} for e, sd in zip(errors.flat, sds.flat, strict=True)
            ]
    return rows


def compare_weeks() -> None:
    with warnings.catch_warnings(action="ignore", category=bm.DataWarning):
        results = pd.DataFrame([*in_part("AUS"), *in_part("USA")])
    for level in (80, 95):
        bound = special.ndtri(0.5 + level / 200) * results["sd"]
        results[f"cover_{level}"] = results["error"].abs() < bound
    results["absolute error"] = results["error"].abs()
    cases = results.groupby(["pandemic", "weeks"])
    print(cases.mean().assign(cells=cases.size()).round(3).to_string())


if __name__ == "__main__":
    if sys.argv[1:2] == ["weeks"]:
        compare_weeks()
    else:
        compare_groups(sys.argv[2:] or list(COUNTRIES))
