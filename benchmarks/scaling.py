"""What ten times the size costs, in time and memory beyond those of the imports.

Usage: python benchmarks/scaling.py [MODEL | members | regions ...]

MODEL: a fit, a forecast and life expectancies, with more years, ages, populations or draws.
members: a valuation, with one increase for all and with each member's own.
regions: `Relational` on Swedish men split at random, by single ages and in age groups.
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from harness import country, members, process

import bayesmort as bm
from bayesmort.catalog import by_name

GROUP = ("BEL", "NLD", "FRA", "SWE", "DNK", "ESP", "ITA", "CHE", "NOR", "FIN")
# For each axis, the smaller job's populations, ages, years and draws in each of four chains.
SMALL = {
    "populations": (2, 40, 25, 1000),
    "ages": (2, 10, 25, 1000),
    "years": (2, 40, 25, 1000),
    "draws": (2, 40, 25, 1000),
}
AGE_GROUPS = [0, 1, *range(5, 95, 5)]


def forecasting(name: str, populations: int, ages: int, years: int, draws: int) -> Callable:
    grid = {"age": slice(100 - ages, 99), "year": slice(2020 - years, 2019)}
    codes = GROUP[: populations // 2] if populations > 2 else ["SWE"]
    data = bm.concat({code: country(code, **grid) for code in codes})
    return lambda: by_name(name).fit(data, 1, draws).forecast(30, seed=1).life_expectancy(90)


def valuing(count: int, own_increases: int) -> Callable:
    data = country("SWE", age=slice(55, None), year=slice(1995, 2019))
    future = bm.DynamicTrend().fit(data, seed=1).forecast(60, seed=1)
    book = members(count)
    if own_increases:
        book["increase"] = np.random.default_rng(2).uniform(0, 0.05, count).round(5)
    return lambda: bm.value(future, book, 0.03)


def splitting(regions: int, in_groups: int) -> Callable:
    data = country("SWE", sex="male", age=slice(0, 94), year=slice(1976, 2005))
    data = data.regroup_ages(AGE_GROUPS) if in_groups else data
    if not regions:
        return lambda: bm.DynamicTrend().fit(data, seed=1)
    rng = np.random.default_rng(0)
    sizes, levels = (
        xr.DataArray(values, {"country": np.arange(regions)})
        for values in (rng.dirichlet([2] * regions), rng.lognormal(0, 0.1, regions))
    )
    expected = sizes * levels * data.deaths
    deaths = expected.copy(data=rng.poisson(expected))
    split = bm.MortalityData(deaths, sizes * data.exposure, data.age_widths)
    return lambda: bm.Relational().fit(split, seed=1)


def measure(kind: str, *arguments: str) -> None:
    """Print a job's seconds, and the gigabytes that it adds to the peak. This runs in the child."""
    prepare = {"forecasting": forecasting, "valuing": valuing, "splitting": splitting}[kind]
    if kind == "forecasting":
        forecasting(arguments[0], 2, 10, 10, 50)()  # This imports all that the job needs.
    job = prepare(*(int(one) if one.isdigit() else one for one in arguments))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.perf_counter()
    job()
    seconds = time.perf_counter() - start
    print(seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / 1e9)


def compare(label: str, small: tuple, large: tuple) -> None:
    runs = (process(__file__, "child", *one).last_line.split() for one in (small, large))
    (seconds, memory), (longer, larger) = (map(float, run) for run in runs)
    times = f"{seconds:.1f} s, {longer:.1f} s | {longer / seconds:.1f}"
    print(f"| {label} | {times} | {memory:.2f} GB, {larger:.2f} GB |", flush=True)


def main(names: list[str]) -> None:
    print("| From the smaller job to the larger | Time | Ratio | Added memory |\n|---|---|---|---|")
    for name in names:
        if name == "members":
            compare("10,000 to 100,000 members", ("valuing", 10_000, 0), ("valuing", 100_000, 0))
            compare("With own increases", ("valuing", 10_000, 1), ("valuing", 100_000, 1))
        elif name == "regions":
            compare("A nation to 100 regions", ("splitting", 0, 0), ("splitting", 100, 0))
            compare("A nation to 96 regions, in groups", ("splitting", 0, 1), ("splitting", 96, 1))
        else:
            for i, (axis, sizes) in enumerate(SMALL.items()):
                tenfold = (*sizes[:i], 10 * sizes[i], *sizes[i + 1 :])
                label = f"{name}, {sizes[i]} to {tenfold[i]} {axis}"
                compare(label, ("forecasting", name, *sizes), ("forecasting", name, *tenfold))


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        warnings.simplefilter("ignore")
        with bm.quiet():
            measure(*sys.argv[2:])
    else:
        main(sys.argv[1:] or ["dynamic-trend", "members", "regions"])
