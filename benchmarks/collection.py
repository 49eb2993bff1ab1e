"""Read every file of the Society of Actuaries' collection, and judge what comes out.

Usage: python benchmarks/collection.py

A table that is accepted must give a life expectancy that people could have, and the same one as a
plain sum over its q. Its select rates must run into its ultimate ones. A scale must lengthen life.
A refusal must be a DataError with a known cause; if it names an argument, that is tried too.
The exit status is 1 if any file fails.
"""

import re
import sys
import tarfile
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import DATA

import bayesmort as bm

STANDARDS = DATA / "standards"
CAUSES = {
    "accidental deaths only": "accidental deaths",
    "more or less than deaths": "factors, remarriages, or deaths with disabilities",
    "is a table of": "lapses, claims and the like",
    "is abridged": "abridged",
    "no ultimate table": "select rates only",
    "survivors rise": "survivors that rise with age",
    "count from": "a scale whose years are not calendar years",
    "exponential formula": "a trend for a formula of its own",
    "part=": "needs part=",
    "age_basis=": "needs age_basis=",
}
# Bounds on the years lived from 65, from the eighteenth century to annuitants with margins.
AT_65 = 5, 32
# The most years that those who outlive a table's last age may live on average.
AFTER_END = 10
# Bounds on the share of the ages from 15 to 65 that a short table's lives survive.
WORKING = 0.8, 1
# Bounds on the first ultimate rate over the last select one, and on a scale's gain in years.
STEP = 0.7, 2.5
GAIN = 0, 6


def within(what: str, value: float, bounds: tuple[float, float]) -> float:
    if not bounds[0] <= value <= bounds[1]:
        raise AssertionError(f"{what} is {value:.3f}, outside {bounds[0]} to {bounds[1]}")
    return value


def expectancy(future: bm.Forecast, age: int, year: int, kind: str = "period") -> float:
    return future.life_expectancy(age, kind).sel(year=year).item()


def judge_table(table: bm.MortalityTable) -> tuple[str, float]:
    """Return the kind of table and its life expectancy, or raise if that is implausible."""
    year = min(int(table.q["year"][-1]), 2025) if "year" in table.q.dims else 2025
    q = table.q.sel(year=year).dropna("age") if "year" in table.q.dims else table.q
    ages = q["age"].values
    future = table.project(base_year=year, horizon=1)
    if ages[-1] <= 80 and q[-1] < 1:
        try:
            expectancy(future, ages[0], year)
        except bm.DataError:
            alive = np.cumprod(1 - q.sel(age=slice(15, 65)).values)
            return "table of working ages", within("the share lived", alive.mean(), WORKING)
        raise AssertionError("it is extrapolated")
    age = max(ages[0], 65)
    q = q.where(q["age"] < max(ages[-1], 120), 1)  # Nobody outlives a table that reaches 120.
    alive = np.cumprod(1 - q.sel(age=slice(age, None)).values)
    ours = expectancy(future, age, year)
    # Where q is over 2/3, deaths come before mid-year. Some tables stop with many still alive.
    early = -np.diff(alive, prepend=1)[q.sel(age=slice(age, None)).values > 2 / 3].sum()
    gap = ours - 0.5 - alive.sum()
    within("the gap from a plain sum", gap, (-1e-6 - early / 2, 1e-6 + AFTER_END * alive[-1]))
    within(f"the life expectancy at {age}", ours, AT_65)
    if table.select is None:
        return "table", ours
    issue = int(table.select["age"].sel(age=50, method="nearest"))
    selected = table.selected(issue).q.values
    years = table.select.sizes["duration"]
    within("the step from select to ultimate", selected[years] / selected[years - 1], STEP)
    return "table with select years", ours


def judge_scale(scale: bm.ImprovementScale) -> tuple[str, float]:
    pensioners = bm.read_xtbml(STANDARDS / "t3400.xml", sex="total")
    future = pensioners.project(scale, 2010, horizon=25)
    gain = expectancy(future, 65, 2035) - expectancy(future, 65, 2010)
    return "scale", within("the gain at 65 in 25 years", gain, GAIN)


def judge(read: bm.MortalityTable | bm.ImprovementScale) -> tuple[str, float]:
    return judge_table(read) if isinstance(read, bm.MortalityTable) else judge_scale(read)


def advised(message: str) -> list[dict]:
    """Return each set of arguments that a refusal proposes."""
    if "part=" in message:
        return [{"part": int(number)} for number in re.findall(r"(?:from|;) (\d): ", message)]
    return [{name: value} for name, value in re.findall(r"(\w+)='(\w+)'", message)]


def outcome(path: Path) -> tuple[str, float]:
    try:
        read = bm.read_xtbml(path)
    except bm.DataError as error:
        cause = next((name for words, name in CAUSES.items() if words in str(error)), None)
        if cause is None:
            raise
        for arguments in advised(str(error)):
            judge(bm.read_xtbml(path, **arguments))
        return f"refused: {cause}", np.nan
    kind, figure = judge(read)
    return f"read: {kind}", figure


def files() -> Iterator[Path]:
    """Unpack each file in turn."""
    with tarfile.open(STANDARDS / "collection.tar.xz") as tar, tempfile.TemporaryDirectory() as to:
        for member in tar:
            if content := tar.extractfile(member):
                path = Path(to, Path(member.name).name)
                path.write_bytes(content.read())
                yield path
                path.unlink()


def main() -> int:
    warnings.simplefilter("error")
    tally: Counter[str] = Counter()
    figures: dict[str, list[tuple[float, str]]] = {}
    for path in files():
        try:
            name, figure = outcome(path)
        except Exception as error:
            name, figure = "FAILED", np.nan
            print(f"{path.name}: {type(error).__name__}: {error}")
        tally[name] += 1
        if np.isfinite(figure):
            figures.setdefault(name, []).append((figure, path.name))
    for name, count in sorted(tally.items()):
        extremes = [f(figures[name]) for f in (min, max)] if name in figures else []
        print(
            f"{count:5}  {name}", *(f"{figure:.2f} ({file})" for figure, file in extremes), sep="  "
        )
    print(f"{tally.total():5}  in all")
    return int("FAILED" in tally)


if __name__ == "__main__":
    sys.exit(main())
