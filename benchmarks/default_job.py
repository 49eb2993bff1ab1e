"""Time and memory of `bayesmort forecast` with no options, as a whole process.

Usage: python benchmarks/default_job.py [FOLDER]

FOLDER is another checkout of the project, whose command is timed beside this one's.
"""

import sys
import tempfile
from pathlib import Path

from harness import Run, baseline, process


def forecast(**environment: str) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        return process("-m", "bayesmort", "forecast", "--seed", 1, "--out", folder, **environment)


def show(name: str, run: Run, unit: float) -> None:
    cost = f"{run.seconds / unit:.2f} baseline runs, {run.gigabytes:.2f} GB"
    print(f"{name}: {run.seconds:.1f} s, {cost}", flush=True)


if __name__ == "__main__":
    unit = baseline().seconds
    print(f"baseline run: {unit:.1f} s", flush=True)
    with tempfile.TemporaryDirectory() as cache:
        show("with an empty cache", forecast(NUMBA_CACHE_DIR=cache), unit)
        ours = forecast(NUMBA_CACHE_DIR=cache)
        show("with a warm one", ours, unit)
    for other in sys.argv[1:]:
        theirs = forecast(PYTHONPATH=str(Path(other).resolve()))
        show(other, theirs, unit)
        print(f"this checkout is {theirs.seconds / ours.seconds:.1f} times as fast")
