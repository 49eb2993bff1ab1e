"""Simulation-based calibration (Talts et al. 2018) of the rates, on a small grid.

Usage: python benchmarks/calibration.py [--trials N] [MODEL ...]

Each trial draws rates and deaths from the prior of the exact PyMC model, removes the last year's
deaths, and fits. If `fit` finds the posterior, the true rates' ranks in it are uniform. Trials are
kept only if their deaths are plausible. Selecting by the data alone keeps the ranks uniform.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import count, islice

import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

import bayesmort as bm
from bayesmort.data.draws import SAMPLE
from bayesmort.models.base import Model

AGES = np.arange(70, 75)
YEARS = np.arange(2000, 2012)
EXPOSURE = 2e4
BATCH = 2000
# The cells of the first population whose ranks are tested, by position in age and year.
CELLS = {"First year": (0, 0), "Middle": (2, 6), "Hidden year": (4, -1)}
# Each model, and how many countries it gets.
MODELS = {
    "lee-carter": (bm.LeeCarter(), 1),
    "li-lee": (bm.LiLee(), 2),
    "mortality-change": (bm.MortalityChange(), 1),
    "lee-carter-field": (bm.LeeCarter(field=bm.Field()), 1),
    "geometric-differences": (bm.GeometricDifferences(target="A", bumps=1, age_term=False), 2),
    "shape-invariant": (bm.ShapeInvariant(), 3),
    "dynamic-trend": (bm.DynamicTrend(shocks=None), 1),
}
# True rates, deaths and exposures.
Trial = tuple[xr.DataArray, xr.DataArray, xr.DataArray]


def typical_rates() -> xr.DataArray:
    logs = -4 + 0.1 * (AGES - AGES[0])[:, None] - 0.02 * (YEARS - YEARS[0])
    return xr.DataArray(np.exp(logs), {"age": AGES, "year": YEARS})


def template(exposures: list[float]) -> bm.MortalityData:
    """Return data on which to build the prior, since some priors take their units from data.

    Constraints hold over the observed years, so the last year is missing here as in a trial.
    """
    rates = typical_rates()
    rng = np.random.default_rng(0)
    countries = {}
    for name, exposure in zip("ABC", exposures, strict=False):
        deaths = rates.copy(data=rng.poisson(rates * exposure)).where(rates["year"] < YEARS[-1])
        countries[name] = bm.MortalityData(deaths, xr.full_like(rates, exposure))
    return bm.concat(countries) if len(countries) > 1 else countries["A"]


def from_prior(model: Model, countries: int, seed: int) -> Iterator[Trial]:
    data = template([EXPOSURE] * countries)
    prior = model.sample_prior(data, BATCH, seed).isel(chain=0, drop=True)
    for draw in range(BATCH):
        one = prior[["rate", "deaths"]].isel(draw=draw, drop=True)
        yield one["rate"], one["deaths"], data.exposure


def from_differences(model: bm.GeometricDifferences, seed: int) -> Iterator[Trial]:
    """Yield trials of one target. The other country is so large that it fixes the group's rates."""
    data = template([EXPOSURE, 1e5 * EXPOSURE])
    pymc_model = model.compile(data).problems[0].builder().model
    drawn = pm.draw([pymc_model["difference"], pymc_model["deaths"]], BATCH, seed)
    for difference, counts in zip(*drawn, strict=True):
        deaths = data.deaths.copy()
        deaths[0] = counts.reshape(difference.shape)
        yield typical_rates() * np.exp(difference), deaths, data.exposure


def trials(model: Model, countries: int) -> Iterator[tuple[xr.DataArray, bm.MortalityData]]:
    geometric = isinstance(model, bm.GeometricDifferences)
    for seed in count():
        drawn = from_differences(model, seed) if geometric else from_prior(model, countries, seed)
        for rates, deaths, exposure in drawn:
            observed = deaths.where(deaths["year"] < YEARS[-1])
            if (observed / exposure).min() > 1e-3 and (observed / exposure).max() < 0.5:
                yield rates, bm.MortalityData(observed, exposure)


def calibrate(name: str, number: int) -> None:
    model, countries = MODELS[name]
    ranks = []
    covered = []
    for seed, (truth, data) in enumerate(islice(trials(model, countries), number)):
        rates = model.fit(data, seed, draws=200, chains=2, cores=1).rates
        below = (rates < truth).mean(SAMPLE).transpose(..., "age", "year").values
        ranks.append([below.reshape(-1, len(AGES), len(YEARS))[0][cell] for cell in CELLS.values()])
        covered.append((np.abs(below - 0.5) < 0.45).mean())
    tests = (f"{stats.kstest(column, 'uniform').pvalue:.3f}" for column in np.transpose(ranks))
    error = stats.sem(covered)
    print(f"| {name} | {' | '.join(tests)} | {np.mean(covered):.3f} ± {error:.3f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"default: {' '.join(MODELS)}")
    parser.add_argument("--trials", type=int, default=100)
    options = parser.parse_args()
    # Ranks need few draws, and the diagnostics would warn of that in every trial.
    warnings.simplefilter("ignore", bm.ConvergenceWarning)
    warnings.simplefilter("ignore", bm.ShockWarning)
    print(f"| Model | {' | '.join(CELLS)} | 90% cover |\n{'|---' * (len(CELLS) + 2)}|")
    with bm.quiet():
        for name in options.models or MODELS:
            calibrate(name, options.trials)
