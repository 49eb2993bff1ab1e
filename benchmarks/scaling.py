"""What ten times the populations, years or draws cost, in time and memory of a whole process.

Usage: python benchmarks/scaling.py [dynamic-trend | li-lee | lee-carter-field ...]

Each process reads its data, fits with default settings, forecasts and takes life expectancies.
"""

import sys
import time
import warnings

from harness import country, process

import bayesmort as bm
from bayesmort.catalog import by_name

MODELS = ("dynamic-trend", "li-lee", "lee-carter-field")
GROUP = ("BEL", "NLD", "FRA", "SWE", "DNK", "ESP", "ITA", "CHE", "NOR", "FIN")
AGES = slice(50, 89)
# Populations, years, and draws in each of four chains. A field model fits populations separately.
SMALL = {"populations": 2, "years": 25, "draws": 1000}


def job(name: str, populations: str, years: str, draws: str) -> None:
    warnings.simplefilter("ignore")  # The diagnostics are printed instead.
    grid = {"age": AGES, "year": slice(2020 - int(years), 2019)}
    if int(populations) <= 2:
        data = country("SWE", **grid)
        data = data.sel(sex="female") if populations == "1" else data
    else:
        data = bm.concat({code: country(code, **grid) for code in GROUP[: int(populations) // 2]})
    model = by_name(name)
    start = time.perf_counter()
    fit = model.fit(data, 1, int(draws), progress=False)
    seconds = time.perf_counter() - start
    fit.forecast(30, seed=1).life_expectancy(65)
    runs = fit.idata["sample_stats"].to_dataset().get("runs")
    again = f" Runs: {int(runs.max())}." if runs is not None else ""
    print(f"The fit alone took {seconds:.1f} s. {str(fit.diagnostics).splitlines()[0]}{again}")


def compare(name: str) -> None:
    sizes = SMALL | ({"populations": 1} if "field" in name else {})
    process(__file__, "job", name, *(sizes | {"draws": 50}).values())  # This warms the caches.
    small = process(__file__, "job", name, *sizes.values())
    print(f"{name}: {small.seconds:.1f} s, {small.gigabytes:.2f} GB. {small.last_line}", flush=True)
    for axis, size in sizes.items():
        large = process(__file__, "job", name, *(sizes | {axis: 10 * size}).values())
        longer = large.seconds / small.seconds
        larger = large.gigabytes / small.gigabytes
        cost = f"{longer:.1f} times the time, {larger:.1f} times the memory"
        print(f"  {10 * size} {axis}: {cost}. {large.last_line}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["job"]:
        job(*sys.argv[2:])
    else:
        for name in sys.argv[1:] or MODELS:
            compare(name)
