"""Tables 3 to 5 of Debón et al. (2010) for Spain, and intervals for e65 and a65 to 2023.

TABLE is a long table of Spain from 1980, with the columns year, age, sex, deaths and exposure.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import bayesmort as bm

TRENDS = {
    "LC": bm.LeeCarter,
    "LC2": partial(bm.LeeCarter, factors=2),
    "LC-APC": partial(bm.RenshawHaberman, cohort_loading=True),
    "MP": partial(bm.AgePeriod, robust=True),
    "MP-APC": partial(bm.APC, robust=True),
}
# The paper's deviances for women and men: of the fit, and of the forecasts for 2004 and 2005.
PAPER = {
    "LC": [(6052, 14256), (528, 1404), (883, 2092)],
    "LC2": [(3533, 4599), (157, 305), (324, 546)],
    "LC-APC": [(2953, 4273), (174, 365), (330, 726)],
    "MP": [(18153, 24886), (1285, 1359), (1210, 1473)],
    "MP-APC": [(5831, 13317), (560, 1073), (458, 1275)],
    "LC-res": [None, (129, 309), (384, 804)],
    "LC2-res": [None, (np.nan, 183), (np.nan, 512)],
    "LC-APC-res": [None, (np.nan, 188), (np.nan, 676)],
    "MP-res": [None, (154, 204), (387, 698)],
    "MP-APC-res": [None, (128, 535), (206, 645)],
}
# The paper does not give its rate of interest.
INTEREST = 0.03


def row(measures: xr.Dataset, name: str, table: int, sex: str) -> dict[str, float]:
    paper = PAPER[name][table - 3][sex == "male"]
    return {"paper's deviance": paper, **{k: float(v) for k, v in measures.items()}}


def what_happened(data: bm.MortalityData) -> dict[str, xr.DataArray]:
    """By period, with the table closed above age 99 as the forecasts' are."""
    table = bm.life_table(bm.kannisto(data.rates)).sel(age=slice(65, None))
    discounted = table["lx"] / (1 + INTEREST) ** (table["age"] - 65)
    return {"e65": table["ex"].sel(age=65), "a65": discounted.sum("age") / table["lx"].sel(age=65)}


def main(table: Path, out: Path, kernel: str, trends: Sequence[str], sexes: Sequence[str]) -> None:
    out.mkdir(parents=True, exist_ok=True)
    spain = bm.read_table(table).sel(age=slice(0, 99), year=slice(1980, 2023))
    tables: dict[str, dict] = {name: {} for name in ("table-3", "table-4", "table-5", "intervals")}
    for trend, sex in ((trend, sex) for trend in trends for sex in sexes):
        data = spain.sel(sex=sex)
        past, happened = data.sel(year=slice(None, 2003)), what_happened(data)
        measures = bm.accuracy(TRENDS[trend](likelihood="binomial").mle(past), past)
        whole = measures.mean("year").assign(deviance=measures["deviance"].sum())
        tables["table-3"][trend, sex] = row(whole, trend, 3, sex)
        figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharey="row", layout="constrained")
        for column, field in zip(axes.T, (None, bm.Field(kernel)), strict=True):
            name = trend + "-res" * bool(field)
            fit = TRENDS[trend](likelihood="binomial", field=field).fit(
                past, seed=1, progress=False
            )
            print(name, sex, str(fit.diagnostics).splitlines()[0], flush=True)
            measures = bm.accuracy(fit.forecast(2, seed=1), data)
            for number, year in ((4, 2004), (5, 2005)):
                tables[f"table-{number}"][name, sex] = row(
                    measures.sel(year=year), name, number, sex
                )
            future = fit.forecast(20, seed=1)
            values = future.life_expectancy(65), future.annuity(65, INTEREST, kind="period")
            for ax, draws, (measure, truth) in zip(column, values, happened.items(), strict=True):
                bm.plot.fan(draws, (0.025, 0.5, 0.975), ax=ax)
                ax.plot(truth["year"], truth, "k.")
                ax.set_title(name, loc="left")
                low, high = draws.sel(year=future.years).quantile([0.025, 0.975], ("chain", "draw"))
                tables["intervals"][name, sex, measure] = {
                    "lower in 2023": float(low[-1]),
                    "upper in 2023": float(high[-1]),
                    "last observed": float(truth[-1]),
                    "years inside": int(((low < truth) & (truth < high)).sum()),
                }
        figure.savefig(out / f"{trend}-{sex}.png", dpi=120)
        plt.close(figure)
    for title, rows in tables.items():
        frame = pd.DataFrame.from_dict(rows, orient="index")
        frame.to_csv(out / f"{title}.csv")
        print(f"\n{title}\n{frame.round(4).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, metavar="TABLE")
    parser.add_argument("--out", type=Path, default=Path("results/debon-2010"))
    parser.add_argument("--kernel", default="exponential", help="the paper's is gneiting")
    parser.add_argument("--trends", nargs="+", choices=TRENDS, default=list(TRENDS))
    parser.add_argument("--sexes", nargs="+", default=["female", "male"])
    main(**vars(parser.parse_args()))
