"""The table and figures of Huybrechts, Pijls and Du Bois (2018), beside bayesmort's.

FOLDER holds HMD's deaths and exposures for Belgium. The paper's figures are those of the release
of 25 January 2018; later releases revise them slightly.
"""

import argparse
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
QUANTILES = (0.005, 0.5, 0.995)


def read(folder: Path) -> bm.MortalityData:
    files = [next(folder.glob(f"{measure}_1x1*.txt"), None) for measure in ("Deaths", "Exposures")]
    if None in files:
        raise SystemExit(f"{folder} needs Deaths_1x1.txt and Exposures_1x1.txt from the HMD.")
    return bm.read_hmd(*files).sel(age=slice(0, 101), year=slice(1960, 2015))


def observed_rates(data: bm.MortalityData) -> Figure:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, sex in zip(axes, ("female", "male"), strict=True):
        rates = data.rates.sel(sex=sex, year=slice(None, None, 10))
        rates.where(rates > 0).plot.line(x="age", ax=ax, yscale="log", add_legend=ax is axes[1])
        ax.set(title=sex, xlabel="Age", ylabel="Central death rate")
    return figure


def main(folder: Path, out: Path, draws: int) -> None:
    data, rows, fits, expectancies = read(folder), [], {}, []
    out.mkdir(parents=True, exist_ok=True)
    observed_rates(data).savefig(out / "observed.png", dpi=130)
    for name, model in MODELS.items():
        estimate = model.mle(data)
        fits[name] = fit = model.fit(data, seed=1, draws=draws)
        future, elpd = fit.forecast(2055 - 2015, seed=1), bm.loo(fit).pointwise.sum(("age", "year"))
        print(f"{name}. {fit.diagnostics}")
        rows += [
            (name, sex, bic, float(estimate.bic.sel(sex=sex)), float(elpd.sel(sex=sex)))
            for sex, bic in PAPER_BIC[name].items()
        ]
        expectancy = future.life_expectancy(0).sel(year=2055).assign_coords(model=name)
        expectancies.append(bm.summarize(expectancy, intervals=[0.99]))
        figures = {
            "classical-parameters": bm.plot.parameters(estimate),
            "posterior-parameters": bm.plot.parameters(future, QUANTILES),
            "classical-residuals": bm.plot.residuals(estimate, "pearson"),
            "posterior-residuals": bm.plot.residuals(fit, "pearson"),
            "q": bm.plot.rates(future, [25, 45, 65, 85], measure="q", quantiles=QUANTILES),
        }
        for title, figure in figures.items():
            figure.savefig(out / f"{name.lower()}-{title}.png", dpi=130)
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
