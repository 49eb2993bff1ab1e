"""The `report` and `compare` commands, which work from saved fits."""

import argparse
import glob
from pathlib import Path
from typing import Any

import bayesmort as bm
from bayesmort.cli import forecast, output


def register(commands: Any) -> None:
    parser = commands.add_parser("report", help="write the report of a saved fit")
    parser.set_defaults(run=_report)
    add = parser.add_argument
    add("fit", type=Path, metavar="FIT", help="a saved fit, such as forecast/fit.nc")
    forecast.add_outlook(parser)
    add("--seed", type=int, help="the forecast's random seed (default: the fit's)")
    output.add_option(parser, "report.html", "FILE")

    parser = commands.add_parser("compare", help="rank saved fits of the same data")
    parser.set_defaults(run=_compare)
    add = parser.add_argument
    add("fits", nargs="+", type=Path, metavar="FIT", help="two or more saved fits")
    add(
        "--method",
        choices=["loo", "waic"],
        default="loo",
        help="the score to rank by (default: loo)",
    )
    output.add_option(parser, "comparison.html", "FILE")


def _report(options: argparse.Namespace) -> None:
    from bayesmort.plotting.png import drawing_in_parallel

    _prepare(options.out, [options.fit])
    with drawing_in_parallel():
        _write_report(options)


def _write_report(options: argparse.Namespace) -> None:
    from bayesmort.reporting import pandemic

    fit = bm.load(options.fit)
    forecast.check_outlook(options, fit.data)
    output.warn_of_pandemic(pandemic.findings(fit))
    wrote = output.describe_file(options.out)
    bm.report(fit, options.out, seed=options.seed, **forecast.outlook(options))
    print(f"{fit}\n\n{wrote}")


def _compare(options: argparse.Namespace) -> None:
    paths = list(dict.fromkeys(path for one in options.fits for path in _matches(one)))
    if len(paths) < 2:
        raise ValueError("compare ranks two or more saved fits. Give another file.")
    _prepare(options.out, paths)

    from bayesmort.reporting import pandemic
    from bayesmort.reporting.report import of_comparison

    # Each run of `forecast` calls its file fit.nc, and then only the folder tells them apart.
    distinct = len({path.stem for path in paths}) == len(paths)
    fits = {path.stem if distinct else str(path): bm.load(path) for path in paths}
    scores = bm.compare(fits, options.method)
    for name, fit in fits.items():
        output.warn_of_pandemic(pandemic.findings(fit), name)
    wrote = output.describe_file(options.out)
    of_comparison.page(scores, fits).write(options.out)
    print(f"{scores.to_string(float_format='{:.2f}'.format)}\n\n{wrote}")


def _matches(path: Path) -> list[Path]:
    """Return the files that a name such as *.nc stands for, which Windows leaves to a program."""
    found = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
    return [Path(name) for name in found] or [path]


def _prepare(out: Path, fits: list[Path]) -> None:
    """Select a backend that needs no display, and refuse an output path that is one of the fits."""
    import matplotlib

    from bayesmort.io.files import check_target

    matplotlib.use("agg")
    if check_target(out).resolve() in [path.resolve() for path in fits]:
        raise ValueError(f"--out would overwrite the fit {out}. Choose a name such as report.html.")
