"""`Relational`, with 2 chains of 250 draws, and a plain ratio on the panels of small populations.

Usage: python benchmarks/small_areas.py schemes | regions
"""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from harness import DATA, TIDY
from panels import OLDEST, SEXES
from plain_ratio import log_ratios
from scoring import of_a_small_population

import bayesmort as bm

# A name, the rows to fit, and those that came later.
Case = tuple[str, pd.DataFrame, pd.DataFrame]
SHOWN = ["deviance", "yearly_crps", "yearly_cover_80", "yearly_cover_95", "whole_cover_95", "falls"]
# Of the plain ratio, each picked on its own panel.
SIZES = {"schemes": 0.35, "regions": 0.1}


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


def scores(panel: str, past: pd.DataFrame, later: pd.DataFrame) -> Iterator[dict]:
    """For each population of `later`, by the model and by the plain ratio to the same reference."""
    model, truth = bm.Relational("UK" if panel == "schemes" else None), bm.read_table(later)
    fit = model.fit(bm.read_table(past), 1, 250, 2)
    future, rng = fit.forecast(len(truth.years), seed=2), np.random.default_rng(3)
    deaths, rates = future.deaths(truth.exposure, seed=3), future.rates.sel(age=truth.ages)
    reference = rates / model.ratio(future)
    expected = fit.data.exposure * model.reference_fit(fit).mean_rates()
    for name in truth.deaths["country"].values:
        own = truth.sel(country=name)
        ours, usual, drawn = (
            draws.sel(country=name).values.reshape(-1, *own.deaths.shape)
            for draws in (rates, reference, deaths)
        )
        counts = (c.sel(country=name, age=own.ages).values for c in (fit.data.deaths, expected))
        plain = usual * np.exp(
            log_ratios(*counts, own.ages, len(own.years), len(usual), SIZES[panel])
        )
        simulated = rng.poisson(plain * own.exposure.fillna(0).values).astype(float)
        yield score(drawn, ours, own) | {"model": "Relational", "ok": fit.diagnostics.ok}
        yield score(simulated, plain, own) | {"model": "The plain ratio"}


def score(deaths: np.ndarray, rates: np.ndarray, happened: bm.MortalityData) -> dict:
    """`falls` is the share of ages from 60 at which the median rate does."""
    steps = np.diff(np.median(rates, 0)[happened.ages >= 60], axis=0)
    return of_a_small_population(deaths, happened) | {"falls": float((steps < 0).mean())}


def main(panel: str) -> None:
    cases = {"schemes": schemes, "regions": regions}[panel]()
    rows = [row | {"case": name} for name, *data in cases for row in scores(panel, *data)]
    table = pd.DataFrame(rows).astype({"ok": float})
    for keys in (["case", "model"], "model"):
        print(table.groupby(keys, sort=False)[[*SHOWN, "ok"]].mean().round(4).to_string())


if __name__ == "__main__":
    with bm.quiet():
        main(sys.argv[1])
