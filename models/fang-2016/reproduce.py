"""The figures and estimates of Fang, Härdle and Park (2016), beside bayesmort's posterior.

FOLDER holds a table for each country, such as JPN.csv or JPN.csv.gz, with the columns year, age,
sex, deaths and exposure. Taiwan, cut to the years that the paper had for China, stands in for it.

The cases: "two" is the stand-in beside Japan, "majority" is the countries without the paper's five
outliers, and "all" is the posterior with them.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import bayesmort as bm
from bayesmort.papers.shape_invariant.least_squares import THETA, Curve, align, curve_time

CASES = ["two", "majority", "all"]
CHINA = [year for year in range(1994, 2011) if year not in (1996, 1997, 2001, 2006)]
OUTLIERS = ["LTU", "LVA", "BLR", "EST", "RUS"]
SHOWN = ["scale", "delay", "stretch"]
SCALE_AND_DELAY = np.isin(THETA, ["scale", "delay"])
SAMPLE = ("chain", "draw")


def panels(*titles: str, x: str = "Year", y: str = "Lee-Carter index k") -> tuple[Figure, list]:
    columns = min(len(titles), 5)
    rows = -(-len(titles) // columns)
    size = 5.5 if columns < 3 else 3.5
    figure = plt.figure(figsize=(size * columns, 0.75 * size * rows), layout="constrained")
    axes = [
        figure.add_subplot(rows, columns, i, title=title, xlabel=x, ylabel=y)
        for i, title in enumerate(titles, 1)
    ]
    return figure, axes


def save(figures: dict[str, Figure], out: Path) -> None:
    for name, figure in figures.items():
        if figure.axes[0].get_legend_handles_labels()[0] and name.startswith("figure"):
            figure.axes[0].legend(fontsize="small")
        figure.savefig(out / f"{name}.png", dpi=110)
        plt.close(figure)


def as_curve(values: xr.DataArray) -> Curve:
    return Curve.without_gaps(values[values.dims[0]].values, values.values)


def draw_country(ax: Axes, index: Curve, curve: Curve, theta: np.ndarray | None = None) -> None:
    """Plot a country's index, and its copy of the curve as far as the curve reaches."""
    theta = align(index.smoothed(), curve, SCALE_AND_DELAY) if theta is None else theta
    years = np.arange(index.years[0] - 20, 2100)
    copy = theta[0] * np.interp(curve_time(years, index.middle, theta), *curve, np.nan, np.nan)
    ax.plot(*curve, color="C0", label="Curve")
    ax.plot(years, copy, "--", color="C9", label="The country's copy")
    ax.plot(*index, ".", color="k", ms=3, label="Its index")
    ax.plot(*index.smoothed(), color="C3", label="Smoothed")


def draw_fitted(ax: Axes, params: xr.Dataset, country: str) -> None:
    of_country = params.sel(country=country)
    draw_country(
        ax,
        as_curve(of_country["k"]),
        as_curve(of_country["curve"]),
        of_country[list(THETA)].to_dataarray().values,
    )


def japans_rates(japan: bm.MortalityData) -> Figure:
    figure, axes = panels("male", "female", x="Age", y="Log death rate in Japan, red to violet")
    for ax in axes:
        ax.set_prop_cycle(color=plt.cm.rainbow_r(np.linspace(0, 1, len(japan.years))))
        ax.plot(japan.ages, np.log(japan.rates.sel(sex=ax.get_title())), lw=0.6)
    return figure


def loss(short: Curve, curve: Curve, delay: float, shift: float) -> float:
    """Return the loss of equation 5, at a scale and a stretch of 1."""
    gaps = short.values - np.interp(short.years - delay, *curve, np.nan, np.nan) - shift
    return np.nanmean(gaps**2) if np.isfinite(gaps).any() else np.nan


def two_country_figures(both: xr.Dataset, sex: str) -> dict[str, Figure]:
    params = both.sel(sex=sex)
    figures = {}
    short = as_curve(params["k_smooth"].sel(country="TWN"))
    curve = as_curve(params["curve"])
    figures["figure-3"], (left, right) = panels("Both countries", "Japan, moved later")
    for name, index in both["k"].stack(population=["country", "sex"]).groupby("population"):
        left.plot(*as_curve(index.squeeze()), label=", ".join(name))
    right.plot(*curve, *short)
    for delay in (20, 23, 25):
        right.plot(curve.years + delay, curve.values, ":", color="C0")
    shift = np.mean(short.values - np.interp(short.years, *curve))
    figures["figure-4"], (left, right) = panels("A delay of 23", f"A shift of {shift:.0f}")
    left.plot(*curve, *short, short.years - 23, short.values, "--")
    right.plot(*curve, *short, short.years, short.values - shift, "--")
    delays = np.linspace(0, 46, 461)
    shifts = np.linspace(-100, 100, 81)
    losses = np.array([[loss(short, curve, d, s) for d in delays] for s in shifts])
    labels = {"xlabel": "θ2 (minus the delay)", "ylabel": "θ4 (shift)"}
    figure = plt.figure(figsize=(11, 4.2), layout="constrained")
    figures["figure-5"] = figure
    surface = figure.add_subplot(121, projection="3d", title="Loss", **labels)
    surface.plot_surface(*np.meshgrid(-delays, shifts), losses, cmap="viridis")
    contours = figure.add_subplot(122, **labels)
    contours.clabel(contours.contour(-delays, shifts, losses, [100, 500, 2000, 5000, 10000, 20000]))
    figures["figure-6"], (ax,) = panels("Without a shift", x=labels["xlabel"], y="Loss")
    without_shift = losses[shifts == 0][0]
    ax.plot(-delays, without_shift)
    print(f"Best delay alone: {delays[without_shift.argmin()]:.1f}. Best shift alone: {shift:.0f}.")
    figures["figure-7"], (ax,) = panels("The stand-in on Japan's curve")
    draw_fitted(ax, params, "TWN")
    return figures


def many_country_figures(
    params: xr.Dataset, shifted: xr.Dataset, outliers: xr.DataArray
) -> dict[str, Figure]:
    """Return the figures of many countries. `shifted` is the estimate with a vertical shift."""
    figures = {}
    curve = as_curve(params["curve"])
    figures["figure-8"], (raw, smoothed) = panels("Indices", "Smoothed, and the first curve")
    for ax, name, colour in (raw, "k", None), (smoothed, "k_smooth", "0.7"):
        ax.plot(params["year"], params[name].T, color=colour, lw=0.7)
    raw.plot(outliers["year"], outliers.T, lw=0.7)
    smoothed.plot(*as_curve(params["curve_by_round"][0]), color="C3", lw=2.5)
    for name, codes in {"figure-10": OUTLIERS[:2], "figure-appendix-1": OUTLIERS[2:]}.items():
        figures[name], axes = panels(*codes)
        for ax, code in zip(axes, codes, strict=True):
            draw_country(ax, as_curve(outliers.sel(country=code)), curve)
    figures["figure-11"], axes = panels("Without a shift", "With a shift")
    for ax, one in zip(axes, (params, shifted), strict=True):
        ax.plot(one["year"], one["k_smooth"].T, color="0.8", lw=0.7)
        ax.plot(*as_curve(one["curve_by_round"][0]), color="C3", lw=2, label="First curve")
        ax.plot(*as_curve(one["curve_by_round"][1]), color="C0", lw=2, label="After a round")
    figures["figure-12"], (ax,) = panels("The curve, round by round")
    ax.plot(params["year"], params["k"].T, color="0.8", lw=0.7)
    for number, values in enumerate(params["curve_by_round"]):
        ax.plot(*as_curve(values), label=f"Round {number}")
    ax.plot(*curve, "k--", label="Last round")
    figures["figure-13"], (ax,) = panels("The stand-in on the common curve")
    draw_fitted(ax, params, "TWN")
    figures["figure-appendix-2"], axes = panels(*params["country"].values)
    for ax in axes:
        draw_fitted(ax, params, ax.get_title())
    return figures


def bootstrap_figures(estimate: bm.Estimate, out: Path) -> dict[str, Figure]:
    stand_in = replace(estimate, data=estimate.data.sel(country=["TWN"]))
    future = stand_in.forecast(38, seed=1, refits=500)
    figures = {}
    theta = estimate.model.theta(future)[["theta1", "theta2"]].squeeze()
    table = theta.quantile([0.025, 0.25, 0.5, 0.75, 0.975]).to_dataframe()
    table.to_csv(out / "bootstrap.csv")
    print(f"\nThe stand-in's bootstrap\n{table.round(2).to_string()}")
    figures["figure-14"], axes = panels("theta1", "theta2", x="", y="Paths")
    for ax in axes:
        ax.hist(theta[ax.get_title()], 25)
    figures["figure-15"], (ax,) = panels("Bootstrap intervals")
    index = future.paths["k"].squeeze().sel(year=slice(CHINA[-1] + 1, None))
    for level in (0.9, 0.8):
        bounds = index.quantile([(1 - level) / 2, (1 + level) / 2], "draw")
        ax.fill_between(index["year"], *bounds, alpha=0.4, label=f"{level:.0%}")
    draw_fitted(ax, estimate.params, "TWN")
    ax.set_xlim(1900, 2050)
    return figures


def posterior(
    name: str,
    model: bm.ShapeInvariant,
    data: bm.MortalityData,
    draws: int,
    out: Path,
    *classical: xr.Dataset,
) -> None:
    """Fit, and write the table and figures. `classical` has estimates without and with stretch."""
    fit = model.fit(data, seed=1, draws=draws)
    values = fit.posterior[[*SHOWN, "weight"]]
    columns = {label: one[SHOWN] for label, one in zip(["held", "free"], classical, strict=False)}
    columns |= {"median": values.median(SAMPLE), "sd": values[SHOWN].std(SAMPLE)}
    frames = {k: v.reset_coords(drop=True).to_dataframe() for k, v in columns.items()}
    table = pd.concat(frames, axis="columns")
    table.to_csv(out / f"{name}.csv")
    print(f"\n{name}: {fit.diagnostics}\n{table.round(2).to_string()}")
    print("Outliers:", ", ".join(model.outliers(fit).index) or "none")
    future = fit.forecast(30, seed=1)
    figures = {"alignment": bm.plot.alignment(fit), "theta": bm.plot.theta(fit)}
    for code in {"TWN", "KOR", "CHL"}.intersection(table.index):
        figures[code] = bm.plot.curve(future, code)
    save({f"{name}-{title}": figure for title, figure in figures.items()}, out)


def main(folder: Path, out: Path, sex: str, cases: list[str], draws: int = 1000) -> None:
    out.mkdir(parents=True, exist_ok=True)
    # Names with an underscore are other releases or parts of a country.
    paths = {
        path.name.split(".")[0]: path for path in folder.glob("*.csv*") if "_" not in path.name
    }

    def read(codes: list[str], first: int | None) -> bm.MortalityData:
        years = dict.fromkeys(codes, slice(first, 2012)) | {"TWN": CHINA}
        return bm.concat(
            {c: bm.read_table(paths[c]).sel(age=slice(0, 89), year=years[c]) for c in codes}
        )

    if "two" in cases:
        model = bm.ShapeInvariant(reference="JPN")
        data = read(["JPN", "TWN"], 1947)
        held = model.mle(data, stretch=False).params
        save({"figure-1": japans_rates(data.sel(country="JPN"))}, out)
        save(two_country_figures(held, sex), out)
        data = data.sel(sex=sex)
        posterior("two", model, data, draws, out, held.sel(sex=sex), model.mle(data).params)
    if "majority" in cases:
        model = bm.ShapeInvariant()
        data = read(sorted(paths.keys() - OUTLIERS), None).sel(sex=sex)
        held, shifted = (
            one.mle(data, stretch=False) for one in (model, replace(model, shift=True))
        )
        outliers = bm.LeeCarter().mle(read(OUTLIERS, None).sel(sex=sex)).params["k"]
        save(many_country_figures(held.params, shifted.params, outliers), out)
        save(bootstrap_figures(held, out), out)
        recent = data.sel(year=slice(1960, None))
        posterior("majority", model, recent, draws, out, held.params, model.mle(data).params)
    if "all" in cases:
        posterior("all", bm.ShapeInvariant(), read(sorted(paths), 1960).sel(sex=sex), draws, out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("results/fang-2016"))
    parser.add_argument("--sex", default="female", choices=["female", "male"])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--draws", type=int, default=1000, help="in each of four chains")
    main(**vars(parser.parse_args()))
