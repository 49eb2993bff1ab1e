"""The `bayesmort` command. Each module adds its subcommands, and imports PyMC only to run one."""

import argparse
import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import bayesmort as bm
from bayesmort.cli import backtest, experience, forecast, report, source, value


def main(argv: Sequence[str] | None = None) -> int:
    # Imports and figures make very many objects that last. Collecting them as often as Python does
    # by default, and once more at exit, would take a tenth of a forecast's time.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # On Windows, redirected output has a code page that lacks most of the world's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    options = _parser().parse_args(words)
    options.arguments = words[1:]
    if getattr(options, "out", None):
        from bayesmort.io.text import as_path

        options.out = as_path(options.out)  # The shells of Windows do not expand "~".
    try:
        with warnings.catch_warnings(), bm.quiet(options.quiet):
            warnings.showwarning = partial(_show_once, set())
            options.run(options)
    except (ValueError, OSError) as error:
        print(f"bayesmort: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("bayesmort: interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bayesmort", description=bm.__doc__)
    parser.add_argument("--version", action="version", version=bm.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (source, forecast, experience, value, backtest, report):
        module.register(commands)
    for command in commands.choices.values():
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _show_once(shown: set[str], message: Any, *_: Any, **__: Any) -> None:
    """Print a warning, unless the same message has been printed before."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"bayesmort: warning: {message}", file=sys.stderr)
