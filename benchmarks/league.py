"""The league table: models on a panel of backtests, the calm one beside its baselines.

    python benchmarks/league.py --draws 250 --chains 2 lee-carter apc
    python benchmarks/league.py dynamic-trend state_space classical_lc
    python benchmarks/league.py --panel pandemic dynamic-trend
    python benchmarks/league.py --table --stack dynamic-trend,lee-carter,apc

Each finished case is kept under --results, so runs resume and add up. The table has every model
that is there, on the chosen countries and origins. To run a model again, delete its folder.
Those results do not notice edits to bayesmort's own source, so delete them after changing a model.
"""

import argparse
import json
import sys
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import panels
from baselines import BASELINES
from harness import country
from scoring import score_nation

import bayesmort as bm
from bayesmort.catalog import BY_NAME
from bayesmort.errors import check_choice
from bayesmort.evaluation.cases import Case
from bayesmort.evaluation.comparison import stacking_weights
from bayesmort.evaluation.jobs import Plan
from bayesmort.evaluation.stacking import apportion
from bayesmort.executors import Task, report_warnings, run

PATHS = 500
CASE = ["country", "sex", "origin"]
RIVAL = "state_space"
# These models get both sexes of a country in one fit.
POOLED = {"li-lee": "li-lee", "dynamic-trend-pooled": "dynamic-trend"}
# These get all the countries of a sex in one fit.
INTERNATIONAL = ("geometric-differences", "shape-invariant", "relational")
# Models of old ages are fitted and scored from 60.
OLD = ("cbd", "m6", "m7", "m8")
DIAGNOSTICS = ["max_rhat", "min_ess", "divergences"]
HEADINGS = {
    "crps": ("CRPS", ".4f"),
    "crps_60_up": ("CRPS, 60+", ".4f"),
    "life_crps": ("CRPS, years lived", ".3f"),
    "interval_score": ("95% interval score", ".3f"),
    "cover_80": ("80% cover", ".3f"),
    "cover_95": ("95% cover", ".3f"),
    "life_cover_95": ("95% cover, years lived", ".3f"),
}


@cache
def panel_data(code: str) -> bm.MortalityData:
    return country(code, age=slice(0, panels.OLDEST), year=slice(None))


def truth(code: str, sex: str, origin: int, horizon: int) -> bm.MortalityData:
    return panel_data(code).sel(sex=sex, year=slice(origin + 1, origin + horizon))


def file_of(folder: Path, code: str, sex: str, origin: int) -> Path:
    return folder / f"{code}-{sex}-{origin}.npz"


def run_case(case: Case, folder: Path) -> bool:
    diagnostics, predictions = case.predict()
    for one in predictions.values():
        about = {"effort": effort(case.plan)} | diagnostics
        save(folder, one.truth, one.deaths, about, density=one.log_density)
    return diagnostics["ok"]


def run_baseline(name: str, data: bm.MortalityData, origin: int, last: int, folder: Path) -> bool:
    later = data.sel(year=slice(origin + 1, last))
    deaths = BASELINES[name](data.sel(year=slice(None, origin)), later.exposure, PATHS)
    save(folder, later, deaths, {"effort": "default"})
    return True


def save(
    folder: Path, actual: bm.MortalityData, deaths: np.ndarray, about: dict, **more: np.ndarray
) -> None:
    """Save one population's scores, with the predictive deaths and log scores for stacking."""
    case = {name: actual.deaths[name].item() for name in CASE[:2]}
    case["origin"] = int(actual.years[0]) - 1
    row = case | about | score_nation(deaths, actual)
    target = file_of(folder, *case.values())
    with target.with_suffix(".partial").open("wb") as file:
        # With the paths last, neighbours are alike and compress well.
        counts = np.moveaxis(deaths, 0, -1).astype(np.float32, order="C")
        np.savez_compressed(file, row=json.dumps(row), deaths=counts, **more)
    target.with_suffix(".partial").replace(target)


def effort(plan: Plan) -> str:
    return ", ".join(f"{value} {name}" for name, value in plan.sampler.items()) or "default"


def remaining_tasks(name: str, options: argparse.Namespace, plan: Plan) -> list[Task]:
    folder = options.results / name
    tasks = []
    folder.mkdir(parents=True, exist_ok=True)
    if other := {row["effort"] for row in rows_in(folder)} - {effort(plan)}:
        print(f"{name} keeps its cases that were run at: {'; '.join(other)}", file=sys.stderr)
    sexes = [list(panels.SEXES)] if name in POOLED else panels.SEXES
    groups = [options.countries] if name in INTERNATIONAL else [[c] for c in options.countries]
    rounds = panels.rounds(options.panel, options.horizon)
    backtests = [(codes, one) for codes in groups for one in rounds[codes[0]]]
    for (codes, (first_year, origin, horizon, oldest, scored)), sex in product(backtests, sexes):
        if origin not in options.origins or not set(np.atleast_1d(sex)) & set(scored):
            continue
        data = bm.concat({code: panel_data(code) for code in codes})
        data = data.sel(
            sex=sex, age=slice(60 if name in OLD else 0, oldest), year=slice(first_year, None)
        )
        # With its country, each case gets a seed of its own.
        data = data if name in INTERNATIONAL else data.sel(country=codes[0])
        if options.panel == "all-weather":
            horizon = min(horizon, int(data.years[-1]) - origin)
        files = (file_of(folder, *labels, origin) for labels in product(codes, np.atleast_1d(sex)))
        if not all(map(Path.exists, files)) and origin + horizon <= data.years[-1]:
            if name in BASELINES:
                work = partial(run_baseline, name, data, origin, origin + horizon, folder)
            else:
                model = BY_NAME[POOLED.get(name, name)]()
                work = partial(run_case, Case(model, data, origin, horizon, PATHS, plan), folder)
            tasks.append(Task(f"{name}, {' '.join(codes)}, {sex}, {origin}", work))
    return tasks


def read(file: Path, part: str) -> np.ndarray:
    with np.load(file) as saved:
        return saved[part]


def rows_in(folder: Path) -> list[dict]:
    files = sorted(folder.glob("*.npz"))
    return [{"model": folder.name} | json.loads(read(file, "row").item()) for file in files]


def stacked(members: list[str], results: Path, horizon: int) -> tuple[list[dict], pd.DataFrame]:
    """Return the stack's scores and weights. Each origin's weights use only earlier forecasts."""
    finished = [{tuple(row[k] for k in CASE) for row in rows_in(results / m)} for m in members]
    cases = sorted(set.intersection(*finished))
    rows = []
    weights = {}

    def of_members(part: str, case: tuple) -> list[np.ndarray]:
        return [read(file_of(results / member, *case), part) for member in members]

    for origin in sorted({case[-1] for case in cases}):
        ended = [case for case in cases if case[-1] + horizon <= origin]
        scores = [np.reshape(of_members("density", case), (len(members), -1)) for case in ended]
        equal = np.full(len(members), 1 / len(members))
        weights[origin] = stacking_weights(np.hstack(scores).T) if ended else equal
    rng = np.random.default_rng(0)
    for case in cases:
        shares = zip(of_members("deaths", case), apportion(weights[case[-1]], PATHS), strict=True)
        paths = [rng.choice(np.moveaxis(deaths, -1, 0), n, replace=False) for deaths, n in shares]
        code, sex, origin = case
        row = score_nation(np.concatenate(paths).astype(float), truth(code, sex, origin, horizon))
        rows.append({"model": "stack", "country": code, "sex": sex, "origin": origin, **row})
    return rows, pd.DataFrame(weights, members)


def league(rows: pd.DataFrame, others: Path | None) -> pd.DataFrame:
    """Return the league table. Other tools' scores in `others` count only for the same cases."""
    rows = rows.reindex(columns=rows.columns.union([*HEADINGS, "ok"])).set_index(CASE)
    lines = {}
    if others:
        scores = pd.read_csv(others, index_col=CASE)
        new = scores.index.isin(rows.index) & ~scores["model"].isin(rows["model"])
        rows = pd.concat([rows, scores[new]])
    rival = rows.loc[rows["model"] == RIVAL, ["crps", "crps_60_up"]]
    for name in rows.groupby("model")["crps"].mean().sort_values().index:
        subset = rows[rows["model"] == name]
        line = {"Cases": len(subset)}
        scored = {key: heading for key, heading in HEADINGS.items() if subset[key].notna().any()}
        line |= {title: format(subset[key].mean(), form) for key, (title, form) in scored.items()}
        if len(rival) and name != RIVAL:
            gain = (rival - subset[rival.columns])["crps_60_up" if name in OLD else "crps"]
            line[f"Wins-losses against {RIVAL}"] = f"{(gain > 0).sum()}-{(gain < 0).sum()}"
        if subset["ok"].notna().any():
            line["Passed diagnostics"] = f"{int(subset['ok'].sum())} of {len(subset)}"
            line["Largest R-hat"] = f"{subset['max_rhat'].max():.3f}".replace("nan", "")
            line["Sampler"] = "; ".join(subset["effort"].unique())
        lines[name] = line
    columns = max(lines.values(), key=len)
    return pd.DataFrame(list(lines.values()), list(lines), list(columns)).fillna("")


def failures(rows: pd.DataFrame) -> list[str]:
    """Return a line for each fit with default settings that did not pass its diagnostics."""
    rows = rows.reindex(columns=rows.columns.union(["ok"]))
    failed = rows[rows["ok"].eq(False) & rows["effort"].eq("default")].set_index(["model", *CASE])
    measures = failed.filter(DIAGNOSTICS).astype(float)
    return [
        f"{' '.join(map(str, case))}: {', '.join(f'{k} {v:.4g}' for k, v in row.dropna().items())}"
        for case, row in measures.iterrows()
    ]


def markdown(table: pd.DataFrame, corner: str) -> str:
    lines = [[corner, *table.columns], ["---"] * (table.shape[1] + 1), *table.itertuples()]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("models", nargs="*", help="default: all")
    add("--draws", type=int, help="for each chain (default: the model's)")
    add("--chains", type=int, help="default: the model's")
    add("--horizon", type=int, choices=[10, 20, 30], default=panels.HORIZON, help="if calm")
    add("--panel", choices=panels.NAMES, default="calm")
    add("--countries", nargs="+", help="default: the panel's")
    add("--origins", nargs="+", help="default: the panel's")
    add(
        "--stack",
        metavar="A,B",
        help="the members (default: the models of all ages with the most cases)",
    )
    add("--table", action="store_true", help="fit nothing, and print what is there")
    add("--others", type=Path, metavar="CSV", help="other tools' scores, by model and case")
    add("--workers", type=int, default=2)
    add("--results", type=Path, default=Path("league-results"), metavar="DIR")
    add("--cache", type=Path, metavar="DIR", help="keep the fits too, for other horizons to use")
    options = parser.parse_args()
    choices = [*BASELINES, *BY_NAME, *(name for name, model in POOLED.items() if model in BY_NAME)]
    options.stack = options.stack.split(",") if options.stack else []
    rounds = panels.rounds(options.panel, options.horizon)
    origins = sorted({str(one.origin) for subset in rounds.values() for one in subset})
    try:
        for code in options.countries or ():
            check_choice("country", code, rounds)
        for origin in options.origins or ():
            check_choice("origin", origin, origins)
        for name in (*options.models, *options.stack):
            check_choice("model", name, choices)
    except ValueError as error:
        parser.error(str(error))
    options.models = [] if options.table else options.models or list(dict.fromkeys(choices))
    options.countries = options.countries or list(rounds)
    options.origins = [int(origin) for origin in options.origins or origins]
    if options.panel != "calm" and (options.stack or set(options.models) & set(INTERNATIONAL)):
        parser.error("Stacking and the models of many countries need the calm panel. Name models.")
    options.results /= f"horizon-{options.horizon}" if options.panel == "calm" else options.panel
    return options


def main() -> None:
    options = parse()
    plan = Plan.of(
        0, {"chains": options.chains, "draws": options.draws}, options.cache, parallel=True
    )
    if plan.sampler.get("chains", 4) * plan.sampler.get("draws", 1000) < PATHS:
        sys.exit(f"The panel scores {PATHS} paths. Give at least so many draws over all chains.")
    tasks = [task for name in options.models for task in remaining_tasks(name, options, plan)]
    report_warnings(tasks, run(tasks, options.workers, progress=True), converged=bool)
    finished = {folder.name: rows_in(folder) for folder in sorted(options.results.glob("*/"))}
    if not (rows := [row for subset in finished.values() for row in subset]):
        sys.exit(f"There are no results in {options.results}.")
    most = max(map(len, finished.values()))
    members = options.stack or [
        name
        for name, subset in finished.items()
        if len(subset) == most and name not in (*OLD, *BASELINES)
    ]
    calm = options.panel == "calm"
    stack = []
    if calm and len(members) > 1:
        stack, weights = stacked(members, options.results, options.horizon)
    table = pd.DataFrame(rows + stack)
    chosen = table["country"].isin(options.countries) & table["origin"].isin(options.origins)
    print(markdown(league(table[chosen], options.others), "Model"))
    if failed := failures(table[chosen]):
        print("\nDid not pass:", *failed, sep="\n")
    if stack:
        print(f"\n{markdown(weights.map('{:.2f}'.format), 'Weight in the stack from')}")


if __name__ == "__main__":
    main()
