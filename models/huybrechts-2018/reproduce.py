"""The table and figures of Huybrechts, Pijls and Du Bois (2018), beside bayesmort's.

FOLDER holds HMD's deaths and exposures for Belgium. The paper's figures are those of the release
of 25 January 2018; later releases revise them slightly.
"""

import argparse
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

import bayesmort as bm

PAPER_BIC = {
    "Lee-Carter": {"female": 50051.67, "male": 56934.99},
    "Li-Lee": {"female": 53114.74, "male": 55950.46},
}
MODELS = {"Lee-Carter": bm.LeeCarter(), "Li-Lee": bm.LiLee()}
# The paper's numbers for the parameters, the projected indices and rates, and the residuals.
FIGURES = {"Lee-Carter": (2, 3, 4, 8), "Li-Lee": (5, 6, 7, 9)}
SEXES = ("female", "male")
HORIZON = 2055 - 2015
QUANTILES = (0.005, 0.5, 0.995)


def read(folder: Path) -> bm.MortalityData:
    files = [next(folder.glob(f"{measure}_1x1*.txt"), None) for measure in ("Deaths", "Exposures")]
    if None in files:
        raise SystemExit(f"{folder} needs Deaths_1x1.txt and Exposures_1x1.txt from the HMD.")
    return bm.read_hmd(*files).sel(age=slice(0, 101), year=slice(1960, 2015))


def observed_rates(data: bm.MortalityData) -> Figure:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, sex in zip(axes, SEXES, strict=True):
        rates = data.rates.sel(sex=sex, year=slice(None, None, 10))
        rates.where(rates > 0).plot.line(x="age", ax=ax, yscale="log", add_legend=ax is axes[1])
        ax.set(title=sex, xlabel="Age", ylabel="Central death rate")
    return figure


def classical_futures(name: str, data: bm.MortalityData) -> dict[str, bm.Forecast]:
    """Forecast each sex separately, as the paper does. In Li-Lee the common trend is of both."""
    group = {"group": data} if MODELS[name].joint else {}
    estimates = {sex: MODELS[name].mle(data.sel(sex=sex), **group) for sex in SEXES}
    return {sex: estimate.forecast(HORIZON, seed=1) for sex, estimate in estimates.items()}


def projected_indices(futures: dict[str, bm.Forecast]) -> Figure:
    names = [name for name, path in futures["male"].paths.items() if "year" in path.dims]
    figure, axes = plt.subplots(len(names), 2, squeeze=False, layout="constrained")
    figure.set_size_inches(9, 3.2 * len(names))
    for row, name in zip(axes, sorted(names), strict=True):
        for ax, (sex, future) in zip(row, futures.items(), strict=True):
            bm.plot.fan(future.paths[name], QUANTILES, ax=ax)
            ax.set_title(sex, loc="left")
    return figure


def last_expectancy(future: bm.Forecast, **labels: str) -> pd.DataFrame:
    return bm.summarize(future.life_expectancy(0).sel(year=2055).assign_coords(labels), [0.99])


def main(folder: Path, out: Path, draws: int) -> None:
    data = read(folder)
    rows = []
    fits = {}
    expectancies = []
    out.mkdir(parents=True, exist_ok=True)
    observed_rates(data).savefig(out / "figure-1.png", dpi=130)
    for name, model in MODELS.items():
        estimate = model.mle(data)
        classical = classical_futures(name, data)
        fit = model.fit(data, seed=1, draws=draws)
        fits[name] = fit
        future = fit.forecast(HORIZON, seed=1)
        elpd = bm.loo(fit).pointwise.sum(("age", "year"))
        print(f"{name}. {fit.diagnostics}")
        rows += [
            (name, sex, bic, float(estimate.bic.sel(sex=sex)), float(elpd.sel(sex=sex)))
            for sex, bic in PAPER_BIC[name].items()
        ]
        expectancies += [last_expectancy(f, model=name, by="classical") for f in classical.values()]
        expectancies.append(last_expectancy(future, model=name, by="posterior"))
        parameters, indices, rates, residuals = FIGURES[name]
        fans = partial(bm.plot.rates, ages=[25, 45, 65, 85], measure="q", quantiles=QUANTILES)
        figures = {
            parameters: bm.plot.parameters(estimate),
            indices: projected_indices(classical),
            **{f"{rates}-{sex}": fans(one) for sex, one in classical.items()},
            residuals: bm.plot.residuals(estimate, "pearson"),
            f"{parameters}-{indices}-posterior": bm.plot.parameters(future, QUANTILES),
            f"{rates}-posterior": fans(future),
            f"{residuals}-posterior": bm.plot.residuals(fit, "pearson"),
        }
        for title, figure in figures.items():
            figure.savefig(out / f"figure-{title}.png", dpi=130)
            plt.close(figure)
    tables = {
        "bic": pd.DataFrame(rows, columns=["model", "sex", "paper's BIC", "our BIC", "LOO elpd"]),
        "life-expectancy-2055": pd.concat(expectancies),
        "comparison": bm.compare(fits).rename_axis("model").reset_index(),
    }
    for title, table in tables.items():
        table.to_csv(out / f"{title}.csv", index=False)
        print(f"\n{title}\n{table.round(2).to_string(index=False)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("results/huybrechts-2018"))
    parser.add_argument("--draws", type=int, default=1000)
    main(**vars(parser.parse_args()))
