"""The tables of Mitchell et al. (2011), beside bayesmort's, and a test of the 95% intervals.

FOLDER holds a table for each country, such as FRA.csv or FRA.csv.gz, with the columns year, age,
sex, deaths and exposure. Countries that are not there are left out.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bayesmort as bm

# Years and age groups, then RSSE: one and two factors, and the levels of LC, RH, H1 and M3.
PAPER = {
    "DNK": (1900, 2009, 21, [4.02, 3.41, 6.54, 3.77, 4.68, 9.85]),
    "FIN": (1900, 2009, 22, [5.23, 4.39, 10.39, 6.23, 6.98, 13.19]),
    "FRA": (1900, 2009, 22, [3.79, 3.05, 8.92, 6.35, 7.11, 12.24]),
    "ITA": (1900, 2008, 22, [4.29, 3.38, 9.04, 5.69, 6.93, 13.58]),
    "NOR": (1900, 2009, 22, [4.50, 3.76, 9.26, 3.85, 5.66, 11.41]),
    "SWE": (1900, 2010, 21, [3.41, 2.88, 8.66, 3.73, 4.69, 10.23]),
    "CHE": (1900, 2009, 21, [3.47, 3.03, 5.94, 3.54, 4.10, 7.90]),
    "GBR": (1922, 2009, 22, [2.77, 1.49, 7.65, 2.95, 3.55, 9.08]),
}
CHANGES = {"1 factor": bm.MortalityChange(), "2 factors": bm.MortalityChange(factors=2)}
LEVELS = {
    "LC": bm.LeeCarter(),
    "RH": bm.RenshawHaberman(cohort_loading=True),
    "H1": bm.RenshawHaberman(),
    "M3": bm.APC(),
}
FORECASTERS = {
    "changes": bm.MortalityChange(observe="changes"),
    "counts": bm.MortalityChange(),
    "LC": bm.LeeCarter(),
}
HELD_OUT = 20


def read(path: Path, first: int, last: int, groups: int) -> bm.MortalityData:
    """Both sexes in the paper's groups, less the oldest if that has a year with no deaths."""
    end = 5 * (groups - 1)
    both = bm.read_table(path).sel(age=slice(0, end - 1), year=slice(first, last)).sum_sexes()
    data = both.regroup_ages([0, 1, *range(5, end, 5)])
    return data if (data.deaths > 0).all() else data.sel(age=data.ages[:-1])


def errors(data: bm.MortalityData) -> tuple[dict[str, float], dict[str, float]]:
    """The RSSE of log rates, and of their changes."""
    of_levels = {name: float(model.mle(data).rsse) for name, model in CHANGES.items()}
    of_changes = dict(of_levels)
    for name, model in LEVELS.items():
        error = np.log(data.rates / model.mle(data).rates)
        of_levels[name] = float(np.sqrt((error**2).sum()))
        of_changes[name] = float(np.sqrt((error.diff("year") ** 2).sum()))
    return of_levels, of_changes


def index_bics(data: bm.MortalityData) -> dict[str, float]:
    spans = {"all years": data, "from 1970": data.sel(year=slice(1970, None))}
    return {
        f"{span}: {distribution}": bic
        for span, part in spans.items()
        for distribution, bic in bm.MortalityChange()
        .mle(part)
        .index_bic.sel(index="k")
        .to_series()
        .items()
    }


def escapes(data: bm.MortalityData, draws: int) -> dict[str, float]:
    """The percentage of held-out observed rates that lie outside their 95% interval."""
    past, later = data.sel(year=data.years[:-HELD_OUT]), data.sel(year=data.years[-HELD_OUT:])
    shares = {}
    for name, model in FORECASTERS.items():
        future = model.fit(past, seed=1, draws=draws).forecast(HELD_OUT, seed=1)
        # The paper's model forecasts the observed rates themselves; the others need their noise.
        rates: xr.DataArray = future.rates
        if name != "changes":
            rates = future.deaths(later.exposure, seed=1) / later.exposure
        low, high = rates.quantile([0.025, 0.975], ("chain", "draw"))
        shares[name] = 100 * float(((later.rates < low) | (later.rates > high)).mean())
    return shares


def main(folder: Path, out: Path, draws: int, countries: list[str]) -> None:
    tables: dict[str, dict] = {"rsse": {}, "rsse-of-changes": {}, "bic-of-k": {}, "escapes": {}}
    for code in countries:
        first, last, groups, published = PAPER[code]
        if (path := next(folder.glob(f"{code}.csv*"), None)) is None:
            continue
        data = read(path, first, last, groups)
        of_levels, tables["rsse-of-changes"][code] = errors(data)
        tables["rsse"][f"{code} paper"] = {
            "groups": groups,
            **dict(zip(of_levels, published, strict=True)),
        }
        tables["rsse"][f"{code} ours"] = {"groups": len(data.ages), **of_levels}
        tables["bic-of-k"][code] = index_bics(data)
        tables["escapes"][code] = escapes(data, draws)
    if not tables["rsse"]:
        raise SystemExit(f"{folder} has no table for any of {', '.join(countries)}.")
    tables["escapes"]["mean"] = pd.DataFrame(tables["escapes"]).mean(axis="columns").to_dict()
    out.mkdir(parents=True, exist_ok=True)
    for title, rows in tables.items():
        table = pd.DataFrame.from_dict(rows, orient="index")
        table.to_csv(out / f"{title}.csv")
        print(f"\n{title}\n{table.round(2).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("results/mitchell-2011"))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--countries", nargs="+", choices=PAPER, default=list(PAPER))
    main(**vars(parser.parse_args()))
