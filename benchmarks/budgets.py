"""Whole-process time of each model in baseline runs, and Li-Lee's growth with populations.

Usage: python benchmarks/budgets.py presets | changes | growth
"""

import sys
import time
import warnings

from harness import baseline, country, process

import bayesmort as bm
from bayesmort.models.loading import PRESETS

GROUP = ("BEL", "NLD", "FRA", "SWE", "DNK", "ESP", "ITA", "CHE", "NOR", "FIN")


def grouped(code: str) -> bm.MortalityData:
    both = country(code, age=slice(0, 104), year=slice(1900, 2009)).sum_sexes()
    return both.regroup_ages([0, 1, *range(5, 104, 5)])


CHANGES = {
    "France, 22 groups": lambda: (bm.MortalityChange(), grouped("FRA")),
    "France, observed changes": lambda: (bm.MortalityChange(observe="changes"), grouped("FRA")),
    "Finland, 22 groups": lambda: (bm.MortalityChange(), grouped("FIN")),
    "Dutch men, single ages": lambda: (
        bm.MortalityChange(),
        country("NLD", sex="male", age=slice(0, 99), year=slice(1960, 2019)),
    ),
    "France, two factors": lambda: (bm.MortalityChange(factors=2), grouped("FRA")),
}


def fit_one(name: str) -> None:
    if name in CHANGES:
        model, data = CHANGES[name]()
    elif name == "li-lee":
        model, data = bm.LiLee(), country("BEL_2018", age=slice(0, 101))
    else:
        model, data = PRESETS[name](), country("ENW_male", sex="male", age=slice(55, 89))
    print(str(model.fit(data, seed=1, progress=False).diagnostics).splitlines()[0])


def fit_group(populations: str) -> None:
    """Print the seconds before sampling and the milliseconds for each transition."""
    from bayesmort.inference.nuts import chains

    codes, run = GROUP[: int(populations) // 2], chains.run
    data = bm.concat({c: country(c, age=slice(0, 89), year=slice(1970, 2019)) for c in codes})
    timings = []

    def timed(*arguments: object, **settings: int) -> object:
        begun, result = time.perf_counter(), run(*arguments, **settings)
        count = settings["chains"] * (settings["tune"] + settings["draws"] * settings["thin"])
        timings.append((begun - start, 1000 * (time.perf_counter() - begun) / count))
        return result

    chains.run, start = timed, time.perf_counter()
    # The run is short on purpose: it measures cost, and convergence.py measures convergence.
    warnings.simplefilter("ignore", bm.ConvergenceWarning)
    bm.LiLee().fit(data, seed=1, draws=150, progress=False)
    print("set-up {:.1f} s, {:.1f} ms a transition".format(*timings[0]))


def time_each(names: list[str]) -> None:
    unit = baseline().seconds
    print(f"baseline run: {unit:.1f} s")
    for name in names:
        run = process(__file__, "fit_one", name)
        cost = f"{run.seconds / unit:.2f} baseline runs, {run.gigabytes:.1f} GB"
        print(f"{name}: {cost}. {run.last_line}", flush=True)


def presets() -> None:
    time_each(list(PRESETS))


def changes() -> None:
    time_each(list(CHANGES))


def growth() -> None:
    for populations in (2, 4, 10, 20):
        run = process(__file__, "fit_group", populations)
        print(f"{populations} populations: {run.last_line}, {run.gigabytes:.2f} GB at the peak")


if __name__ == "__main__":
    commands = {f.__name__: f for f in (presets, changes, growth, fit_one, fit_group)}
    commands[sys.argv[1]](*sys.argv[2:])
