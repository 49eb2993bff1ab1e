"""The options for a file with a row for each life."""

import argparse
from typing import Any

# Error messages name the reader's arguments. These are the equivalent command-line flags.
FLAGS = {
    "by": "--by COLUMN",
    "window": "--window FIRST LAST",
    "weights": "--weights amount",
    "dates": "--dates ORDER",
    "drop": "--drop KIND",
}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a list of lives").add_argument
    add("--records", action="store_true", help="DATA has a row for each life")
    add("--by", action="append", metavar="COLUMN", help="tells populations apart; repeatable")
    add("--window", nargs=2, metavar=("FIRST", "LAST"), help="years or days of the study, or open")
    add("--weights", choices=["lives", "amount"], help="default: lives")
    add("--dates", choices=["day_first", "month_first"], help="default: as the dates show")
    add(
        "--drop",
        action="append",
        metavar="KIND",
        help="faulty rows to leave out, or all; repeatable",
    )


def arguments(options: argparse.Namespace) -> dict[str, Any]:
    """Return the options as keyword arguments of `bm.read_records`."""
    keywords = {name: getattr(options, name) for name in FLAGS}
    if keywords["window"]:
        keywords["window"] = [None if bound == "open" else bound for bound in keywords["window"]]
    if keywords["drop"] == ["all"]:
        keywords["drop"] = True
    return keywords
