"""Turn downloads from the Human Mortality Database into the tables that the benchmarks read.

Usage: python benchmarks/prepare.py DOWNLOADS

DOWNLOADS holds a folder or a zip file for each country, named by HMD's code, such as NLD or
FRATNP.zip. The tables go to tidy/ in the folder BAYESMORT_DATA. The papers' scripts read them too.
"""

import sys
from pathlib import Path

from harness import TIDY

import bayesmort as bm

_OUR_CODES = {"FRATNP": "FRA", "GBR_NP": "GBR", "DEUTW": "DEUW", "GBRTENW": "ENW"}
# The data that StMoMo ships, and those of the Belgian study.
_EXCERPTS = {
    "ENW": ("ENW_male", {"sex": ["male"], "age": slice(0, 100), "year": slice(1961, 2011)}),
    "BEL": ("BEL_2018", {"year": slice(None, 2015)}),
}


def write(name: str, data: bm.MortalityData, folder: Path) -> None:
    rows = data.deaths.to_dataset().assign(exposure=data.exposure).to_dataframe().reset_index()
    rows[["year", "age", "sex", "deaths", "exposure"]].to_csv(
        folder / f"{name}.csv.gz", index=False
    )
    print(f"{name}: {data.years[0]} to {data.years[-1]}")


def main(downloads: Path, folder: Path) -> None:
    countries = sorted(
        path for path in downloads.iterdir() if path.is_dir() or path.suffix == ".zip"
    )
    if not countries:
        sys.exit(f"{downloads} has no folder or zip file of a country.")
    folder.mkdir(parents=True, exist_ok=True)
    for path in countries:
        code = _OUR_CODES.get(path.stem, path.stem)
        data = bm.read_hmd(path)
        if code != "ENW":  # The United Kingdom has them already.
            write(code, data, folder)
        if code in _EXCERPTS:
            write(_EXCERPTS[code][0], data.sel(**_EXCERPTS[code][1]), folder)


if __name__ == "__main__":
    if len(sys.argv) != 2 or TIDY.exists():
        sys.exit(f"{__doc__}\nSet BAYESMORT_DATA to a new folder: it is now {TIDY.parent}.")
    main(Path(sys.argv[1]), TIDY)
