"""The tables and figures of Debón et al. (2010) for Spain, by its procedure and by the posterior.

TABLE is a long table of Spain from 1980, with the columns year, age, sex, deaths and exposure.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import bayesmort as bm

TRENDS = {
    "LC": bm.LeeCarter,
    "LC2": partial(bm.LeeCarter, factors=2),
    "LC-APC": partial(bm.RenshawHaberman, cohort_loading=True),
    "MP": partial(bm.AgePeriod, robust=True),
    "MP-APC": partial(bm.APC, robust=True),
}
# The likelihood of LC-APC has no maximum on these data.
METHODS = {"LC-APC": "penalised"}
# The paper's deviance, MAPE and root mean square error, for women and then men. Its tables 3, 4
# and 5 are of the fit, and of the forecasts for 2004 and 2005.
NONE = (np.nan,) * 3
PAPER = {
    3: {
        "LC": [(6052, 6.00, 0.007857), (14256, 6.98, 0.009588)],
        "LC2": [(3533, 4.75, 0.004805), (4599, 4.19, 0.008588)],
        "LC-APC": [(2953, 4.31, 0.005408), (4273, 4.12, 0.007360)],
        "MP": [(18153, 7.81, 0.014191), (24886, 8.87, 0.013476)],
        "MP-APC": [(5831, 4.97, 0.005874), (13317, 5.60, 0.008418)],
    },
    4: {
        "LC": [(528, 11.51, 0.0072), (1404, 11.94, 0.0086)],
        "LC-res": [(129, 5.55, 0.0036), (309, 5.25, 0.0063)],
        "LC2": [(157, 5.77, 0.0018), (305, 4.99, 0.0040)],
        "LC2-res": [NONE, (183, 4.03, 0.0048)],
        "LC-APC": [(174, 7.26, 0.0015), (365, 5.66, 0.0036)],
        "LC-APC-res": [NONE, (188, 4.31, 0.0035)],
        "MP": [(1285, 12.39, 0.0087), (1359, 13.35, 0.0077)],
        "MP-res": [(154, 5.66, 0.0046), (204, 4.37, 0.0045)],
        "MP-APC": [(560, 6.99, 0.0031), (1073, 8.44, 0.0065)],
        "MP-APC-res": [(128, 4.93, 0.0025), (535, 6.27, 0.0072)],
    },
    5: {
        "LC": [(883, 14.30, 0.0096), (2092, 15.53, 0.0110)],
        "LC-res": [(384, 8.92, 0.0053), (804, 9.39, 0.0050)],
        "LC2": [(324, 7.52, 0.0035), (546, 6.46, 0.0054)],
        "LC2-res": [NONE, (512, 6.11, 0.0050)],
        "LC-APC": [(330, 8.81, 0.0029), (726, 7.95, 0.0054)],
        "LC-APC-res": [NONE, (676, 7.08, 0.0065)],
        "MP": [(1210, 14.61, 0.0075), (1473, 15.37, 0.0066)],
        "MP-res": [(387, 8.71, 0.0049), (698, 8.51, 0.0062)],
        "MP-APC": [(458, 7.66, 0.0024), (1275, 10.58, 0.0069)],
        "MP-APC-res": [(206, 6.15, 0.0022), (645, 7.85, 0.0074)],
    },
}
MEASURES = ("deviance", "mape", "rmse")
PAPERS_FIELD = bm.Field(bm.Gneiting(smoothness=None))
SAMPLE = ("chain", "draw")
LAGS = {"ages apart": np.arange(40), "years apart": np.arange(12)}
# The paper does not give its rate of interest.
INTEREST = 0.03


def row(table: int, name: str, sex: str, **ours: xr.Dataset) -> dict[tuple[str, str], float]:
    cells = {}
    for measure, paper in zip(MEASURES, PAPER[table][name][sex == "male"], strict=True):
        cells[measure, "paper"] = paper
        cells |= {(measure, by): float(measured[measure]) for by, measured in ours.items()}
    return cells


def logit(rates: xr.DataArray) -> xr.DataArray:
    """Return the logit of q, given central rates."""
    return -np.log(1 / rates - 0.5)


def residual_figure(estimate: bm.Estimate) -> Figure:
    figure, ax = plt.subplots(layout="constrained")
    (logit(estimate.data.rates) - logit(estimate.rates)).rename("Logit residual").plot(
        ax=ax, robust=True
    )
    return figure


def covariance_figure(future: bm.Forecast) -> Figure:
    """Plot the residuals' empirical covariance, and the kernel that least squares fitted to it."""
    one = future.paths.isel(chain=0, draw=0)
    past = future.data
    residuals = one["field"].sel(year=past.years)
    residuals = residuals - residuals.mean()
    ages, years = (xr.DataArray(lags, {dim: lags}) for dim, lags in LAGS.items())
    products = [
        [float((residuals * residuals.shift(age=h, year=u)).mean()) for u in years.values]
        for h in ages.values
    ]
    fitted = PAPERS_FIELD.kernel.at(ages, years, PAPERS_FIELD.given(one)).transpose(*LAGS)
    both = xr.concat(
        [fitted.copy(data=products), fitted], pd.Index(["empirical", "fitted"], name="kind")
    )
    return both.reset_coords(drop=True).rename("Covariance").plot(col="kind").fig


def error_figure(futures: dict[str, bm.Forecast], data: bm.MortalityData) -> Figure:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    for ax, year in zip(axes, (2004, 2005), strict=True):
        for name, future in futures.items():
            expected = logit(future.rates.sel(year=year)).mean(SAMPLE)
            ax.plot(data.ages, abs(logit(data.rates.sel(year=year)) - expected), label=name)
        ax.set(title=year, xlabel="Age", ylabel="Absolute logit residual")
    axes[0].legend()
    return figure


def intervals(future: bm.Forecast, data: bm.MortalityData, axes: np.ndarray, title: str) -> dict:
    """Plot e65 and a65. Return their intervals in 2023, and how many years fell inside theirs."""
    values = (future.life_expectancy(65), future.annuity(65, INTEREST, kind="period"))
    summary = {}
    for ax, draws, (measure, truth) in zip(axes, values, what_happened(data).items(), strict=True):
        bm.plot.fan(draws, (0.025, 0.5, 0.975), ax=ax)
        ax.plot(truth["year"], truth, "k.")
        ax.set_title(f"{title}\n", loc="left")
        low, high = draws.sel(year=future.years).quantile([0.025, 0.975], SAMPLE)
        summary[measure, "lower"] = float(low[-1])
        summary[measure, "upper"] = float(high[-1])
        summary[measure, "observed"] = float(truth[-1])
        summary[measure, "years inside"] = int(((low < truth) & (truth < high)).sum())
    return summary


def what_happened(data: bm.MortalityData) -> dict[str, xr.DataArray]:
    """Return the observed period e65 and a65, with the table closed as the forecasts' are."""
    table = bm.life_table(bm.kannisto(data.rates)).sel(age=slice(65, None))
    discounted = table["lx"] / (1 + INTEREST) ** (table["age"] - 65)
    return {"e65": table["ex"].sel(age=65), "a65": discounted.sum("age") / table["lx"].sel(age=65)}


def study(trend: str, data: bm.MortalityData, kernel: str, refits: int, tables: dict) -> dict:
    """Fit one trend for one sex, add its rows to the tables, and return its figures."""
    past = data.sel(year=slice(None, 2003))
    sex = data.deaths["sex"].item()
    preset = partial(TRENDS[trend], likelihood="binomial")
    central = {}
    fans, axes = plt.subplots(2, 4, figsize=(18, 7), sharey="row", layout="constrained")
    for name, columns in ((trend, axes.T[:2]), (f"{trend}-res", axes.T[2:])):
        kriged = name != trend
        estimate = preset(field=PAPERS_FIELD if kriged else None).mle(
            past, method=METHODS.get(trend)
        )
        fit = preset(field=bm.Field(kernel) if kriged else None).fit(past, seed=1, progress=False)
        print(name, sex, str(fit.diagnostics).splitlines()[0], flush=True)
        if not kriged:
            ours = {"classical": bm.accuracy(estimate, past), "posterior": bm.accuracy(fit, past)}
            whole = {
                by: m.mean("year").assign(deviance=m["deviance"].sum()) for by, m in ours.items()
            }
            tables["table-3"][name, sex] = row(3, name, sex, **whole)
        central[name] = estimate.forecast(2, seed=1, orders="auto")
        print(repr(central[name]).splitlines()[-1], flush=True)
        classical, posterior = (
            bm.accuracy(f, data) for f in (central[name], fit.forecast(2, seed=1))
        )
        for number, year in ((4, 2004), (5, 2005)):
            ours = {"classical": classical.sel(year=year), "posterior": posterior.sel(year=year)}
            tables[f"table-{number}"][name, sex] = row(number, name, sex, **ours)
        resampling = {"bootstrap": "link" if kriged else "deviance", "refits": refits}
        futures = {
            "bootstrap": estimate.forecast(20, seed=1, orders="auto", **resampling),
            "posterior": fit.forecast(20, seed=1),
        }
        for column, (by, future) in zip(columns, futures.items(), strict=True):
            tables["intervals"][name, sex, by] = intervals(future, data, column, f"{name}, {by}")
    return {
        "1": residual_figure(estimate),
        "2": covariance_figure(central[name]),
        "3-4": fans,
        "5": error_figure(central, data),
    }


def main(
    table: Path, out: Path, kernel: str, trends: Sequence[str], sexes: Sequence[str], refits: int
) -> None:
    out.mkdir(parents=True, exist_ok=True)
    spain = bm.read_table(table).sel(age=slice(0, 99), year=slice(1980, 2023))
    tables: dict[str, dict] = {name: {} for name in ("table-3", "table-4", "table-5", "intervals")}
    for trend, sex in product(trends, sexes):
        for number, figure in study(trend, spain.sel(sex=sex), kernel, refits, tables).items():
            figure.savefig(out / f"figure-{number}-{trend}-{sex}.png", dpi=120)
            plt.close(figure)
    for title, rows in tables.items():
        frame = pd.DataFrame.from_dict(rows, orient="index")
        frame.to_csv(out / f"{title}.csv")
        print(f"\n{title}\n{frame.round(4).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, metavar="TABLE")
    parser.add_argument("--out", type=Path, default=Path("results/debon-2010"))
    parser.add_argument("--kernel", default="exponential", help="of the posterior's field")
    parser.add_argument("--refits", type=int, default=10, help="of each bootstrap")
    parser.add_argument("--trends", nargs="+", choices=TRENDS, default=list(TRENDS))
    parser.add_argument("--sexes", nargs="+", default=["female", "male"])
    main(**vars(parser.parse_args()))
