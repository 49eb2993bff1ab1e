"""Time, memory and convergence of the models with latent surfaces, as whole processes.

Usage: python benchmarks/latent.py fields | years | geometric | shapes | dynamic-trend ...
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import TIDY, baseline, country, process

import bayesmort as bm

WEST = "AUT BEL CHE DEUW DNK ESP FIN FRA GBR IRL ISL ITA LUX NLD NOR PRT SWE"
SAVED_FIT = Path(tempfile.gettempdir(), "bayesmort-geometric.nc")
ALL_COUNTRIES = sorted(
    path.name.split(".")[0] for path in TIDY.glob("*.csv.gz") if "_" not in path.name
)


def field(code: str, sex: str, kernel: str, years: int = 60) -> tuple:
    data = country(code, sex=sex, age=slice(0, 99), year=slice(2020 - years, 2019))
    return bm.LeeCarter(field=bm.Field(kernel)), data


def geometric() -> tuple:
    grid = {"sex": "male", "age": slice(5, 85), "year": slice(1960, 2009)}
    return bm.GeometricDifferences(target="NLD"), bm.concat(
        {c: country(c, **grid) for c in WEST.split()}
    )


def shapes(count: int) -> tuple:
    grid = {"sex": "female", "age": slice(0, 89), "year": slice(1960, 2019)}
    codes = ALL_COUNTRIES[:: len(ALL_COUNTRIES) // count][:count]
    return bm.ShapeInvariant(), bm.concat({code: country(code, **grid) for code in codes})


def dynamic_trend() -> tuple:
    return bm.DynamicTrend(), country("FRA", sex="male", age=slice(0, 95), year=slice(1960, 2009))


GROUPS = {
    "fields": {
        "Dutch men": lambda: field("NLD", "male", "exponential"),
        "US women": lambda: field("USA", "female", "exponential"),
        "Norwegian men": lambda: field("NOR", "male", "exponential"),
        "Dutch men, Gneiting": lambda: field("NLD", "male", "gneiting"),
    },
    "years": {
        f"Swedish women, {n} years": lambda n=n: field("SWE", "female", "exponential", n)
        for n in (25, 250)
    },
    "geometric": {"Dutch men among 17 countries": geometric},
    "shapes": {f"{n} countries": lambda n=n: shapes(n) for n in (2, 10, 30)},
    "dynamic-trend": {"French men": dynamic_trend},
}


def fit_one(group: str, name: str) -> None:
    model, data = GROUPS[group][name]()
    fit = model.fit(data, seed=1, progress=False)
    line = str(fit.diagnostics).splitlines()[0]
    statistics = fit.idata["sample_stats"]
    if "runs" in statistics:
        line += f" NUTS ran {int(statistics['runs'])} times."
    if group == "geometric":
        fit.save(SAVED_FIT)
    print(line)


def against_gstools() -> None:
    """Time conditional simulations on the paper's grid. Our time includes all of the set-up.

    GSTools krigs once and then reuses the result. That step is not counted, and on all cells it
    takes many minutes, so GSTools is given the last five years alone.
    """
    import gstools

    fit = bm.load(SAVED_FIT)
    start = time.perf_counter()
    fields = fit.model.simulate(fit.forecast(51, seed=1), seed=1)
    ours = (time.perf_counter() - start) / fields[..., 0, 0].size
    point = fit.posterior.isel(chain=0, draw=0)
    observed = fit.idata["constant_data"]["observed_difference"][:, -5:]
    residuals = fit.model.field(point, observed)
    kernel = gstools.Stable(
        dim=2,
        var=float(point["residual_scale"]) ** 2,
        len_scale=[float(point[f"residual_{axis}_range"]) for axis in ("age", "year")],
        alpha=float(point["residual_power"]),
        nugget=float(point["residual_nugget"]) ** 2,
    )
    cells = [
        axis.ravel() for axis in np.meshgrid(fit.data.ages, fit.data.years[-5:], indexing="ij")
    ]
    kriging = gstools.krige.Simple(
        kernel, cells, residuals.values.ravel(), exact=True, pseudo_inv=False
    )
    simulator = gstools.CondSRF(kriging)
    simulator.set_pos([fit.data.ages, fields["year"].values], "structured")
    simulator(seed=0)
    start = time.perf_counter()
    for seed in range(1, 6):
        simulator(seed=seed)
    theirs = (time.perf_counter() - start) / 5
    print(f"a field: {ours:.4f} s, GSTools {theirs:.2f} s, {theirs / ours:.0f} times")


if __name__ == "__main__":
    if sys.argv[1] == "fit_one":
        sys.exit(fit_one(*sys.argv[2:]))
    unit = baseline().seconds
    print(f"baseline run: {unit:.1f} s", flush=True)
    for group in sys.argv[1:]:
        for name in GROUPS[group]:
            run = process(__file__, "fit_one", group, name)
            cost = f"{run.seconds / unit:.2f} baseline runs, {run.gigabytes:.1f} GB"
            print(f"{name}: {cost}. {run.last_line}", flush=True)
    # This comes last: it makes this process large, and a child's peak memory includes its parent's.
    if "geometric" in sys.argv:
        against_gstools()
