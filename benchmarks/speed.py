"""Lee-Carter on England and Wales men, against plain PyMC and against a bootstrap."""

import sys
import tempfile
import time

from harness import baseline, country, process

import bayesmort as bm


def fit(seed: int = 1) -> tuple[bm.Fit, float]:
    """Return a fit, and its smallest bulk ESS over a, b and k."""
    result = bm.LeeCarter().fit(country("ENW_male", sex="male"), seed=seed, progress=False)
    ess = result.diagnostics.table["ess"]
    return result, ess[ess.index.str.match(r"[abk]\[")].min()


def against_plain_pymc() -> None:
    plain = baseline()
    with tempfile.TemporaryDirectory() as empty:
        cold = process(__file__, "fit", NUMBA_CACHE_DIR=empty)
    warm = sorted(process(__file__, "fit") for _ in range(3))[1]
    for name, run in {
        "plain PyMC": plain,
        "bayesmort, cold": cold,
        "bayesmort, warm": warm,
    }.items():
        pace = float(run.last_line) / run.seconds
        ratio = pace * plain.seconds / float(plain.last_line)
        print(f"{name}: {run.seconds:.1f} s, ESS {float(run.last_line):.0f}, {ratio:.1f} times")
    imports = process("-c", "import bayesmort as bm; print(bm.LeeCarter)")
    print(f"of which importing: {imports.seconds:.1f} s")


def against_a_bootstrap() -> None:
    import pystmomo
    from numba.core import event

    data = fit()[0].data
    start = time.perf_counter()
    with event.install_recorder("numba:compile") as compiled:
        ess = fit(seed=2)[1]
    seconds = time.perf_counter() - start
    print(f"second fit: {seconds:.1f} s, ESS {ess:.0f}, {len(compiled.buffer)} compilations")

    theirs = pystmomo.lc().fit(data.deaths.values, data.exposure.values, data.ages, data.years)
    start = time.perf_counter()
    pystmomo.semiparametric_bootstrap(theirs, nboot=100, seed=1)
    pace = 100 / (time.perf_counter() - start)
    print(f"pystmomo: {pace:.1f} replicates a second; ours is {ess / seconds / pace:.1f} times")


if __name__ == "__main__":
    if sys.argv[1:] == ["fit"]:
        print(fit()[1])
    elif sys.argv[1:] == ["forecast"]:
        future = fit()[0].forecast(50, seed=1)
        print(float(future.life_expectancy(0).mean() + future.life_expectancy(65, "cohort").mean()))
    else:
        against_plain_pymc()
        memory = process(__file__, "forecast").gigabytes
        print(f"fit, 50-year forecast and life expectancy: {memory:.2f} GB at the peak")
        against_a_bootstrap()
