"""ShapeInvariant on records as short as China's, and its coverage on simulated countries.

Usage: python benchmarks/short_records.py cut | coverage
"""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from harness import country
from scoring import score_nation

import bayesmort as bm

CUT = ("AUT", "CHE", "ESP", "FIN", "HUN", "JPN", "PRT", "TWN")
CHINA = [year for year in range(1994, 2011) if year not in (1996, 1997, 2001, 2006)]


def cut() -> None:
    """Score each country when cut to China's years, beside the others' 1970-2010."""
    rows = {}
    for i, code in enumerate(CUT):
        grid = {"sex": ("female", "male")[i % 2], "age": slice(0, 89)}
        records = {c: country(c, **grid, year=slice(1970, 2010)) for c in CUT}
        records[code] = records[code].sel(year=CHINA)
        later = country(code, **grid, year=slice(2011, 2019))
        models = {
            "shapes": (bm.ShapeInvariant(), records),
            "LC": (bm.LeeCarter(), {code: records[code]}),
        }
        for name, (model, data) in models.items():
            fit = model.fit(bm.concat(data), seed=1, progress=False)
            exposure = later.exposure.expand_dims(country=[code])
            deaths = fit.forecast(9, seed=1).deaths(exposure, seed=1).squeeze("country")
            paths = deaths.transpose(..., "age", "year").values.reshape(-1, *later.deaths.shape)
            scores = score_nation(paths[::4], later)
            rows[name, f"{code} {grid['sex']}"] = scores | {"converged": fit.diagnostics.ok}
            print(name, code, f"{scores['crps']:.4f} {scores['cover_95']:.3f}", flush=True)
    table = pd.DataFrame(rows).T.astype(float)[["crps", "cover_80", "cover_95", "converged"]]
    print(table.unstack(0).round(4).to_string(), table.groupby(level=0).mean().round(4), sep="\n")


def coverage(repeats: int = 10) -> None:
    """Print how often 90% intervals cover the parameters and the curve that made the data."""
    simulate = runpy.run_path(Path(__file__).parents[1] / "tests/simulations.py")["countries"]
    covered: dict[str, list] = {}
    for seed in range(repeats):
        data, truth = simulate(6, seed)
        draws = bm.ShapeInvariant().fit(data, seed=seed, progress=False).posterior
        for name, values in truth.items():
            posterior = draws[name].sel({dim: values[dim] for dim in values.dims})
            low, high = posterior.quantile([0.05, 0.95], ("chain", "draw"))
            covered.setdefault(name, []).extend(((low < values) & (values < high)).values.ravel())
    for name, hits in covered.items():
        print(f"{name}: {np.mean(hits):.3f} of {len(hits)}")


if __name__ == "__main__":
    {"cut": cut, "coverage": coverage}[sys.argv[1]]()
