"""The `backtest` command."""

import argparse
import re
from pathlib import Path
from typing import Any

import bayesmort as bm
from bayesmort.cli import output, source
from bayesmort.errors import check_count

_MODELS = ["dynamic-trend", "lee-carter"]
_FILES = (
    "by_age.csv",
    "by_horizon.csv",
    "scores.csv",
    "summary.csv",
    "calibration.png",
    "skill.png",
)
_REPORT = "report.html"
_CAUSES = "by_cause.csv"


def register(commands: Any) -> None:
    parser = commands.add_parser("backtest", help="score past forecasts against what happened")
    parser.set_defaults(run=_backtest)
    source.add_options(parser)
    add = parser.add_argument
    add(
        "--models",
        "--model",
        type=_names,
        action="extend",
        help=f"the models to score (default: {','.join(_MODELS)})",
    )
    add(
        "--origins",
        type=_years,
        metavar="1999,2009",
        help="the last fitted year of each forecast (default: up to 3, a horizon apart)",
    )
    add("--horizon", type=int, default=10, help="years or periods to forecast (default: 10)")
    add("--draws", type=int, help="posterior draws in each chain (default: the model's)")
    add("--chains", type=int, help="the number of chains (default: the model's)")
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    output.add_option(parser, "backtest", "DIR")
    add("--report", action="store_true", help="write report.html too")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="fit in N processes of this machine")
    add("--scheduler", metavar="ADDRESS", help="fit on the workers of a Dask scheduler")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--cache",
        type=Path,
        metavar="DIR",
        help="where to keep finished fits (default: fits under --out)",
    )
    add("--no-cache", action="store_true", help="keep no fits")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _years(text: str) -> list[int]:
    if not re.fullmatch(r"\d{1,4}(, ?\d{1,4})*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of years, such as 1999,2009.")
    return [int(year) for year in text.split(",")]


def _backtest(options: argparse.Namespace) -> None:
    data = source.read(options)
    names = [*_FILES, _REPORT] if options.report else _FILES
    output.check_folder(options.out, [*names, _CAUSES], source.input_files(options))
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"--out needs a folder, but {options.out} cannot be one ({error.strerror}). "
            "Choose another name."
        ) from None

    from bayesmort.catalog import by_name

    models = {name: by_name(name) for name in options.models or _MODELS}
    if options.workers is not None:
        check_count("--workers", options.workers)
    result = bm.backtest(
        models,
        data,
        options.origins,
        options.horizon,
        seed=options.seed,
        executor=options.workers or options.scheduler,
        cache=None if options.no_cache else options.cache or options.out / "fits",
        draws=options.draws,
        chains=options.chains,
    )
    if result.cells.empty:
        raise ValueError(f"Every fit failed, the first with {result.scores['error'].iloc[0]}")
    _warn_of_pandemic(models, data, int(result.scores["origin"].max()))
    wrote = _save(result, options.out, options.report)
    print(f"{result}\n\nSeed {result.seed}. {wrote}")


def _warn_of_pandemic(models: dict[str, Any], data: Any, last_origin: int) -> None:
    """Warn of each model that took the pandemic for trend in its latest fit."""
    from bayesmort.reporting import pandemic

    fitted = data.sel(year=slice(None, last_origin))
    advice = "This command has no --shocks, so give a model with named years to bm.backtest."
    for name, model in models.items():
        cautions = pandemic.model_findings(model, fitted)
        output.warn_of_pandemic((f"{caution} {advice}" for caution in cautions), name)


def _save(result: Any, out: Path, with_report: bool) -> str:
    """Write the results, and return the lines to print about them.

    An earlier run's report would not match the new tables, so it is removed.
    """
    from bayesmort.io.files import drafts

    names = [*_FILES, _REPORT] if with_report else [*_FILES]
    outdated: list[str] = []
    line = ""
    if result.cause_cells.empty:
        heading = ",".join(result.by_cause.reset_index().columns).encode()
        outdated, line = output.earlier_table(out / _CAUSES, heading, "no causes were scored")
    else:
        names.append(_CAUSES)
    message = output.describe(out, names) + line
    if not with_report and (out / _REPORT).is_file():
        if output.is_signed(out / _REPORT):
            outdated.append(_REPORT)
            message += f"\nRemoved the earlier {_REPORT}. Add --report for a new one"
        else:
            message += f"\nKept {_REPORT}, which is not about this run"
    with drafts(out, names, outdated) as files:
        _write(files, result)
        if with_report:
            output.sign(bm.report(result, files[_REPORT]))
    return message


def _write(files: dict[str, Path], result: Any) -> None:
    import matplotlib

    matplotlib.use("agg")
    from bayesmort.io.spreadsheets import write_csv
    from bayesmort.reporting.figures.backtest import calibration, skill

    write_csv(result.scores, files["scores.csv"])
    for name in ("summary", "by_age", "by_horizon", "by_cause"):
        if path := files.get(f"{name}.csv"):
            write_csv(getattr(result, name).reset_index(), path)
    for plot in (calibration, skill):
        plot(result).savefig(files[f"{plot.__name__}.png"], dpi=150)
