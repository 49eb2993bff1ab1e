"""Lee-Carter's effective draws a second, against the ways to get them without bayesmort.

Usage: python benchmarks/rivals.py [pymc] [bootstrap]

The data are England and Wales men. The bootstrap needs the `benchmark` extra.
"""

import sys
import tempfile
import time

from harness import TIDY, baseline, country, process

import bayesmort as bm


def fit(seed: int = 1) -> tuple[bm.Fit, float]:
    """Return a fit, and its smallest bulk ESS over a, b and k."""
    result = bm.LeeCarter().fit(country("ENW_male", sex="male"), seed=seed, progress=False)
    ess = result.diagnostics.table["ess"]
    return result, ess[ess.index.str.match(r"[abk]\[")].min()


def pymc() -> None:
    runs = {"PyMC with nutpie": baseline()}
    rival = process("plain_pymc.py", TIDY / "ENW_male.csv.gz", "--low-rank")
    runs["The same with a low-rank mass matrix"] = rival
    with tempfile.TemporaryDirectory() as empty:
        runs["bayesmort, first fit after installing"] = process(
            __file__, "child", NUMBA_CACHE_DIR=empty
        )
    runs["bayesmort"] = sorted(process(__file__, "child") for _ in range(3))[1]
    for name, run in runs.items():
        ess = float(run.last_line)
        ratio = ess / run.seconds * rival.seconds / float(rival.last_line)
        print(f"| {name} | {run.seconds:.1f} | {ess:.0f} | {ratio:.2f} |")


def bootstrap() -> None:
    import pystmomo

    data = fit()[0].data
    start = time.perf_counter()
    ess = fit(seed=2)[1]
    ours = ess / (time.perf_counter() - start)
    theirs = pystmomo.lc().fit(data.deaths.values, data.exposure.values, data.ages, data.years)
    start = time.perf_counter()
    pystmomo.semiparametric_bootstrap(theirs, nboot=100, seed=1)
    pace = 100 / (time.perf_counter() - start)
    print(f"pystmomo: {pace:.1f} replicates a second; ours is {ours / pace:.1f} times that")


if __name__ == "__main__":
    if sys.argv[1:] == ["child"]:
        print(fit()[1])
    else:
        for name in sys.argv[1:] or ("pymc", "bootstrap"):
            {"pymc": pymc, "bootstrap": bootstrap}[name]()
