"""The options for a file with a row for each life."""

import argparse
from typing import Any

# Messages name the reader's arguments, so these say how to type them.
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
    """The options, as `bm.read_records` takes them."""
    given = {name: getattr(options, name) for name in FLAGS}
    if given["window"]:
        given["window"] = [None if bound == "open" else bound for bound in given["window"]]
    if given["drop"] == ["all"]:
        given["drop"] = True
    return given
