"""How `Relational`'s time grows with the regions, and `read_records`' with the lives.

Usage: python benchmarks/regions.py regions | lives

regions: a whole process that fits Swedish men of 1976-2005 at ages 0-95, whole and split at random.
lives: a process that reads freptfpermdis.rda's million rows, and one and ten copies as Parquet.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from harness import DATA, baseline, country, process

import bayesmort as bm
from bayesmort.data import limits
from bayesmort.io.frames import rbinary, rframes
from bayesmort.io.text import read_bytes

BOOK = DATA.resolve() / "small/freptfpermdis.rda"
DRAWS = 250


def fit(count: str) -> None:
    nation = country("SWE", sex="male", age=slice(0, 95), year=slice(1976, 2005))
    model = bm.DynamicTrend()
    data = nation
    rng = np.random.default_rng(0)
    if regions := int(count):
        sizes, levels = (
            xr.DataArray(values, {"country": np.arange(regions)})
            for values in (rng.dirichlet([2] * regions), rng.lognormal(0, 0.1, regions))
        )
        expected = sizes * levels * nation.deaths
        data = bm.MortalityData(expected.copy(data=rng.poisson(expected)), sizes * nation.exposure)
        model = bm.Relational()
    print(model.fit(data, seed=1, draws=DRAWS, progress=False).diagnostics)


def read(path: str) -> None:
    with warnings.catch_warnings(action="ignore", category=bm.DataWarning):
        data = bm.read_records(path, window=(None, 2009), drop=True)
    print(f"{float(data.deaths.sum()):.0f} deaths")


def regions() -> None:
    before = None
    for count in (0, 100, 1000):
        run = process(__file__, "fit", count)
        times = f", {run.seconds / before:.1f} times the row above" if before else ""
        print(
            f"{count} regions: {run.seconds:.1f} s, {run.gigabytes:.2f} GB{times}. {run.last_line}"
        )
        before = run.seconds


def copies(folder: str) -> None:
    """Write the book as Parquet, once and ten times over. Each copy has its own policy ids."""
    (book,) = rbinary.objects(read_bytes(BOOK), BOOK.name, limits.LARGEST_BOOK).values()
    rows = rframes.as_frame(book)
    ids = pd.factorize(rows["PolicyID"])[0]
    for count in (1, 10):
        each = [rows.assign(PolicyID=ids + i * len(ids)) for i in range(count)]
        pd.concat(each, ignore_index=True).to_parquet(Path(folder, f"{count}.parquet"))
    print("written")


def lives() -> None:
    unit = baseline().seconds
    with tempfile.TemporaryDirectory() as folder:
        process(__file__, "copies", folder)  # A child's peak memory would count this process's.
        for path in (BOOK, *sorted(Path(folder).iterdir())):
            run = process(__file__, "read", path)
            cost = f"{run.seconds:.1f} s, {run.seconds / unit:.2f} baseline runs"
            print(f"{path.name}: {cost}, {run.gigabytes:.2f} GB; {run.last_line}")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (fit, read, copies, regions, lives)}
    jobs[sys.argv[1]](*sys.argv[2:])
