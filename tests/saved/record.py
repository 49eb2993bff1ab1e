"""Write sample files with a released bayesmort, and record what that release computes from them.

Usage, with the release's checkout first on the path: python tests/saved/record.py
Files that exist are kept. The tests hold every later release to `expected.npz`.
"""

import warnings
from pathlib import Path

import h5py
import numpy as np

import bayesmort as bm

FOLDER = Path(__file__).parent
FORECASTS, HORIZON = 100, 5


def future_log_rates(fit, first_seed):
    """Return the log rates at the horizon for many seeds, (seed, path, cell)."""
    seeds = range(first_seed, first_seed + FORECASTS)
    rates = np.log([fit.forecast(HORIZON, seed).rates.values[..., -1] for seed in seeds])
    return rates.reshape(FORECASTS, np.prod(rates.shape[1:3]), -1)


def moments(log_rates):
    """Return the mean over paths of each cell's log rate and of its distance from the centre.

    Each comes with its Monte Carlo error. Distances stand in for variances, as tails may be heavy.
    """
    by_seed = np.array([log_rates, np.abs(log_rates - log_rates.mean(0))]).mean(2)
    return np.array([by_seed.mean(1), by_seed.std(1, ddof=1) / np.sqrt(len(log_rates))])


def samples():
    """Return a model and data for each kind of file, by name."""
    both = bm.datasets.denmark().sel(age=slice(80, 83), year=slice(2001, 2012))
    men, women = both.sel(sex="male"), both.sel(sex="female")
    countries = bm.concat(
        {
            name: bm.MortalityData(one.deaths.drop_vars("sex"), one.exposure.drop_vars("sex"))
            for name, one in {"A": men, "B": women}.items()
        }
    )
    younger = bm.LeeCarter().fit(both.sel(age=slice(80, 82)), seed=1, draws=5, chains=1)
    table = bm.MortalityTable(men.rates.mean("year").drop_vars("sex").rename("m"))
    return {
        "lee-carter": (bm.LeeCarter(likelihood="negative_binomial", shocks=[2003]), both),
        "li-lee": (bm.LiLee(), both),
        "m7": (bm.M7(), men),
        "apci": (bm.APCI(robust=True), men),
        "mortality-change": (bm.MortalityChange(), men),
        "observed-changes": (bm.MortalityChange(observe="changes", innovations="normal"), men),
        "geometric": (bm.GeometricDifferences(target="A", bumps=1), countries),
        "shape-invariant": (bm.ShapeInvariant(), countries),
        "relational-sum": (bm.Relational(common=bm.LeeCarter()), countries),
        "relational-fit": (bm.Relational(younger), both),
        "relational-table": (bm.Relational(table), men),
    }


def main():
    warnings.simplefilter("ignore")  # So few draws cannot converge.
    for name, (model, data) in samples().items():
        if not (path := FOLDER / f"2-{name}.nc").exists():
            model.fit(data, seed=1, draws=5, chains=1).save(path)
            with h5py.File(path) as file:
                assert file.attrs["format_version"] == 2
    expected = {}
    for path in sorted(FOLDER.glob("*.nc")):
        fit = bm.load(path)
        expected[f"{path.stem} rates"] = fit.rates.values
        expected[f"{path.stem} forecast"] = moments(future_log_rates(fit, 0))
    np.savez_compressed(FOLDER / "expected.npz", **expected)


if __name__ == "__main__":
    main()
