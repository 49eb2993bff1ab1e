"""How well causes of death are forecast, and how long their fits take.

Usage: python benchmarks/causes.py [panel] [long] [time] [decompose]

The panel has 12 cases of six causes, from age 30, each forecast for ten years. `long` compares US
men's life expectancy in 2048 with that of a fit without causes. `time` compares the processor time
of fits to all causes together, to six causes and to twenty. `decompose` times bm.decompose on
4,000 draws of 100 ages by six causes, in baseline runs.
"""

import sys
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from harness import DATA, baseline
from panels import SEXES

import bayesmort as bm
from bayesmort.evaluation import scores

ORIGINS = {"USA": (1998, 2008), "EST": (2002,), "LTU": (2002,), "RUS": (1989, 2004)}
HORIZON = 10
SAMPLE = ("chain", "draw")


def read(code: str) -> bm.MortalityData:
    return bm.read_table(DATA / f"causes/{code}.csv.gz", open_age=True)


def cases() -> Iterator[tuple[str, bm.MortalityData, bm.MortalityData]]:
    for code, origins in ORIGINS.items():
        data = read(code).sel(age=slice(30, None))
        for origin in origins:
            for sex in SEXES:
                past = data.sel(sex=sex, year=slice(1970, origin))
                later = data.sel(sex=sex, year=slice(origin + 1, origin + HORIZON))
                yield f"{code} {sex} {origin}", past, later


def score(rates: xr.DataArray, later: bm.MortalityData) -> dict[str, float]:
    """Score draws of each cause's rates, and of their sum, with Poisson noise added."""
    paths = rates.stack(path=SAMPLE).transpose("path", ...).values
    drawn = np.random.default_rng(0).poisson(np.minimum(paths, 5) * later.exposure.values)
    result = {}
    pairs = {
        "causes": (drawn, later.cause_deaths.values),
        "sum": (drawn.sum(1), later.deaths.values),
    }
    for name, (ours, seen) in pairs.items():
        result[f"CRPS, {name}"] = scores.crps(np.log(ours + 0.5), np.log(seen + 0.5)).mean()
        result[f"95% cover, {name}"] = scores.covered(scores.rank(ours, seen.round()), 0.95).mean()
    return result


def panel() -> None:
    rows = {}
    for name, past, later in cases():
        fit = bm.DynamicTrend().fit(past, seed=1, draws=500, chains=2, progress=False)
        rows[name] = score(fit.forecast(HORIZON, seed=1).cause_rates, later)
    table = pd.DataFrame(rows).T
    table.loc["Mean"] = table.mean()
    print(table.round(4).to_string())


def us_men() -> bm.MortalityData:
    return read("USA").sel(sex="male", year=slice(1995, None))


def long() -> None:
    """Give the two fits different seeds, since with one seed they have the very same total."""
    data = us_men()
    for seed, (name, one) in enumerate({"by cause": data, "all causes": data.sum_causes()}.items()):
        future = bm.DynamicTrend().fit(one, seed=seed, progress=False).forecast(30, seed=seed)
        life = future.life_expectancy(0).sel(year=2048)
        print(f"Median e0 of US men in 2048, {name}: {float(life.median()):.2f}")


def twenty_causes(data: bm.MortalityData) -> bm.MortalityData:
    """Split six causes at random into twenty, of which some are rare."""
    rng = np.random.default_rng(1)
    parts = []
    for deaths, count in zip(data.cause_deaths.values, (4, 4, 3, 3, 3, 3), strict=True):
        split = rng.multinomial(deaths.round().astype(int), rng.dirichlet(np.full(count, 0.5)))
        parts += list(np.moveaxis(split, -1, 0))
    coords = {"cause": [f"cause {i + 1}" for i in range(20)], **data.deaths.coords}
    deaths = xr.DataArray(parts, coords, ("cause", "age", "year"))
    return bm.MortalityData(deaths, data.exposure, data.age_widths)


def seconds(data: bm.MortalityData) -> float:
    start = time.process_time()
    bm.DynamicTrend().fit(data, seed=1, progress=False)
    return time.process_time() - start


def times() -> None:
    data = us_men()
    seconds(data.sum_causes())  # The first fit loads modules.
    one, six, twenty = map(seconds, (data.sum_causes(), data, twenty_causes(data)))
    print(f"Six causes take {six / one:.1f} times one fit of all causes together.")
    print(f"Twenty causes take {twenty / six:.1f} times as long as six.")


def decomposition() -> None:
    rng = np.random.default_rng(1)
    ages = np.arange(100)
    labels = {"chain": range(4), "draw": range(1000), "cause": list("abcdef"), "age": ages}
    gompertz = 1e-4 + 5e-6 * np.exp(0.095 * ages)
    first, second = (
        xr.DataArray(gompertz * rng.lognormal(0, 0.1, (4, 1000, 6, 100)), labels) for _ in range(2)
    )
    start = time.perf_counter()
    bm.decompose(first, second)
    taken = time.perf_counter() - start
    print(f"bm.decompose takes {taken:.2f} s, or {taken / baseline().seconds:.3f} baseline runs.")


if __name__ == "__main__":
    parts = {"panel": panel, "long": long, "time": times, "decompose": decomposition}
    for part in sys.argv[1:] or parts:
        parts[part]()
