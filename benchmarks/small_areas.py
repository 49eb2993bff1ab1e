"""`Relational` on the panels of schemes and of regions, with 2 chains of 250 draws.

Usage: python benchmarks/small_areas.py schemes | regions
"""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from harness import DATA, TIDY
from panels import OLDEST, SEXES
from scoring import of_a_small_population

import bayesmort as bm

# A name, the rows to fit, and those that came later.
Case = tuple[str, pd.DataFrame, pd.DataFrame]
SHOWN = ["deviance", "yearly_crps", "yearly_cover_80", "yearly_cover_95", "whole_cover_95", "falls"]


def rows_of(table: pd.DataFrame, sex: str, first: int, last: int) -> pd.DataFrame:
    kept = table["sex"].eq(sex) & table["age"].le(OLDEST) & table["year"].between(first, last)
    return table[kept].drop(columns="sex")


def regions() -> Iterator[Case]:
    table = pd.read_csv(DATA / "small/sweden_counties.csv.gz").rename(columns={"region": "country"})
    for sex in SEXES:
        yield sex, rows_of(table, sex, 1976, 2005), rows_of(table, sex, 2006, 2015)


def schemes() -> Iterator[Case]:
    """A thinned book is scored against the whole one's future, which tests the table itself."""
    files = {"scheme": DATA / "small/uk_pensioners.csv.gz", "UK": TIDY / "GBR.csv.gz"}
    book, uk = (pd.read_csv(path).query("age >= 60").assign(country=n) for n, path in files.items())
    for origin in (1990, 1994, 1998):
        past, later = (
            rows_of(book, "male", origin - 7, origin),
            rows_of(book, "male", origin + 1, origin + 5),
        )
        for share, seed in ((1, 0), (0.03, 1), (0.03, 2), (0.003, 1), (0.003, 2)):
            whole = past["deaths"].fillna(0).round().astype(int)
            deaths = np.random.default_rng(seed).binomial(whole, share)
            small = past.assign(
                deaths=past["deaths"].mask(past["deaths"].notna(), deaths),
                exposure=share * past["exposure"],
            )
            both = pd.concat([rows_of(uk, "male", 1960, origin), small])
            yield f"{share} {seed} {origin}", both, later


def scores(model: bm.Relational, past: pd.DataFrame, later: pd.DataFrame) -> Iterator[dict]:
    """For each population of `later`. `falls` is the share of ages at which the rate does."""
    fit, truth = model.fit(bm.read_table(past), 1, 250, 2), bm.read_table(later)
    future = fit.forecast(len(truth.years), seed=2)
    deaths, rates = future.deaths(truth.exposure, seed=3), future.rates.median(("chain", "draw"))
    for name in truth.deaths["country"].values:
        own = truth.sel(country=name)
        paths = deaths.sel(country=name).values.reshape(-1, *own.deaths.shape)
        found = of_a_small_population(paths, own)
        adults = rates.sel(country=name, age=slice(60, None))
        yield found | {"falls": float((adults.diff("age") < 0).mean()), "ok": fit.diagnostics.ok}


def main(panel: str) -> None:
    model, rows = bm.Relational("UK" if panel == "schemes" else None), []
    for name, past, later in {"schemes": schemes, "regions": regions}[panel]():
        rows += [found | {"case": name} for found in scores(model, past, later)]
    table = pd.DataFrame(rows).groupby("case", sort=False)[[*SHOWN, "ok"]].mean()
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(4).to_string())


if __name__ == "__main__":
    with bm.quiet():
        main(sys.argv[1])
