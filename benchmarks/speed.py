"""Everything that a user waits for, at default settings.

Usage: python benchmarks/speed.py jobs [JOB ...] [--countries CODE ...]
       python benchmarks/speed.py steps [MODEL ...] [--countries CODE ...] [--size small | large]
       python benchmarks/speed.py commands [--countries CODE ...] [--size small | large]

jobs: whole processes that read, fit and forecast, in baseline runs and against their targets.
steps: the seconds of each step from a fit to its report, through Python, for each model.
commands: each command as a whole process.

The first country is the subject, and the others are its group. Name countries that nothing was
tuned to. `jobs` exits with 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from harness import TIDY, baseline, country, members, process

import bayesmort as bm
from bayesmort.catalog import BY_NAME, by_name

COUNTRIES = ("NLD", "BEL", "FRA", "GBR", "JPN", "ESP", "SWE", "USA")
# Each job's model, and its target in baseline runs.
JOBS = {
    "one-sex": ("dynamic-trend", 0.15),
    "both-sexes": ("dynamic-trend", 0.5),
    "lee-carter": ("lee-carter", 0.35),
    "li-lee": ("li-lee", 0.7),
    "compare": ("", 0.5),
    "changes": ("mortality-change", 0.9),
    "field": ("lee-carter-field", 0.9),
    "shapes": ("shape-invariant", 0.9),
    "geometric": ("geometric-differences", 2),
    "command": ("", 0.45),
}
MOST_GIGABYTES = 1
# The youngest and oldest age, the first and last year, and the number of members.
SIZES = {"small": (60, 89, 1995, 2019, 100), "large": (0, 95, 1960, 2019, 100_000)}
STEPS = ("fit", "mle", "forecast", "life table", "LOO", "backtest", "value", "export", "report")
_FOR_A_GROUP = ("shape-invariant", "geometric-differences", "relational")


def model_and_data(name: str, codes: list[str], size: str = "large") -> tuple:
    youngest, oldest, first, last, _ = SIZES[size]
    if name in _FOR_A_GROUP:
        grid = {"age": slice(youngest, 89), "year": slice(max(first, 1970), last)}
        data = bm.concat({code: country(code, sex="male", **grid) for code in codes})
        return by_name(name, **{"target": codes[0]} if "geometric" in name else {}), data
    data = country(codes[0], age=slice(youngest, oldest), year=slice(first, last))
    data = data.sel(year=slice(last - 2, last)) if name == "graduation" else data
    return by_name(name), data if name == "li-lee" else data.sel(sex="male")


def job(name: str, *codes: str) -> None:
    """Do one job, and print whether its fits passed their diagnostics. This runs in the child."""
    if name == "compare":
        data = country(codes[0], sex="male", age=slice(55, 89), year=slice(1960, 2019))
        models = ("lee-carter", "apc", "dynamic-trend")
        fits = {one: by_name(one).fit(data, seed=1) for one in models}
        bm.compare(fits)
        print(all(fit.diagnostics.ok for fit in fits.values()))
        return
    if name == "both-sexes":
        model, data = bm.DynamicTrend(), country(codes[0], year=slice(1960, 2023))
    else:
        model, data = model_and_data(JOBS[name][0], list(codes))
    fit = model.fit(data, seed=1)
    fit.forecast(30, seed=1).life_expectancy(65)
    print(fit.diagnostics.ok)


def jobs(names: list[str], codes: list[str], _: list[str]) -> bool:
    unit = baseline().seconds
    print(f"A baseline run took {unit:.1f} s.\n")
    print("| Job | Seconds | Baseline runs | Target | Peak GB | Converged |\n" + "|---" * 6 + "|")
    met = True
    for name in names or JOBS:
        if name == "command":
            with tempfile.TemporaryDirectory() as folder:
                run = process("-m", "bayesmort", "forecast", "--seed", 1, "--out", folder)
                converged = "This fit converged" in Path(folder, "report.html").read_text("utf-8")
        else:
            run = process(__file__, "child", "job", name, *codes)
            converged = run.last_line == "True"
        cost = run.seconds / unit
        target = JOBS[name][1]
        met &= cost <= target and run.gigabytes < MOST_GIGABYTES and converged
        cells = f"{run.seconds:.1f} | {cost:.2f} | {target} | {run.gigabytes:.2f} | {converged}"
        print(f"| {name} | {cells} |", flush=True)
    return met


def steps_of(name: str, size: str, *codes: str) -> None:
    """Print each step's seconds, or a dash where the model refuses it. This runs in the child."""
    model, data = model_and_data(name, list(codes), size)
    seconds = []

    def timed(step: Callable[[], object]) -> object:
        start = time.perf_counter()
        try:
            result = step()
        except (ValueError, TypeError, AttributeError) as refusal:
            print(f"{name}: {refusal}")
            seconds.append("-")
            return None
        seconds.append(f"{time.perf_counter() - start:.1f}")
        return result

    book = members(SIZES[size][-1]).assign(sex="male")
    book = book.assign(country=codes[0]) if name in _FOR_A_GROUP else book
    with tempfile.TemporaryDirectory() as folder:
        fit = timed(lambda: model.fit(data, seed=1))
        timed(lambda: model.mle(data))
        future = timed(lambda: fit.forecast(60, seed=1))
        timed(lambda: bm.summarize(future.life_table(2040)))
        timed(lambda: bm.loo(fit))
        timed(lambda: bm.backtest({name: model}, data, [2009], progress=False))
        timed(lambda: bm.value(future, book, 0.03))
        timed(lambda: future.to_excel(Path(folder, "projection.xlsx")))
        timed(lambda: bm.report(fit, Path(folder, "report.html")))
    print(" | ".join(seconds))


def steps(names: list[str], codes: list[str], sizes: list[str]) -> bool:
    print(f"| Model | Size | {' | '.join(STEPS)} | Peak GB |\n" + "|---" * (len(STEPS) + 3) + "|")
    for size in sizes:
        for name in names or BY_NAME:
            run = process(__file__, "child", "steps_of", name, size, *codes)
            print(f"| {name} | {size} | {run.last_line} | {run.gigabytes:.2f} |", flush=True)
    return True


def commands(_: list[str], codes: list[str], sizes: list[str]) -> bool:
    print("| Command | Size | Seconds | Peak GB |\n|---|---|---|---|")
    for size in sizes:
        youngest, oldest, first, last, count = SIZES[size]
        data = [
            TIDY / f"{codes[0]}.csv.gz",
            f"--ages={youngest}-{oldest}",
            f"--years={first}-{last}",
        ]
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            book = folder / "members.csv"
            members(count).to_csv(book, index=False)
            fits = [folder / name / "fit.nc" for name in "ab"]
            lines = {
                "inspect": ["inspect", *data],
                "forecast": ["forecast", *data, "--seed=1", "--out", fits[0].parent],
                "forecast --model lee-carter": [
                    *("forecast", *data, "--model=lee-carter", "--seed=1", "--out", fits[1].parent)
                ],
                "report": ["report", fits[0], "--out", folder / "report.html"],
                "compare": ["compare", *fits, "--out", folder / "comparison.html"],
                "value": ["value", fits[0], book, "--interest=0.03", "--out", folder],
                "backtest": ["backtest", *data, "--origins=2009", "--out", folder / "backtest"],
            }
            for name, line in lines.items():
                run = process("-m", "bayesmort", *line)
                print(f"| {name} | {size} | {run.seconds:.1f} | {run.gigabytes:.2f} |", flush=True)
    return True


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        warnings.simplefilter("ignore")  # The diagnostics are printed instead.
        with bm.quiet():
            {"job": job, "steps_of": steps_of}[sys.argv[2]](*sys.argv[3:])
    else:
        parts = {part.__name__: part for part in (jobs, steps, commands)}
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("part", choices=parts)
        parser.add_argument("names", nargs="*")
        parser.add_argument("--countries", nargs="+", default=COUNTRIES)
        parser.add_argument("--size", nargs="+", choices=SIZES, default=list(SIZES))
        chosen = parser.parse_args()
        sys.exit(not parts[chosen.part](chosen.names, chosen.countries, chosen.size))
