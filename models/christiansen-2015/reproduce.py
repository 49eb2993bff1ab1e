"""Table 2 and the figures of Christiansen et al. (2015), and scores on 2010-2019 beside Li-Lee.

FOLDER holds a table for each country, such as NLD.csv or NLD.csv.gz, with the columns year, age,
sex, deaths and exposure. Countries that are not there are left out of the group.
"""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import optimize, stats

import bayesmort as bm
from bayesmort.inference.covariogram import covariogram
from bayesmort.plotting import style

COUNTRIES = "AUT BEL CHE DEUW DNK ESP FIN FRA GBR IRL ISL ITA LUX NLD NOR PRT SWE"
SAMPLE = ("chain", "draw")
LAST = 2009
# A bump is (c, alpha, the two lambdas, mu of the year, mu of the age); the rest is (c4, b, p, d).
TABLE_2 = {
    ("NLD", "male"): (
        [
            [262.02, 1.26, 0.004, 5e-4, 1963.35, 55.55],
            [-265.61, 1.26, 0.004, 5e-4, 1962.43, 55.16],
            [-3.27, 1.44, 0.03, 0.005, 1990.59, 22.96],
        ],
        [7.91, -10.98, 8.68, 0.26],
    ),
    ("FRA", "female"): (
        [
            [9.36, 0.07, 5e-4, 3e-4, 1986.12, 49.88],
            [-12.19, 4e-14, 0.002, 0.003, 1984.05, 79.28],
            [13.49, 3e-4, 0.02, 0.003, 1982.42, 111.11],
        ],
        [-1e6, -177.65, 2.33, -1.93],
    ),
}
NAMES = [
    name
    for i in (1, 2, 3)
    for name in f"c{i} alpha{i} lambda{2 * i - 1} lambda{2 * i} mu{2 * i - 1} mu{2 * i}".split()
] + ["c4", "b", "p", "d"]


def in_papers_terms(parameters: Mapping, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert one set of our parameters to the paper's equation 3: its bumps, and the rest."""
    ours = [
        np.asarray(parameters[f"bump_{name}"]) for name in ("height", "angle", "length", "width")
    ]
    peak = parameters["bump_year"], parameters["bump_age"]
    bumps = np.transpose([ours[0], -ours[1] % np.pi, ours[2] ** -2.0, ours[3] ** -2.0, *peak])
    pole = float(parameters["age_pole"])
    power = float(parameters["age_power"])
    height = float(parameters["age_height"]) / (np.abs(ages - pole) ** -power).max()
    return bumps, np.array([height, pole, power, float(parameters["difference_level"])])


def terms(bumps: Sequence, rest: Sequence, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return the five terms of equation 3, of shape (term, age, year)."""
    bump_terms = []
    for c, alpha, first, second, year, age in bumps:
        t = years - year
        x = ages[:, None] - age
        cos = np.cos(alpha)
        sin = np.sin(alpha)
        square = first * (cos * t - sin * x) ** 2 + second * (sin * t + cos * x) ** 2
        bump_terms.append(c * np.exp(-square / 2))
    c4, b, p, d = rest
    return np.array(np.broadcast_arrays(*bump_terms, c4 * np.abs(ages[:, None] - b) ** -p, d))


def matched(ours: tuple, papers: tuple, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return our 22 parameters, with each bump ordered and oriented like the paper's nearest."""
    mine, theirs = (terms(*one, ages, years)[:3].reshape(3, -1) for one in (ours, papers))
    likeness = theirs @ mine.T / (np.linalg.norm(mine, axis=1) + 1e-300)
    likeness /= np.linalg.norm(theirs, axis=1)[:, None]
    bumps = ours[0][optimize.linear_sum_assignment(-likeness)[1]]
    for bump, paper in zip(bumps, papers[0], strict=True):
        # A quarter turn with the lambdas swapped is the same bump.
        turns = round((paper[1] - bump[1]) / (np.pi / 2))
        bump[1] += turns * np.pi / 2
        bump[2:4] = np.roll(bump[2:4], turns)
    return np.append(bumps, ours[1])


def table_2(papers: tuple, params: xr.Dataset, fit: bm.Fit) -> pd.DataFrame:
    """Return Table 2. `fit` is of differences in q, and its heights are put in the paper's unit."""
    ages = fit.data.ages
    years = fit.data.years
    observed = params["normalised"].values
    draws = fit.posterior.isel(draw=slice(None, None, 4))
    unit = draws["age_scale"][0, 0] / params["age_scale"]
    heights = ["bump_height", "age_height", "difference_level"]
    shapes = [name for name in draws if name.startswith(("bump", "age_po"))]
    flat = draws[shapes].assign(draws[heights] * float(unit.mean())).stack(i=SAMPLE)
    arrays = {name: values.transpose("i", ...).values for name, values in flat.items()}
    each = [{name: values[i] for name, values in arrays.items()} for i in range(flat.sizes["i"])]
    ours = [matched(in_papers_terms(one, ages), papers, ages, years) for one in (params, *each)]
    columns = [np.append(*papers), ours[0], *np.quantile(ours[1:], [0.5, 0.05, 0.95], axis=0)]
    table = pd.DataFrame(
        np.transpose(columns), NAMES, ["paper", "classical", "median", "5%", "95%"]
    )

    def explained(trend: np.ndarray) -> float:
        return 1 - np.nanmean((observed - np.asarray(trend)) ** 2) / np.nanvar(observed)

    printed = terms(*papers, ages, years)
    trends = printed.sum(0), params["trend"], unit * fit.model.trend(draws, years).mean(SAMPLE)
    table.loc["R-squared", :"median"] = [explained(trend) for trend in trends]
    # The printed digits are too few for terms that cancel.
    design = printed[:, np.isfinite(observed)].T
    refitted = np.linalg.lstsq(design / np.abs(design).max(0), observed[np.isfinite(observed)])[0]
    surface = np.tensordot(refitted / np.abs(design).max(0), printed, 1)
    table.loc["R-squared, heights refitted", "paper"] = explained(surface)
    return table


def surface(values: xr.DataArray, title: str, label: str) -> Figure:
    boundary = LAST + 0.5 if values["year"][-1] > LAST else None
    return style.heat_maps([(title, values)], label, boundary=boundary)


def covariances(fields: Mapping[str, xr.DataArray]) -> Figure:
    """Plot each field's empirical covariance (equation 10), up to a distance of 50."""
    figure, ax = style.panel(None)
    for i, (name, field) in enumerate(fields.items()):
        table = covariogram(field.values, field["age"].values, field["year"].values)
        table["distance"] = np.hypot(table["ages"], table["years"])
        table["total"] = table["covariance"] * table["pairs"]
        sums = table[table["distance"] <= 50].groupby("distance").sum()
        ax.plot(sums["total"] / sums["pairs"], ".", ms=3, color=style.colour(i), label=name)
    style.finish(ax, "Distance in years", "Covariance")
    return figure


def figures(estimate: bm.Estimate, future: bm.Forecast) -> Iterator[tuple[int, Figure]]:
    """Yield the paper's figures, each with its number."""
    params = estimate.params
    paths = future.paths["difference"].isel(chain=0)
    one = paths.isel(draw=0)
    scale = params["age_scale"]
    size = params["residual_size"]
    trend = future.model.trend(future.paths.isel(draw=[0]), paths["year"].values)[0, 0]
    past = (params["normalised"] - params["trend"]) / size
    simulated = (one / scale - trend) / size
    field = (simulated + params["box_cox_shift"]) ** params["box_cox"] - 1
    field = (field / params["box_cox"] - params["box_cox_mean"]) / params["box_cox_sd"]
    units = "Each age's standard deviations"
    yield 1, surface(params["normalised"] * scale, "Observed differences", "Difference in q")
    yield 2, surface(params["normalised"], "Normalised differences", units)
    yield 3, surface(params["trend"], "The trend", units)
    yield 4, surface(trend, "The trend, continued", units)
    yield 5, surface(past, "Normalised residuals", units)

    figure, (left, right) = style.panels(2)
    cells = params["field"].values[np.isfinite(params["field"])]
    line = np.linspace(-4, 4, 200)
    left.hist(cells, 40, density=True, color=style.colour(0))
    left.plot(line, stats.norm.pdf(line), color=style.colour(1))
    style.finish(left, "Transformed residual", "Density")
    right.plot(*stats.probplot(cells, fit=False), ".", color=style.colour(0), ms=3)
    right.axline((0, 0), slope=1, color=style.colour(1))
    style.finish(right, "Normal quantile", "Transformed residual")
    yield 6, figure

    figure = covariances({"Empirical": params["field"]})
    distance = np.linspace(0.01, 50, 500)
    sill, decay, power = (float(params[name]) for name in ("sill", "decay", "power"))
    figure.axes[0].plot(distance, sill * np.exp(-decay * distance**power), color=style.colour(1))
    yield 7, figure

    yield 8, surface(field, "One conditional simulation", "Transformed residual")
    for number, title, values in (
        (9, "One simulation", one),
        (10, "The largest of the simulations", paths.max("draw")),
        (11, "The smallest of the simulations", paths.min("draw")),
    ):
        root = np.sign(values) * np.abs(values) ** 0.25
        yield number, surface(root, title, "Signed fourth root of the difference in q")
    age = max(30, int(estimate.data.ages[0]))
    yield 12, bm.plot.cohort(future, age, LAST + 1, (0.001, 0.5, 0.999))
    later = simulated.sel(year=future.years)
    yield (
        13,
        covariances(
            {"Observed, before the transform": past, "Simulated, after its inverse": later}
        ),
    )


def scores(future: bm.Forecast, later: bm.MortalityData) -> dict[str, float]:
    """Return the CRPS of log rates with half a death added, and the coverage of 95% intervals."""
    exposure = later.exposure
    if "country" in future.data.population_dims:
        exposure = exposure.expand_dims("country")
    deaths = future.deaths(exposure, seed=1).values.reshape(-1, *later.deaths.shape)
    draws = np.log(deaths + 0.5)
    observed = np.log(later.deaths.values + 0.5)
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    others = np.random.default_rng(0).permutation(draws)
    crps = np.abs(draws - observed).mean() - np.abs(draws - others).mean() / 2
    return {"CRPS": crps, "95% cover": ((low <= observed) & (observed <= high)).mean()}


def with_the_rest(data: bm.MortalityData, target: str) -> bm.MortalityData:
    """Return the target and the sum of the other countries, which together are Li-Lee's group."""
    rest = (
        counts.drop_sel(country=target).sum("country") for counts in (data.deaths, data.exposure)
    )
    return bm.concat({target: data.sel(country=target), "rest": bm.MortalityData(*rest)})


def save(figure: Figure, stem: Path, name: str) -> None:
    figure.savefig(f"{stem}-{name}.png", dpi=120)
    plt.close(figure)


def fitted(model: bm.GeometricDifferences | bm.AgePeriodCohort, data: bm.MortalityData) -> bm.Fit:
    fit = model.fit(data, seed=1, progress=False)
    print(model.name, getattr(model, "scale", ""), fit.diagnostics, flush=True)
    return fit


def classical(estimate: bm.Estimate, later: bm.MortalityData, stem: Path) -> dict[str, float]:
    future = estimate.forecast(2060 - LAST, seed=1)
    for number, figure in figures(estimate, future):
        save(figure, stem, f"figure-{number:02}")
    return scores(future, later) | {"R-squared": float(estimate.r_squared)}


def bayesian(fit: bm.Fit, later: bm.MortalityData, stem: Path) -> dict[str, float]:
    future = fit.forecast(2060 - LAST, seed=1)
    save(bm.plot.differences(future), stem, "differences")
    save(bm.plot.cohort(future, max(30, int(fit.data.ages[0])), LAST + 1), stem, "cohort")
    save(bm.plot.transform(fit), stem, "transform")
    save(bm.plot.covariance(fit), stem, "covariance")
    rates = future.rates
    # Split R-hat, on the log scale, of every future rate.
    halves = np.log(rates.values).reshape(2 * rates.sizes["chain"], -1, rates[0, 0].size)
    return scores(future, later) | {
        "R-hat of rates": np.sqrt(1 + halves.mean(1).var(0, ddof=1) / halves.var(1).mean(0)).max(),
        "lowest rate": float(rates.min()),
        "highest rate": float(rates.max()),
    }


def read(folder: Path, ages: slice) -> bm.MortalityData:
    paths = {code: next(folder.glob(f"{code}.csv*"), None) for code in COUNTRIES.split()}
    grid = {"age": ages, "year": slice(1960, 2019)}
    return bm.concat({k: bm.read_table(path).sel(**grid) for k, path in paths.items() if path})


def main(folder: Path, out: Path, populations: Sequence[tuple[str, str]], ages: slice) -> None:
    out.mkdir(parents=True, exist_ok=True)
    data = read(folder, ages)
    rows = {}
    for target, sex in populations:
        print(target, sex)
        past = data.sel(sex=sex, year=slice(None, LAST))
        stem = out / f"{target}-{sex}"
        later = data.sel(country=target, sex=sex, year=slice(LAST + 1, None))
        model = bm.GeometricDifferences(target=target)
        estimate = model.mle(past)
        li_lee = fitted(bm.LiLee(), with_the_rest(past, target))
        rows[target, sex, "classical"] = classical(estimate, later, stem)
        rows[target, sex, "geometric"] = bayesian(fitted(model, past), later, stem)
        rows[target, sex, "Li-Lee"] = scores(li_lee.forecast(10, seed=1), later)
        if (target, sex) in TABLE_2:
            fit = fitted(bm.GeometricDifferences(target=target, scale="probability"), past)
            rows[target, sex, "geometric, in q"] = scores(fit.forecast(10, seed=1), later)
            table = table_2(TABLE_2[target, sex], estimate.params, fit)
            table.to_csv(f"{stem}-table-2.csv")
            print(table.to_string(float_format="{:.6g}".format, na_rep=""))
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.to_csv(out / "scores.csv")
    print(table.to_string(float_format="{:.4g}".format, na_rep=""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("results/christiansen-2015"))
    parser.add_argument("--all", action="store_true", help="all 34 populations, for figure 14")
    options = parser.parse_args()
    every = list(product(COUNTRIES.split(), ("female", "male")))
    main(options.folder, options.out, every if options.all else list(TABLE_2), slice(5, 85))
