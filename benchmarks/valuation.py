"""The cost of valuing a large book, and the one-year capital against new fits.

Usage: python benchmarks/valuation.py book | refits [MODEL]

book: a whole process that loads a fit of Denmark with 4000 draws, forecasts, and values a file of
100,000 members: pensioners alone; then with spouses, guarantees and deferred members too.
refits: Danish men at 85-99+ from 1993. MODEL is dynamic-trend, without-transient or lee-carter.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import baseline, process

import bayesmort as bm

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from refits import refitted, scenarios_of

MEMBERS = 100_000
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
    data = bm.datasets.denmark().sel(age=slice(50, None))
    rng = np.random.default_rng(1)
    bm.DynamicTrend().fit(data, seed=1).save(Path(folder, "fit.nc"))
    ages = rng.uniform(55, 100, MEMBERS)
    sexes = rng.choice(["F", "M"], MEMBERS)
    amounts = rng.lognormal(9, 1, MEMBERS)
    pensioners = pd.DataFrame({"age": ages, "sex": sexes, "amount": amounts}).round(2)
    pensioners.to_csv(Path(folder, "pensioners.csv"), index=False)
    further = {
        "pension_age": 65,
        "guarantee": np.clip(70 - ages, 0, 5).round(),
        "spouse_age": np.clip(ages + rng.normal(0, 4, MEMBERS), 50, 105).round(2),
        "spouse_share": rng.choice([0, 0.5], MEMBERS),
    }
    pensioners.assign(**further).to_csv(Path(folder, "with spouses.csv"), index=False)
    print("written")


def value(fit: str, members: str) -> None:
    result = bm.value(bm.load(fit).forecast(50, seed=1), members, 0.03, frequency=12)
    print(f"{result['present_value'].size} values")


def book() -> None:
    unit = baseline().seconds
    with tempfile.TemporaryDirectory() as folder:
        process(__file__, "prepare", folder)
        for members in sorted(Path(folder).glob("*.csv")):
            run = process(__file__, "value", Path(folder, "fit.nc"), members)
            cost = f"{run.seconds:.1f} s, {run.seconds / unit:.2f} baseline runs"
            print(f"{members.stem}: {cost}, {run.gigabytes:.2f} GB; {run.last_line}")


def refits(model: str = "dynamic-trend") -> None:
    data = bm.datasets.denmark().sel(sex="male", age=slice(85, None), year=slice(1993, None))
    members = pd.DataFrame({"age": [85, 90], "amount": [2, 1]})
    rng = np.random.default_rng(0)
    fit = MODELS[model].fit(data, seed=1)
    scenarios, deaths = scenarios_of(fit, members, 0.03, futures=4)
    mean = scenarios.values.mean()
    count = deaths.sizes["path"]
    filtered = scenarios.updated()[:count] / mean - 1
    order = np.argsort(-filtered)
    chosen = np.append(order[:HIGHEST], rng.choice(order[HIGHEST:], OTHERS, replace=False))
    exact = np.array([refitted(fit, deaths[..., i], members, 0.03)[0] for i in chosen]) / mean - 1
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


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (prepare, value, book, refits)}
    with bm.quiet():
        jobs[sys.argv[1]](*sys.argv[2:])
