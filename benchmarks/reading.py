"""How reading grows with the input, and how fast oversized input is refused.

Usage: python benchmarks/reading.py [tables] [refusals] [lives]

Each case runs in its own process under a cap on memory and time. Exits with 1 on a missed target.
"""

import gzip
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from harness import DATA, baseline, process

import bayesmort as bm
from bayesmort.data import limits
from bayesmort.io.frames import rbinary, rframes
from bayesmort.io.text import read_bytes

BOOK = DATA.resolve() / "small/freptfpermdis.rda"
MEMORY_CAP, TIME_CAP = 3 * 2**30, 300  # of address space, and in seconds, for any case
REFUSAL_SECONDS = 5
REFUSAL_MEGABYTES = 1000
WORST_GROWTH = 12
LIVES_TARGET = 0.3  # baseline runs for a million
HEADER = b"year,age,deaths,exposure\n"


def table(years: int) -> pd.DataFrame:
    labels = {"sex": ["female", "male"], "year": range(1200, 1200 + years), "age": range(111)}
    index = pd.MultiIndex.from_product(labels.values(), names=labels)
    exposure = np.random.default_rng(1).uniform(1e4, 1e5, len(index))
    return pd.DataFrame({"deaths": exposure / 100, "exposure": exposure}, index).round(2)


def ordinary_files(folder: Path, years: int) -> dict[str, list]:
    folder.mkdir()
    rows = table(years)
    rows.to_csv(folder / "long.csv")
    rows.to_parquet(folder / "long.parquet")
    rows.reset_index().to_excel(folder / "long.xlsx", index=False)
    for name, column in rows.items():
        column.unstack("year").to_csv(folder / f"{name}.csv")
        by_sex = column.unstack("sex").assign(total=lambda t: t.sum(axis=1).round(2))
        by_sex.to_csv(folder / f"{name}.txt", sep=" ")
    return {
        "Long CSV": ["read_table", folder / "long.csv"],
        "Wide CSV pair": ["read_table", folder / "deaths.csv", folder / "exposure.csv"],
        "HMD pair": ["read_hmd", folder / "deaths.txt", folder / "exposure.txt"],
        "Workbook": ["read_table", folder / "long.xlsx"],
        "Parquet": ["read_table", folder / "long.parquet"],
    }


def oversized_files(folder: Path) -> dict[str, list]:
    with (folder / "huge.csv").open("wb") as file:
        file.truncate(10 * 2**30)
    (folder / "bomb.gz").write_bytes(gzip.compress(b"0" * 2**20) * 10_240)
    with zipfile.ZipFile(folder / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/workbook.xml", b" " * (limits.LARGEST_FILE + 1))
    (folder / "rows.gz").write_bytes(gzip.compress(HEADER + b"2000,0,1,9\n" * 10**7, 1))
    pd.DataFrame({"age": np.zeros(10**8, "i1")}).to_parquet(folder / "rows.parquet")
    lives = b"birth,entry,exit,died\n" + b"1,2,3,0\n" * 21 * 10**6
    (folder / "lives.gz").write_bytes(gzip.compress(lives, 1))
    (folder / "year.csv").write_bytes(HEADER + b"2000,0,1,9\n2001,0,1,9\n20019,0,1,9\n")
    rows = np.arange(3000)
    spread = {"country": rows, "year": 1000 + rows % 1000, "age": rows % 150}
    pd.DataFrame(spread).assign(deaths=1, exposure=9).to_csv(folder / "grid.csv", index=False)
    shutil.copy(Path(__file__).parents[1] / "tests/saved/1-lee-carter.nc", folder / "fit.nc")
    with h5py.File(folder / "fit.nc", "a") as fit:
        fit["posterior"].create_dataset("x", (10**6, 10**6), "f8", chunks=True)
    return {
        "A 10 GiB file": ["read_table", folder / "huge.csv"],
        "10 GiB, gzipped to 10 MiB": ["read_table", folder / "bomb.gz"],
        "A workbook that unpacks past the limit": ["read_table", folder / "bomb.xlsx"],
        "10 million rows of text": ["read_table", folder / "rows.gz"],
        "100 million rows of Parquet": ["read_table", folder / "rows.parquet"],
        "21 million lives": ["read_records", folder / "lives.gz"],
        "The year 20019": ["read_table", folder / "year.csv"],
        "3,000 rows that span 450 million cells": ["read_table", folder / "grid.csv"],
        "A saved fit that declares 8 TB": ["load", folder / "fit.nc"],
    }


def measure(function: str, *paths: str) -> None:
    """Print the best processor time of three warm calls, and the peak allocation.

    This runs in the child process.
    """
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))

    def call() -> str:
        try:
            getattr(bm, function)(*paths)
        except bm.DataError as error:
            return str(error)
        return ""

    refusal = call()
    seconds = min(timeit.repeat(call, "gc.enable()", time.process_time, repeat=3, number=1))
    tracemalloc.start()
    call()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    print(json.dumps({"seconds": seconds, "megabytes": megabytes, "refusal": refusal}))


def in_child(case: list) -> dict:
    command = [sys.executable, __file__, "measure", *map(str, case)]
    return json.loads(subprocess.check_output(command, timeout=TIME_CAP))


def tables(folder: Path) -> bool:
    met = True
    small, tenfold = (ordinary_files(folder / str(years), years) for years in (50, 500))
    print("| Input | 11,100 cells | 111,000 cells | Time | Memory |\n|---|---|---|---|---|")
    for name in small:
        runs = in_child(small[name]), in_child(tenfold[name])
        growth = [runs[1][key] / runs[0][key] for key in ("seconds", "megabytes")]
        met &= max(growth) <= WORST_GROWTH and not any(run["refusal"] for run in runs)
        costs = " | ".join(f"{run['seconds']:.2f} s, {run['megabytes']:.0f} MB" for run in runs)
        print(f"| {name} | {costs} | {growth[0]:.1f} times | {growth[1]:.1f} times |", flush=True)
    return met


def refusals(folder: Path) -> bool:
    met = True
    print("\n| Input | Refused in | Memory |\n|---|---|---|")
    for name, case in oversized_files(folder).items():
        run = in_child(case)
        is_refused = "limit" in run["refusal"] or "mistyped" in run["refusal"]
        met &= is_refused and run["seconds"] < REFUSAL_SECONDS
        met &= run["megabytes"] < REFUSAL_MEGABYTES
        print(f"| {name} | {run['seconds']:.2f} s | {run['megabytes']:.0f} MB |", flush=True)
    return met


def lives(folder: Path) -> bool:
    """Time whole processes that read a million real, dirty policies in each format."""
    unit = baseline().seconds
    process(__file__, "copy_book", folder)  # A child's peak memory would count this process's.
    met = True
    print("\n| A million lives from | Seconds | Baseline runs | Peak GB |\n|---|---|---|---|")
    for path in (BOOK, folder / "book.csv", folder / "book.parquet"):
        run = process(__file__, "read_book", path)
        met &= run.seconds / unit <= LIVES_TARGET
        cells = f"{run.seconds:.1f} | {run.seconds / unit:.2f} | {run.gigabytes:.2f}"
        print(f"| {path.name}, {run.last_line} | {cells} |", flush=True)
    return met


def copy_book(folder: str) -> None:
    (book,) = rbinary.objects(read_bytes(BOOK), BOOK.name, limits.LARGEST_BOOK).values()
    rows = rframes.as_frame(book)
    rows.to_csv(Path(folder, "book.csv"), index=False)
    rows.to_parquet(Path(folder, "book.parquet"), index=False)
    print("written")


def read_book(path: str) -> None:
    with warnings.catch_warnings(action="ignore", category=bm.DataWarning):
        data = bm.read_records(path, window=(None, 2009), drop=True)
    print(f"{float(data.deaths.sum()):.0f} deaths")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tables, refusals, lives)}
    children = {child.__name__: child for child in (measure, copy_book, read_book)}
    if sys.argv[1:] and sys.argv[1] in children:
        children[sys.argv[1]](*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            results = [parts[name](Path(scratch)) for name in sys.argv[1:] or parts]
        print("\nAll targets are met." if all(results) else "\nA target is missed.")
        sys.exit(not all(results))
