"""The cost of valuing a large book, the one-year capital against new fits, and base tables.

Usage: python benchmarks/valuation.py book | refits [MODEL] | tables

book: a whole process that loads a fit of Denmark with 4000 draws, forecasts, and values a file of
100,000 members: pensioners alone; with every kind of term, on 31 March and by status; and then with
increases of each member's own. The target for each is one baseline run and 2 GB.
refits: Danish men at 85-99+ from 1993. MODEL is dynamic-trend, without-transient or lee-carter.
tables: each nation's observed rates of 2013 as a base table, improved along its forecast's paths
and by its scale. The target for the cohort life expectancy at 65 in 2026 is the forecast's own,
within 0.15 years.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import baseline, country, members, process

import bayesmort as bm

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from refits import refitted, scenarios_of

MEMBERS = 100_000
NATIONS = [
    "BEL",
    "BGR",
    "CHE",
    "DEUW",
    "DNK",
    "ESP",
    "FRA",
    "GBR",
    "HUN",
    "ITA",
    "JPN",
    "NLD",
    "SWE",
    "USA",
]
BOOKS = "pensioners", "all terms", "own increases"
DATE = "2013-03-31"
TERMS = {
    "date": DATE,
    "by": "status",
    "inflation": {"CPI": {1: 0.03, 30: 0.025}, "RPI": {1: 0.04, 30: 0.03}},
    "proportion_married": 0.8,
    "age_difference": 3,
}
# How many of the first 4000 paths are refitted: those with the highest estimates, and others.
HIGHEST = 30
OTHERS = 20
_STEADY = [term for term in bm.DynamicTrend().terms if not isinstance(term, bm.Transient)]
MODELS = {
    "dynamic-trend": bm.DynamicTrend(),
    "without-transient": bm.AgePeriodCohort(_STEADY, "negative_binomial"),
    "lee-carter": bm.LeeCarter(),
}


def prepare(folder: str) -> None:
    data = bm.datasets.denmark().sel(age=slice(30, None))
    bm.DynamicTrend().fit(data, seed=1).save(Path(folder, "fit.nc"))
    pensioners = members(MEMBERS)
    scheme = with_all_terms(pensioners)
    rates = np.random.default_rng(2).uniform(0, 0.05, (2, MEMBERS))
    books = pensioners, scheme, scheme.assign(increase=rates[0], revaluation=rates[1])
    for name, table in zip(BOOKS, books, strict=True):
        table.to_csv(Path(folder, f"{name}.csv"), index=False)
    print("written")


def with_all_terms(pensioners: pd.DataFrame) -> pd.DataFrame:
    """Return members from age 40, over a third of them deferred, and half with a known spouse."""
    rng = np.random.default_rng(2)
    count = len(pensioners)
    ages = 40 + 1.5 * (pensioners["age"] - 60)
    spouse_ages = np.clip(ages + rng.normal(0, 4, count), 31, 105)

    def births(ages: pd.Series) -> pd.Series:
        return pd.Timestamp(DATE) - pd.to_timedelta((365.25 * ages).round(), "D")

    return pensioners.drop(columns="age").assign(
        birth=births(ages),
        status=np.where(ages < 62, "deferred", "pensioner"),
        pension_age=rng.choice([62, 65], count),
        guarantee=np.clip(70 - ages, 0, 5).round(2),
        increase=rng.choice(["0%", "3%", "CPI max 2.5%", "RPI max 5%"], count),
        revaluation=rng.choice(["CPI max 5%", "CPI max 2.5%", "4%"], count),
        spouse_birth=births(spouse_ages).where(rng.random(count) < 0.5),
        spouse_share=rng.choice([0.5, 0.667], count),
        death_in_deferment=0.5,
    )


def value(fit: str, path: str) -> None:
    terms = {} if Path(path).stem == BOOKS[0] else TERMS
    result = bm.value(bm.load(fit).forecast(75, seed=1), path, 0.03, frequency=12, **terms)
    print(f"{time.process_time():.1f} CPU seconds, {result['duration'].size} paths")


def book() -> None:
    unit = baseline().seconds
    with tempfile.TemporaryDirectory() as folder:
        process(__file__, "prepare", folder)
        for name in BOOKS:
            run = process(__file__, "value", Path(folder, "fit.nc"), Path(folder, f"{name}.csv"))
            cost = f"{run.seconds:.1f} s, {run.seconds / unit:.2f} baseline runs"
            print(f"{name}: {cost}, {run.gigabytes:.2f} GB; {run.last_line}")


def refits(model: str = "dynamic-trend") -> None:
    data = bm.datasets.denmark().sel(sex="male", age=slice(85, None), year=slice(1993, None))
    lives = pd.DataFrame({"age": [85, 90], "amount": [2, 1]})
    rng = np.random.default_rng(0)
    fit = MODELS[model].fit(data, seed=1)
    scenarios, deaths = scenarios_of(fit, lives, 0.03, futures=4)
    mean = scenarios.values.mean()
    count = deaths.sizes["path"]
    filtered = scenarios.updated()[:count] / mean - 1
    order = np.argsort(-filtered)
    chosen = np.append(order[:HIGHEST], rng.choice(order[HIGHEST:], OTHERS, replace=False))
    exact = np.array([refitted(fit, deaths[..., i], lives, 0.03)[0] for i in chosen]) / mean - 1
    beyond = round(0.005 * count)
    error = np.std([scenarios.resampled(rng).measures(0.995)[0] for _ in range(50)])
    print(
        f"99.5% loss by the filter {np.sort(filtered)[-beyond]:.3%}, with an error of {error:.3%}; "
        f"by new fits {np.sort(exact)[-beyond]:.3%}; in run-off {scenarios.measures(0.995)[1]:.3%}"
    )
    estimated = filtered[chosen[HIGHEST:]]
    others = exact[HIGHEST:]
    correlation = np.corrcoef(estimated, others)[0, 1]
    missed = (others > np.sort(exact)[-beyond]).sum()
    print(
        f"Among the others: correlation {correlation:.3f}, standard deviations "
        f"{estimated.std():.3%} and {others.std():.3%}, {missed} beyond"
    )


def tables() -> None:
    def expectancy(future: bm.Forecast) -> np.ndarray:
        return future.life_expectancy(65, "cohort").sel(year=2026).median(("chain", "draw")).values

    for code in NATIONS:
        data = country(code, age=slice(50, 100), year=slice(1980, None))
        future = bm.DynamicTrend().fit(data, seed=1, draws=250).forecast(60, seed=1)
        table = bm.MortalityTable(data.rates.sel(year=2013, drop=True).rename("m"))
        by_paths, by_scale = (
            (expectancy(table.project(improvements, 2013)) - expectancy(future)).round(2)
            for improvements in (future, future.improvement_scale())
        )
        print(f"{code}, women and men: by paths {by_paths}, by the scale {by_scale}")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (prepare, value, book, refits, tables)}
    with bm.quiet():
        jobs[sys.argv[1]](*sys.argv[2:])
