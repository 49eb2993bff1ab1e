"""LOO against real refits, each without one cell, for the models with a latent surface.

Usage: python benchmarks/left_out.py [trend | change | france | denmark ...]
"""

import sys

import numpy as np
from harness import country

import bayesmort as bm
from bayesmort.models.base import Model

CELLS = 20
# The model, and the countries that it is given. The first is the one that is scored.
CASES = {
    "trend": (bm.DynamicTrend(), ["USA"]),
    "change": (bm.MortalityChange(), ["USA"]),
    "france": (bm.GeometricDifferences(target="FRA"), ["FRA", "NLD", "BEL", "ESP"]),
    "denmark": (bm.GeometricDifferences(target="DNK"), ["DNK", "NOR", "SWE"]),
}


def by_refit(model: Model, data: bm.MortalityData, cell: dict) -> float:
    """Return the log predictive density of one cell's deaths, from a fit without that cell."""
    deaths = data.deaths
    observed = deaths.loc[cell].item()
    deaths.loc[cell] = np.nan
    fit = model.fit(bm.MortalityData(deaths, data.exposure), seed=1, chains=2, progress=False)
    rates = fit.rates.sel(age=cell["age"], year=cell["year"]).values
    exposure = data.exposure.loc[cell].item()
    parameters = (fit.posterior[name].values for name in model.observation.parameters)
    log_density = model.observation.log_density(observed, np.log(rates), exposure, *parameters)
    return np.log(np.exp(log_density).mean())


def check(name: str) -> None:
    model, codes = CASES[name]
    grid = {"sex": "male", "age": slice(70, 79), "year": slice(2003, 2012)}
    data = bm.concat({code: country(code, **grid) for code in codes})
    loo = bm.loo(model.fit(data, seed=1, progress=False))
    chosen = np.random.default_rng(0).permutation(100)[:CELLS]
    cells = [{"age": 70 + i // 10, "year": 2003 + i % 10} for i in chosen]
    ours = np.array([loo.pointwise.sel(cell).item() for cell in cells])
    exact = np.array([by_refit(model, data, cell | {"country": codes[0]}) for cell in cells])
    gaps = np.abs(ours - exact)
    print(
        f"{name}: {loo.unreliable} unreliable cells; elpd {ours.sum():.1f} by LOO and "
        f"{exact.sum():.1f} by refits; gaps of {gaps.mean():.2f}, at most {gaps.max():.2f}",
        flush=True,
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        check(name)
