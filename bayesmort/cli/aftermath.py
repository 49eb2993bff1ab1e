"""The options that say what becomes of a shock in the last fitted year."""

import argparse
from collections.abc import Callable
from typing import Any

import bayesmort as bm
from bayesmort.errors import check_between


def add_options(add: Callable[..., Any]) -> None:
    """Add the options by a parser's or a group's `add_argument`."""
    add(
        "--shock-half-life",
        type=float,
        metavar="YEARS",
        help="the time in which a shock in the last year fades by half; 0 if it is over",
    )
    add(
        "--shock-lasting",
        type=float,
        metavar="SHARE",
        help="the share of that shock that never fades",
    )


def check(options: argparse.Namespace) -> None:
    """Refuse values that are out of range."""
    if options.shock_half_life is not None:
        check_between("--shock-half-life", options.shock_half_life, 0, 1000)
    if options.shock_lasting is not None:
        check_between("--shock-lasting", options.shock_lasting, 0, 1)


def keywords(options: argparse.Namespace) -> dict[str, Any]:
    """Return the argument `aftermath` of a forecast, if either option was given."""
    if options.shock_half_life is None and options.shock_lasting is None:
        return {}
    return {"aftermath": bm.Aftermath(options.shock_half_life, options.shock_lasting or 0.0)}
