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
from scoring import score_small_population

import bayesmort as bm

# A name, the rows to fit, and those that came later.
Case = tuple[str, pd.DataFrame, pd.DataFrame]
SHOWN = ["deviance", "yearly_crps", "yearly_cover_80", "yearly_cover_95", "whole_cover_95", "falls"]
# The prior size of the plain ratio, which was tuned on each panel.
SIZES = {"schemes": 0.35, "regions": 0.1}


def rows_of(table: pd.DataFrame, sex: str, first: int, last: int) -> pd.DataFrame:
    kept = table["sex"].eq(sex) & table["age"].le(OLDEST) & table["year"].between(first, last)
    return table[kept].drop(columns="sex")


def regions() -> Iterator[Case]:
    table = pd.read_csv(DATA / "small/sweden_counties.csv.gz").rename(columns={"region": "country"})
    for sex in SEXES:
        yield sex, rows_of(table, sex, 1976, 2005), rows_of(table, sex, 2006, 2015)


def schemes() -> Iterator[Case]:
    """Yield thinned books. Each is scored on the whole book's future, which has little noise."""
    files = {"scheme": DATA / "small/uk_pensioners.csv.gz", "UK": TIDY / "GBR.csv.gz"}
    book, uk = (pd.read_csv(path).query("age >= 60").assign(country=n) for n, path in files.items())
    for origin in (1990, 1994, 1998):
        past = rows_of(book, "male", origin - 7, origin)
        later = rows_of(book, "male", origin + 1, origin + 5)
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
    """Yield each population's scores under the model, and under the plain ratio."""
    model = bm.Relational("UK" if panel == "schemes" else None)
    truth = bm.read_table(later)
    fit = model.fit(bm.read_table(past), 1, 250, 2)
    future = fit.forecast(len(truth.years), seed=2)
    rng = np.random.default_rng(3)
    deaths = future.deaths(truth.exposure, seed=3)
    rates = future.rates.sel(age=truth.ages)
    reference = rates / model.ratio(future)
    expected = fit.data.exposure * model.reference_fit(fit).mean_rates()
    for name in truth.deaths["country"].values:
        population = truth.sel(country=name)
        ours, of_reference, drawn = (
            draws.sel(country=name).values.reshape(-1, *population.deaths.shape)
            for draws in (rates, reference, deaths)
        )
        cells = {"country": name, "age": population.ages}
        counts = fit.data.deaths.sel(cells).values, expected.sel(cells).values
        logs = log_ratios(
            *counts, population.ages, len(population.years), len(of_reference), SIZES[panel]
        )
        plain = of_reference * np.exp(logs)
        simulated = rng.poisson(plain * population.exposure.fillna(0).values).astype(float)
        yield score(drawn, ours, population) | {"model": "Relational", "ok": fit.diagnostics.ok}
        yield score(simulated, plain, population) | {"model": "The plain ratio"}


def score(deaths: np.ndarray, rates: np.ndarray, truth: bm.MortalityData) -> dict:
    """Return the scores, with `falls`: the share of ages from 60 at which the median rate falls."""
    steps = np.diff(np.median(rates, 0)[truth.ages >= 60], axis=0)
    return score_small_population(deaths, truth) | {"falls": float((steps < 0).mean())}


def main(panel: str) -> None:
    cases = {"schemes": schemes, "regions": regions}[panel]()
    rows = [row | {"case": name} for name, *data in cases for row in scores(panel, *data)]
    table = pd.DataFrame(rows).astype({"ok": float})
    for keys in (["case", "model"], "model"):
        print(table.groupby(keys, sort=False)[[*SHOWN, "ok"]].mean().round(4).to_string())


if __name__ == "__main__":
    with bm.quiet():
        main(sys.argv[1])
