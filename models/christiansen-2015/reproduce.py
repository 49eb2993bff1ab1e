"""The two examples of Christiansen et al. (2015) to 2060, scored on 2010-2019 beside Li-Lee.

FOLDER holds a table for each country, such as NLD.csv or NLD.csv.gz, with the columns year, age,
sex, deaths and exposure. Countries that are not there are left out of the group.
"""

import argparse
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayesmort as bm

COUNTRIES = "AUT BEL CHE DEUW DNK ESP FIN FRA GBR IRL ISL ITA LUX NLD NOR PRT SWE"
EXAMPLES = [("NLD", "male"), ("FRA", "female")]


def scores(future: bm.Forecast, later: bm.MortalityData) -> dict[str, float]:
    """The CRPS of log rates with half a death added, and the cover of 95% intervals."""
    exposure = later.exposure
    if "country" in future.data.population_dims:
        exposure = exposure.expand_dims("country")
    deaths = future.deaths(exposure, seed=1).values.reshape(-1, *later.deaths.shape)
    draws, seen = np.log(deaths + 0.5), np.log(later.deaths.values + 0.5)
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    crps = np.abs(draws - seen).mean() - np.abs(draws - draws[::-1]).mean() / 2
    return {"CRPS": crps, "95% cover": ((low <= seen) & (seen <= high)).mean()}


def with_the_rest(data: bm.MortalityData, target: str) -> bm.MortalityData:
    """The target and the sum of the others, whose pool is the group that Li-Lee needs."""
    rest = (
        counts.drop_sel(country=target).sum("country") for counts in (data.deaths, data.exposure)
    )
    return bm.concat({target: data.sel(country=target), "rest": bm.MortalityData(*rest)})


def main(folder: Path, out: Path, populations: Sequence[tuple[str, str]], ages: slice) -> None:
    out.mkdir(parents=True, exist_ok=True)
    paths = {code: next(folder.glob(f"{code}.csv*"), None) for code in COUNTRIES.split()}
    grid = {"age": ages, "year": slice(1960, 2019)}
    data = bm.concat(
        {code: bm.read_table(path).sel(**grid) for code, path in paths.items() if path}
    )
    rows = {}
    for target, sex in populations:
        past = data.sel(sex=sex, year=slice(None, 2009))
        later = data.sel(country=target, sex=sex, year=slice(2010, None))
        model = bm.GeometricDifferences(target=target)
        fits = {
            "geometric": model.fit(past, seed=1, progress=False),
            "Li-Lee": bm.LiLee().fit(with_the_rest(past, target), seed=1, progress=False),
        }
        for name, fit in fits.items():
            print(target, sex, name, str(fit.diagnostics).splitlines()[0], flush=True)
            rows[target, sex, name] = scores(fit.forecast(10, seed=1), later)
        future = fits["geometric"].forecast(51, seed=1)
        rates = future.rates
        # Split R-hat, on the log scale, of every future rate.
        halves = np.log(rates.values).reshape(2 * rates.sizes["chain"], -1, rates[0, 0].size)
        rhat = np.sqrt(1 + halves.mean(1).var(0, ddof=1) / halves.var(1).mean(0)).max()
        rows[target, sex, "geometric"] |= {
            "R-squared": float(model.mle(past).r_squared),
            "R-hat of rates": rhat,
            "lowest rate": float(rates.min()),
            "highest rate": float(rates.max()),
        }
        figures = {
            "differences": bm.plot.differences(future),
            "cohort": bm.plot.cohort(future, max(30, ages.start), 2010),
            "transform": bm.plot.transform(fits["geometric"]),
            "covariance": bm.plot.covariance(fits["geometric"]),
        }
        for name, figure in figures.items():
            figure.savefig(out / f"{target}-{sex}-{name}.png", dpi=120)
            plt.close(figure)
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.to_csv(out / "scores.csv")
    print(table.to_string(float_format="{:.4g}".format, na_rep=""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("results/christiansen-2015"))
    parser.add_argument("--all", action="store_true", help="all 34 populations")
    options = parser.parse_args()
    every = list(product(COUNTRIES.split(), ("female", "male")))
    main(options.folder, options.out, every if options.all else EXAMPLES, slice(5, 85))
