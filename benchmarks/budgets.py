"""Whole-process time of each model in baseline runs.

Usage: python benchmarks/budgets.py presets | changes
"""

import sys

from harness import baseline, country, process

import bayesmort as bm
from bayesmort.catalog import PRESETS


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
        model = bm.LiLee()
        data = country("BEL_2018", age=slice(0, 101))
    else:
        model = PRESETS[name]()
        data = country("ENW_male", sex="male", age=slice(55, 89))
    print(str(model.fit(data, seed=1, progress=False).diagnostics).splitlines()[0])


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


if __name__ == "__main__":
    commands = {f.__name__: f for f in (presets, changes, fit_one)}
    commands[sys.argv[1]](*sys.argv[2:])
