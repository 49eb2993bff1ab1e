"""What the benchmarks share: the data, whole-process timing, and the unit of time."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesmort as bm

# This folder has countries in tidy/, as prepare.py writes them, and small populations in small/.
DATA = Path(os.environ.get("BAYESMORT_DATA", Path(__file__).resolve().parents[2] / "shared/data"))
TIDY = DATA.resolve() / "tidy"


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    last_line: str


def country(code: str, **labels: object) -> bm.MortalityData:
    return bm.read_table(TIDY / f"{code}.csv.gz").sel(**{"year": slice(1960, None), **labels})


def members(count: int) -> pd.DataFrame:
    """Return a made-up file of pensioners."""
    rng = np.random.default_rng(1)
    columns = {
        "age": rng.uniform(60, 100, count),
        "sex": rng.choice(["F", "M"], count),
        "amount": rng.lognormal(9, 1, count),
    }
    return pd.DataFrame(columns).round(2)


def process(*arguments: object, **environment: str) -> Run:
    """Time a whole Python process, and take its peak memory."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        cwd=Path(__file__).parent,
        env=os.environ | environment,
    )
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(output)
    return Run(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, output.split("\n")[-2])


def baseline() -> Run:
    """Time a baseline run: plain_pymc.py, after a first run has warmed its caches."""
    return [process("plain_pymc.py", TIDY / "ENW_male.csv.gz") for _ in range(2)][1]
