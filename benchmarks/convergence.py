"""Diagnostics of fits with default settings.

Usage: python benchmarks/convergence.py countries | presets [CODE:SEX ...] | li-lee
"""

import sys
import time
import warnings
from collections.abc import Iterator

import pandas as pd
from harness import TIDY, country

import bayesmort as bm
from bayesmort.catalog import PRESETS
from bayesmort.models.base import Model

Cases = Iterator[tuple[str, Model, bm.MortalityData]]


def countries() -> Cases:
    """Yield Lee-Carter at all ages, from 1960, for each sex of every country."""
    for path in sorted(TIDY.glob("*.csv.gz")):
        code = path.name.removesuffix(".csv.gz")
        data = country(code)
        for sex in data.deaths["sex"].values:
            yield f"{code} {sex}", bm.LeeCarter(), data.sel(sex=sex)


def presets(*populations: str) -> Cases:
    """Yield every single-population preset at ages 55-89."""
    for population in populations or ("ENW_male:male", "USA:female", "NLD:male", "NOR:female"):
        code, sex = population.split(":")
        data = country(code, sex=sex, age=slice(55, 89))
        for name, preset in PRESETS.items():
            if not (model := preset()).joint:
                yield f"{name} {code} {sex}", model, data


def li_lee() -> Cases:
    yield "BEL_2018 sexes", bm.LiLee(), country("BEL_2018", age=slice(0, 101))
    codes = ("BEL", "DNK", "FRA", "NLD", "SWE")
    men = {code: country(code, sex="male", age=slice(0, 95)) for code in codes}
    yield "five countries", bm.LiLee(), bm.concat(men)


def main(cases: Cases) -> None:
    # Many records end in the pandemic, which has no bearing on convergence.
    warnings.simplefilter("ignore", bm.ShockWarning)
    rows = []
    for name, model, data in cases:
        start = time.perf_counter()
        fit = model.fit(data, seed=1, progress=False)
        diagnostics = fit.diagnostics
        row = {
            "rhat": round(diagnostics.max_rhat, 4),
            "ess": round(diagnostics.min_ess),
            "divergences": diagnostics.divergences,
            "runs": int(fit.idata["sample_stats"]["runs"]),
            "seconds": round(time.perf_counter() - start, 1),
        }
        print(name, row, flush=True)
        rows.append(row)
    table = pd.DataFrame(rows)
    print(f"{len(table)} fits, {(table['runs'] > 1).sum()} with more than one run")
    print(table.agg(["min", "median", "max"]))


if __name__ == "__main__":
    main({"countries": countries, "presets": presets, "li-lee": li_lee}[sys.argv[1]](*sys.argv[2:]))
