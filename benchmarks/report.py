"""The time and size of a Lee-Carter report: 101 ages, 51 years and 4 chains of 1000 draws.

Usage: python benchmarks/report.py
"""

import sys
import tempfile
import time
from pathlib import Path

from harness import baseline, country, process

import bayesmort as bm


def save_fit(path: Path) -> None:
    data = country("ENW_male", sex="male", age=slice(0, 100), year=slice(1961, 2011))
    bm.LeeCarter().fit(data, seed=1, progress=False).save(path)


def write_report(path: Path) -> None:
    """Print the seconds that `bm.report` takes, with its own imports."""
    fit = bm.load(path)
    start = time.perf_counter()
    bm.report(fit, path.with_suffix(".html"))
    print(time.perf_counter() - start)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.nc"
        save_fit(path)
        unit = baseline().seconds
        run = process(__file__, path)
        size = path.with_suffix(".html").stat().st_size
    print(f"baseline run: {unit:.1f} s")
    for name, seconds in (("bm.report", float(run.last_line)), ("whole process", run.seconds)):
        print(f"{name}: {seconds:.1f} s, {seconds / unit:.2f} baseline runs (budget 1)")
    print(f"{size / 1e6:.2f} MB (budget 5), {run.gigabytes:.2f} GB at the peak")


if __name__ == "__main__":
    if sys.argv[1:]:
        write_report(Path(sys.argv[1]))
    else:
        main()
