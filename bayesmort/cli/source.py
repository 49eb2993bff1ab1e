"""The options that choose the data, and the `inspect` command."""

import argparse
import re
from typing import Any

import bayesmort as bm


def register(commands: Any) -> None:
    parser = commands.add_parser("inspect", help="say what a file holds")
    add_options(parser)
    parser.set_defaults(run=lambda options: print(read(options)))


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="?", metavar="DATA", help="a table, or HMD's deaths (default: Denmark)")
    add("exposures", nargs="?", metavar="EXPOSURES", help="HMD's exposures")
    add("--open-age", action="store_true", default=None, help="a table's last age is open")
    add("--sex", type=str.lower, choices=["female", "male", "total"], help="default: each")
    add("--ages", type=span, metavar="0-100", help="default: all")
    add("--years", type=span, metavar="1960-2015", help="default: all")


def span(text: str) -> slice:
    match = re.fullmatch(r"(\d+)-(\d+)\+?", text)
    if match is None or int(match[1]) > int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range. Write it as FIRST-LAST.")
    return slice(int(match[1]), int(match[2]))


def read(options: argparse.Namespace) -> Any:
    if options.exposures:
        data = bm.read_hmd(options.data, options.exposures)
    elif options.data:
        data = bm.read_table(options.data, open_age=options.open_age)
    else:
        data = bm.datasets.denmark()
    chosen = {"sex": options.sex, "age": options.ages, "year": options.years}
    if options.sex == "total" and data.deaths.sizes.get("sex") == 2:
        data = data.sum_sexes()
    elif options.sex and "sex" not in data.deaths.coords:
        # The table has no sex column, so the option says whose it is.
        deaths, exposure = (a.assign_coords(sex=options.sex) for a in (data.deaths, data.exposure))
        data = bm.MortalityData(deaths, exposure, data.age_widths)
    return data.sel(**{dim: labels for dim, labels in chosen.items() if labels is not None})
