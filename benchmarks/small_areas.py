"""`Relational` on the panels of schemes and of regions, with 2 chains of 250 draws.

Usage: python benchmarks/small_areas.py schemes | regions
"""

import runpy
import sys
from collections.abc import Iterator

import pandas as pd
from harness import SHARED

import bayesmort as bm

sys.path.append(str(SHARED / "reference"))  # The rule imports a file beside it.
RULE, PANELS = (runpy.run_path(SHARED / f"reference/{n}.py") for n in ("small_areas", "panels"))
SHOWN = ["deviance", "yearly_crps", "yearly_cover_80", "yearly_cover_95", "whole_cover_95", "falls"]


def scores(model: bm.Relational, past: pd.DataFrame, later: pd.DataFrame) -> Iterator[dict]:
    """For each population of `later`. `falls` is the share of ages at which the rate does."""
    fit, truth = model.fit(bm.read_table(past), 1, 250, 2), bm.read_table(later)
    future = fit.forecast(len(truth.years), seed=2)
    deaths, rates = future.deaths(truth.exposure, seed=3), future.rates.median(("chain", "draw"))
    for name in truth.deaths["country"].values:
        own = truth.sel(country=name)
        paths = deaths.sel(country=name).values.reshape(-1, *own.deaths.shape)
        found = RULE["score"](paths, own.deaths.where(own.observed).values, own.ages)
        adults = rates.sel(country=name, age=slice(60, None))
        yield found | {"falls": float((adults.diff("age") < 0).mean()), "ok": fit.diagnostics.ok}


def main(panel: str) -> None:
    model, rows = bm.Relational("UK" if panel == "schemes" else None), []
    for name, past, later in PANELS[panel]():
        later = later.assign(country="scheme") if panel == "schemes" else later
        past, later = (one.rename(columns={"region": "country"}) for one in (past, later))
        rows += [found | {"case": name} for found in scores(model, past, later)]
    table = pd.DataFrame(rows).groupby("case", sort=False)[[*SHOWN, "ok"]].mean()
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(4).to_string())


if __name__ == "__main__":
    with bm.quiet():
        main(sys.argv[1])
