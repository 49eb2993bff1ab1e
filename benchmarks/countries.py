"""Every country, both sexes, from 1960, on a Dask cluster of two workers on this machine.

Usage: python benchmarks/countries.py [TABLE.csv]

Each task reads a country, fits `DynamicTrend` and forecasts it, and sends back only its life
expectancies, which go to the table.
"""

import sys
import time
import warnings

import dask
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster, as_completed
from harness import TIDY, country

import bayesmort as bm

WORKERS = 2
COUNTIES = 3000
CORES = 100


def forecast(code: str) -> tuple[pd.DataFrame, float, str]:
    start = time.perf_counter()
    with bm.quiet(), warnings.catch_warnings(action="ignore"):  # The diagnostics are returned.
        fit = bm.DynamicTrend().fit(country(code), seed=1, cores=1)
        table = bm.summarize(fit.forecast(50, seed=1).life_expectancy(0))
    return table.assign(country=code), time.perf_counter() - start, str(fit.diagnostics)


def scheduling(client: Client, result: pd.DataFrame) -> float:
    """Return the scheduler's seconds per task, over many tasks that only return a result."""
    start = time.perf_counter()
    scattered = client.scatter(result, broadcast=True)
    client.gather(
        [client.submit(pd.DataFrame.copy, scattered, pure=False) for _ in range(COUNTIES)]
    )
    return (time.perf_counter() - start) / COUNTIES


if __name__ == "__main__":
    codes = sorted(path.name.split(".")[0] for path in TIDY.glob("*.csv.gz"))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    # By default a Dask worker returns freed memory to the system, and pays page faults to reuse it.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    start = time.perf_counter()
    tables = []
    costs = []
    with LocalCluster(n_workers=WORKERS, **options) as cluster, Client(cluster) as client:
        for task in as_completed(client.map(forecast, codes)):
            table, seconds, diagnostics = task.result()
            tables.append(table)
            costs.append(seconds)
            print(f"{table['country'][0]}: {seconds:.0f} s. {diagnostics}", flush=True)
        elapsed = time.perf_counter() - start
        overhead = scheduling(client, tables[0])
    if sys.argv[1:]:
        pd.concat(tables).to_csv(sys.argv[1], index=False)
    cost = np.mean(costs)
    busy = sum(costs) / (WORKERS * elapsed)
    print(f"{len(codes)} data sets in {elapsed:.0f} s; the workers were busy for {busy:.0%} of it")
    print(f"each: {cost:.1f} s on average, and {max(costs):.0f} at most")
    print(f"scheduling: {1000 * overhead:.1f} ms a task")
    # The last task to start may be the longest, and the scheduler is one process.
    estimate = COUNTIES * cost / CORES + max(costs) + COUNTIES * overhead
    print(f"{COUNTIES} counties on {CORES} cores: about {estimate / 60:.0f} minutes")
