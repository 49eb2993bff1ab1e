"""The two cases of Fang, Härdle and Park (2016): a short record beside Japan, and all countries.

FOLDER holds a table for each country, such as JPN.csv or JPN.csv.gz, with the columns year, age,
sex, deaths and exposure. Taiwan, cut to the years that the paper had for China, stands in for it.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import bayesmort as bm

CHINA = [year for year in range(1994, 2011) if year not in (1996, 1997, 2001, 2006)]
THETA = ["scale", "delay", "stretch"]


def case(name: str, model: bm.ShapeInvariant, data: bm.MortalityData, out: Path) -> None:
    fit, estimate = model.fit(data, seed=1, progress=False), model.mle(data)
    draws = fit.posterior[[*THETA, "weight"]]
    columns = {
        "paper's procedure": estimate.params[THETA].to_dataframe()[THETA],
        "median": draws.median(("chain", "draw")).to_dataframe()[[*THETA, "weight"]],
        "sd": draws.std(("chain", "draw")).to_dataframe()[THETA],
    }
    table = pd.concat(columns, axis="columns")
    table.to_csv(out / f"{name}.csv")
    print(f"\n{name}: {fit.diagnostics}\n{table.round(2).to_string()}")
    print("Outliers:", ", ".join(model.outliers(fit).index) or "none")
    future = fit.forecast(30, seed=1)
    figures = {"alignment": bm.plot.alignment(fit), "theta": bm.plot.theta(fit)}
    for code in {"TWN", "KOR", "CHL"}.intersection(table.index):
        figures[code] = bm.plot.curve(future, code)
    for title, figure in figures.items():
        figure.savefig(out / f"{name}-{title}.png", dpi=120)
        plt.close(figure)


def main(folder: Path, out: Path, sex: str, cases: list[str]) -> None:
    out.mkdir(parents=True, exist_ok=True)
    # Names with an underscore are other releases or parts of a country.
    paths = {
        path.name.split(".")[0]: path for path in folder.glob("*.csv*") if "_" not in path.name
    }

    def read(code: str, years: object) -> bm.MortalityData:
        return bm.read_table(paths[code]).sel(sex=sex, age=slice(0, 89), year=years)

    stand_in = {"TWN": read("TWN", CHINA)}
    if "two" in cases:
        data = bm.concat({"JPN": read("JPN", slice(1947, 2012))} | stand_in)
        case("two", bm.ShapeInvariant(reference="JPN"), data, out)
    if "all" in cases:
        data = bm.concat({code: read(code, slice(1960, 2019)) for code in sorted(paths)} | stand_in)
        case("all", bm.ShapeInvariant(), data, out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("results/fang-2016"))
    parser.add_argument("--sex", default="female", choices=["female", "male"])
    parser.add_argument("--cases", nargs="+", choices=["two", "all"], default=["two", "all"])
    main(**vars(parser.parse_args()))
