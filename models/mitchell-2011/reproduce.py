"""The tables and figures of Mitchell et al. (2011), beside bayesmort's.

FOLDER holds a table for each country, such as FRA.csv or FRA.csv.gz, with the columns year, age,
sex, deaths and exposure. Countries that are not there are left out. Table 2 and the figures need
the USA.
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import bayesmort as bm

# The first and last year, and the number of age groups.
SPANS = {
    "AUS": (1921, 2007, 22),
    "CAN": (1921, 2007, 22),
    "DNK": (1900, 2009, 21),
    "FIN": (1900, 2009, 22),
    "FRA": (1900, 2009, 22),
    "ITA": (1900, 2008, 22),
    "NOR": (1900, 2009, 22),
    "SWE": (1900, 2010, 21),
    "CHE": (1900, 2009, 21),
    "GBR": (1922, 2009, 22),
    "USA": (1900, 2004, 11),
}
FACTORS = {"1 factor": 1, "2 factors": 2}
LEVELS = {
    "LC": bm.LeeCarter(),
    "RH": bm.RenshawHaberman(cohort_loading=True),
    "H1": bm.RenshawHaberman(),
    "M3": bm.APC(),
}
# The paper's RSSE: of one and two factors, then of LEVELS in levels, and in changes.
RSSE = {
    "AUS": ([2.20, 1.88], [5.98, 3.25, 3.96, 7.39], [2.56, 2.28, 2.29, 2.25]),
    "CAN": ([2.25, 1.63], [6.06, 2.49, 3.00, 8.38], [3.25, 1.82, 1.79, 1.91]),
    "DNK": ([4.02, 3.41], [6.54, 3.77, 4.68, 9.85], [4.29, 3.94, 3.91, 4.16]),
    "FIN": ([5.23, 4.39], [10.39, 6.23, 6.98, 13.19], [6.46, 5.72, 5.97, 6.05]),
    "FRA": ([3.79, 3.05], [8.92, 6.35, 7.11, 12.24], [5.67, 4.67, 5.33, 5.73]),
    "ITA": ([4.29, 3.38], [9.04, 5.69, 6.93, 13.58], [4.85, 4.00, 4.37, 4.51]),
    "NOR": ([4.50, 3.76], [9.26, 3.85, 5.66, 11.41], [4.85, 3.80, 4.25, 4.55]),
    "SWE": ([3.41, 2.88], [8.66, 3.73, 4.69, 10.23], [3.78, 3.30, 3.39, 3.60]),
    "CHE": ([3.47, 3.03], [5.94, 3.54, 4.10, 7.90], [4.02, 3.75, 3.71, 3.91]),
    "GBR": ([2.77, 1.49], [7.65, 2.95, 3.55, 9.08], [4.81, 1.96, 1.98, 1.97]),
    "USA": ([1.10, 0.82], [3.99, 2.04, 2.54, 6.39], [1.66, 1.40, 1.46, 1.62]),
}
US_AGES = [0, 1, *range(5, 90, 10)]
# The paper's unexplained variance at US_AGES, in percent.
TABLE_2 = {
    "1 factor": [0.23, 0.13, 0.08, 0.09, 0.14, 0.12, 0.27, 0.63, 0.94, 1.6, 5.4],
    "LC": [2.5, 0.28, 0.13, 4.1, 4.0, 1.0, 3.9, 7.5, 6.2, 8.6, 12],
    "RH": [0.93, 0.15, 0.22, 1.5, 1.0, 1.3, 0.89, 1.8, 1.6, 1.8, 8.3],
    "H1": [1.7, 0.29, 0.29, 1.8, 1.9, 1.1, 4.1, 3.0, 1.3, 2.5, 6.9],
    "M3": [0.96, 7.7, 1.1, 8.1, 4.6, 2.7, 9.4, 14, 9.9, 24, 54],
}
TABLE_5 = {"loglik normal": -84.62, "loglik nig": -22.42, "bic normal": 178.52, "bic nig": 63.41}
# An age group, and the paper's intervals of its log rate in the last year.
TABLE_6 = {
    "AUS": (25, {"LC": (-8.94, -5.78), "1 factor": (-7.99, -6.90), "2 factors": (-8.04, -6.84)}),
    "CAN": (100, {"LC": (-1.74, -0.14), "1 factor": (-1.59, -0.29), "2 factors": (-2.04, 0.15)}),
    "DNK": (55, {"LC": (-5.34, -3.98), "1 factor": (-4.98, -4.40), "2 factors": (-5.04, -4.35)}),
    "ITA": (85, {"LC": (-2.87, -1.25), "1 factor": (-2.60, -1.48), "2 factors": (-2.76, -1.32)}),
    "SWE": (65, {"LC": (-5.19, -3.29), "1 factor": (-4.44, -4.00), "2 factors": (-4.53, -3.91)}),
}
HELD_OUT = 20
PATHS = 10_000
SAMPLE = ("chain", "draw")


def read(path: Path, first: int, last: int, groups: int) -> bm.MortalityData:
    """Read both sexes in the paper's age groups, without the oldest if it ever has no deaths."""
    both = bm.read_table(path).sum_sexes().sel(year=slice(first, last))
    if groups == len(US_AGES):
        return both.with_open_age(US_AGES[-1]).regroup_ages(US_AGES)
    end = 5 * (groups - 1)
    data = both.sel(age=slice(0, end - 1)).regroup_ages([0, 1, *range(5, end, 5)])
    return data if (data.deaths > 0).all() else data.sel(age=data.ages[:-1])


def posterior(data: bm.MortalityData, draws: int, factors: int = 1) -> bm.Fit:
    """Fit the paper's version of the model, which observes the changes."""
    return bm.MortalityChange(factors=factors, observe="changes").fit(data, seed=1, draws=draws)


def log_errors(data: bm.MortalityData, rates: xr.DataArray) -> xr.DataArray:
    return xr.ufuncs.log(data.rates / rates)


def level_errors(model: bm.AgePeriodCohort, data: bm.MortalityData) -> xr.DataArray:
    """Return a level model's errors in log rates, from a fit that weights all cells equally.

    If every cell has the same deaths, Poisson's deviance is nearly the sum of squared log errors.
    """
    if model == bm.LeeCarter():
        return log_errors(data, model.mle(data, method="svd").rates)
    deaths = xr.full_like(data.deaths, 1000, float)
    # These counts are only weights, so they need not look like a population's.
    with warnings.catch_warnings(action="ignore", category=bm.DataWarning):
        even = bm.MortalityData(deaths, deaths / data.rates, data.age_widths)
        return log_errors(even, model.mle(even).rates)


def rsse(errors: xr.DataArray) -> float:
    return float(np.sqrt((errors**2).sum()))


def in_sample(tables: dict, code: str, data: bm.MortalityData, fit: bm.Fit) -> None:
    """Add rows to Tables 1 to 4. The change model has the same errors in levels and in changes."""
    of_change_model = {
        name: log_errors(data, bm.MortalityChange(factors=count).mle(data).rates)[:, 1:]
        for name, count in FACTORS.items()
    }
    levels = {name: level_errors(model, data) for name, model in LEVELS.items()}
    changes = {name: errors.diff("year") for name, errors in levels.items()}
    bayesian = {"1 factor": log_errors(data, fit.rates.mean(SAMPLE))[:, 1:]}
    paper, of_levels, of_changes = RSSE[code]
    for title, theirs, ours in ("1", of_levels, levels), ("3-and-4", of_changes, changes):
        rows = tables[f"table-{title}"]
        rows[code, "paper"] = dict(zip(of_change_model | ours, paper + theirs, strict=True))
        for source, by_model in ("classical", of_change_model | ours), ("posterior", bayesian):
            rows[code, source] = {name: rsse(errors) for name, errors in by_model.items()}
    if code != "USA":
        return
    variance = xr.ufuncs.log(data.rates).var("year")
    for name, published in TABLE_2.items():
        tables["table-2"][name, "paper"] = dict(zip(US_AGES, published, strict=True))
        for source, by_model in ("classical", of_change_model | levels), ("posterior", bayesian):
            if name in by_model:
                percent = 100 * by_model[name].var("year") / variance
                tables["table-2"][name, source] = percent.to_series().to_dict()


def index_fit(data: bm.MortalityData) -> dict[str, float]:
    """Return a row of Table 5, with the NIG's parameters and its tail and skew."""
    estimate = bm.MortalityChange().mle(data)
    row = {
        f"{score.name} {name}": value
        for score in (estimate.index_loglik, estimate.index_bic)
        for name, value in score.sel(index="k").to_series().items()
    }
    nig = {name: float(estimate.params[f"k_{name}"]) for name in ("mu", "delta", "theta", "lam")}
    mu, _, theta, lam = nig.values()
    return row | nig | {"tail": theta / lam, "skew": mu / np.sqrt(mu**2 + lam / theta**2)}


def distributions(tables: dict, code: str, data: bm.MortalityData, fit: bm.Fit) -> None:
    rows = tables["table-5"]
    if code == "USA":
        rows[code, "paper"] = TABLE_5
    rows[code, "classical"] = index_fit(data)
    rows[code, "posterior"] = {n: float(fit.posterior[f"K_{n}"].median()) for n in ("tail", "skew")}
    rows[code, "classical from 1970"] = index_fit(data.sel(year=slice(1970, None)))


def classical_paths(past: bm.MortalityData, horizon: int) -> dict[str, xr.DataArray]:
    """Return each model's future log rates. "LC" starts from the data, and sums yearly errors."""

    def paths(estimate: bm.Estimate, jump_off: str = "fitted") -> xr.DataArray:
        return xr.ufuncs.log(estimate.forecast(horizon, 1, draws=PATHS, jump_off=jump_off).rates)

    of_changes = {
        name: paths(bm.MortalityChange(factors=n).mle(past)) for name, n in FACTORS.items()
    }
    estimate = bm.LeeCarter().mle(past, method="svd")
    fitted = paths(estimate)
    observed = paths(estimate, "observed")
    errors = fitted.copy(data=np.random.default_rng(2).standard_normal(fitted.shape))
    errors *= log_errors(past, estimate.rates).std("year")
    return of_changes | {
        "LC": observed + errors.cumsum("year"),
        "LC index, from observed": observed,
        "LC index": fitted,
    }


def interval(paths: xr.DataArray) -> xr.DataArray:
    return paths.quantile([0.025, 0.975], SAMPLE)


def out_of_sample(
    tables: dict, code: str, data: bm.MortalityData, draws: int, counts: bool
) -> None:
    """Add rows to Table 6, and the percentage of held-out rates outside their 95% interval."""
    past = data.sel(year=data.years[:-HELD_OUT])
    later = data.sel(year=data.years[-HELD_OUT:])
    factors = FACTORS if code in TABLE_6 else {"1 factor": 1}
    rates = {n: posterior(past, draws, f).forecast(HELD_OUT, 1).rates for n, f in factors.items()}
    models: dict = {"LC index": bm.LeeCarter()}
    if counts:
        models["counts"] = bm.MortalityChange()
    for name, model in models.items():
        future = model.fit(past, seed=1, draws=draws).forecast(HELD_OUT, seed=1)
        # The paper's model forecasts the observed rates themselves; these need their noise.
        rates[name] = future.deaths(later.exposure, seed=1) / later.exposure
    bounds = {
        "classical": {n: interval(paths) for n, paths in classical_paths(past, HELD_OUT).items()},
        "posterior": {n: xr.ufuncs.log(interval(paths)) for n, paths in rates.items()},
    }
    happened = xr.ufuncs.log(later.rates)
    for source, by_model in bounds.items():
        tables["escapes"][code, source] = {
            name: 100 * float(((happened < low) | (happened > high)).mean())
            for name, (low, high) in by_model.items()
        }
    if code not in TABLE_6:
        return
    age, published = TABLE_6[code]
    cell = {"age": age, "year": later.years[-1]}
    ends = {
        source: {
            name: by_model[name].sel(cell).values
            for name in [*published, "LC index"]
            if name in by_model
        }
        for source, by_model in bounds.items()
    }
    for source, by_model in ({"paper": published} | ends).items():
        tables["table-6"][code, source] = {"age": age, "observed": float(happened.sel(cell))} | {
            f"{name} {side}": value
            for name, pair in by_model.items()
            for side, value in zip(("low", "high"), pair, strict=True)
        }


def age_panels(data: bm.MortalityData, ages: list[int]) -> tuple[Figure, dict]:
    """Return a figure with a panel for each age group, which shows its observed log rates."""
    rows = len(ages) // 2
    figure, axes = plt.subplots(rows, 2, figsize=(10, 3.5 * rows), layout="constrained")
    for ax, age in zip(axes.flat, ages, strict=True):
        ax.plot(data.years, np.log(data.rates.sel(age=age)), "k.", ms=4, label="Observed")
        ax.set(title=f"USA, the group from age {age}", xlabel="Year", ylabel="Log death rate")
    return figure, dict(zip(ages, axes.flat, strict=True))


def predictions(data: bm.MortalityData) -> Figure:
    figure, axes = age_panels(data, [15, 85])
    estimates = {
        "Changes, one year ahead": bm.MortalityChange().mle(data),
        "Lee-Carter": bm.LeeCarter().mle(data, method="svd"),
    }
    for age, ax in axes.items():
        for name, estimate in estimates.items():
            ax.plot(data.years, np.log(estimate.rates.sel(age=age)), label=name)
    return figure


def loadings(data: bm.MortalityData) -> Figure:
    params = bm.MortalityChange(factors=2).mle(data).params
    figure, ax = plt.subplots(layout="constrained")
    for name in ("beta", "beta2"):
        ax.plot(data.ages, params[name], "o-", label=name)
    ax.axhline(0, color="0.7", lw=0.8)
    ax.set(title="USA", xlabel="First age of the group", ylabel="Loading")
    return figure


def index(fit: bm.Fit) -> Figure:
    estimate = bm.MortalityChange().mle(fit.data)
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    ax.plot(estimate.data.years, estimate.params["k"], "k.-", lw=0.8, label="Classical")
    k = fit.posterior["K"].diff("year")
    ax.fill_between(k["year"], *interval(k), alpha=0.4, label="Posterior, 95%")
    ax.set(title="USA", xlabel="Year", ylabel="k")
    return figure


def stopped_motions(mu: float, delta: float, theta: float, lam: float) -> Figure:
    """Plot four Brownian motions whose end points are draws of a NIG. The figure uses no data."""
    rng = np.random.default_rng(1)
    figure, ax = plt.subplots(layout="constrained")
    for number, end in enumerate(rng.wald(theta, lam, 4), 1):
        time, step = np.linspace(0, end, 300, retstep=True)
        path = delta + np.append(0, rng.normal(mu * step, np.sqrt(step), len(time) - 1).cumsum())
        ax.plot(time, path, "o-", lw=0.8, markevery=[-1], label=f"Draw {number}")
    ax.set(xlabel="Time, up to an inverse Gaussian end", ylabel="Position")
    return figure


def forecasts(data: bm.MortalityData, origin: int, draws: int) -> Figure:
    past = data.sel(year=slice(None, origin))
    horizon = int(data.years[-1] - origin)
    paths = classical_paths(past, horizon)
    bayesian = xr.ufuncs.log(posterior(past, draws).forecast(horizon, 1).rates)
    figure, axes = age_panels(data, [1, 25, 55, 75])
    for age, ax in axes.items():
        changes = paths["1 factor"].sel(age=age)
        rival = paths["LC"].sel(age=age)
        years = bayesian.year
        ax.fill_between(years, *interval(bayesian.sel(age=age)), alpha=0.2, label="Posterior, 95%")
        ax.plot(years, changes.mean(SAMPLE), "C2", label="Classical mean")
        ax.plot(years, interval(changes).T, "C0", label=["Classical, 95%", None])
        ax.plot(years, interval(rival).T, "C3--", label=["Lee-Carter, errors added up", None])
    return figure


def draw_figures(data: bm.MortalityData, fit: bm.Fit, draws: int, out: Path) -> None:
    figures = [predictions(data), loadings(data), index(fit), stopped_motions(0.5, -0.5, 1, 2)]
    figures += [forecasts(data, origin, draws) for origin in (1980, 1960)]
    for number, figure in enumerate(figures, 1):
        figure.axes[0].legend(frameon=False)
        figure.savefig(out / f"figure-{number}.png", dpi=130)
        plt.close(figure)


def main(folder: Path, out: Path, draws: int, countries: list[str], counts: bool = False) -> None:
    paths = {code: path for code in countries for path in folder.glob(f"{code}.csv*")}
    if not paths:
        raise SystemExit(f"{folder} has no table for any of {', '.join(countries)}.")
    out.mkdir(parents=True, exist_ok=True)
    tables: dict[str, dict] = defaultdict(dict)
    for code, path in paths.items():
        data = read(path, *SPANS[code])
        print(f"{code}: {data.years[0]}-{data.years[-1]}, {len(data.ages)} age groups", flush=True)
        fit = posterior(data, draws)
        in_sample(tables, code, data, fit)
        distributions(tables, code, data, fit)
        out_of_sample(tables, code, data, draws, counts)
        if code == "USA":
            draw_figures(data, fit, draws, out)
    for title, rows in sorted(tables.items()):
        table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows))
        table.to_csv(out / f"{title}.csv")
        print(f"\n{title}\n{table.round(2).to_string(na_rep='')}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("results/mitchell-2011"))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--countries", nargs="+", choices=SPANS, default=list(SPANS))
    parser.add_argument(
        "--counts", action="store_true", help="also test the intervals of the model of counts"
    )
    # The script measures the error of starting Lee-Carter from fitted rates on purpose.
    warnings.simplefilter("ignore", bm.JumpOffWarning)
    main(**vars(parser.parse_args()))
