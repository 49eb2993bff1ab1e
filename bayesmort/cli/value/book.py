"""The flags that describe a valuation: its members, date, rates and benefits."""

import argparse
import re
from pathlib import Path
from typing import Any

import bayesmort as bm
from bayesmort.cli import reading, standard
from bayesmort.cli.value import mortality
from bayesmort.io.options import typed
from bayesmort.io.options.declaration import Option, declared
from bayesmort.io.options.files import FileOptions
from bayesmort.io.options.lists import MemberOptions

_FREQUENCIES = {"yearly": 1, "half-yearly": 2, "quarterly": 4, "monthly": 12}
_OF_MEMBERS = declared(MemberOptions)
_OF_CURVES = declared(FileOptions)
# The flags that stand for arguments of `bm.value`, by those arguments' names.
_TERMS = {
    name: Option(f"--{name.replace('_', '-')} {placeholder}", "")
    for name, placeholder in {
        "date": "DATE",
        "year": "YEAR",
        "by": "COLUMN",
        "frequency": "TIMES",
        "timing": "advance",
        "increase": "RATE",
        "revaluation": "RATE",
        "spouse_share": "SHARE",
        "proportion_married": "SHARE",
        "age_difference": "YEARS",
        "death_in_deferment": "SHARE",
    }.items()
}
_ADVISED = _OF_MEMBERS | _TERMS | mortality.ADVISED | {"inflation": Option("--inflation RATE", "")}
_YEARS = range(1500, 2200)
_INDEX = re.compile(r"([A-Za-z]+)=(.+)")
_RATE = re.compile(r"[-+]?\d*\.?\d+(e-?\d+)?%?")


def add_options(parser: argparse.ArgumentParser) -> None:
    mortality.add_options(parser)
    add = parser.add_argument
    add("members", metavar="MEMBERS", help="a file with age or birth, sex and amount")
    add("--by", action="append", metavar="COLUMN", help="give each group's value; repeatable")
    add("--own-deaths", action="store_true", help="simulate each member's time of death")
    add(
        "--population",
        action="append",
        metavar="country=NAME",
        help="a label that all members have; repeatable",
    )
    group = parser.add_argument_group("the date and the rates")
    days = group.add_mutually_exclusive_group().add_argument
    days(
        "--date",
        help="the valuation date, such as 2026-03-31 (default for a fit: its forecast's start)",
    )
    days("--year", type=int, help="value the book on 1 January of this year")
    rates = group.add_mutually_exclusive_group(required=True).add_argument
    rates(
        "--interest", type=float, metavar="RATE", help="the yearly rate of interest, such as 0.03"
    )
    rates("--curve", metavar="FILE", help="spot rates, in the columns term and rate")
    group.add_argument(
        "--inflation",
        action="append",
        metavar="RATE",
        help="a rate such as 0.025, or a curve's file; repeat it for each index, as CPI=0.025",
    )
    add = parser.add_argument_group("the benefits, where a member has none stated").add_argument
    add(
        "--frequency",
        type=_frequency,
        default=1,
        metavar="TIMES",
        help=f"{', '.join(_FREQUENCIES)}, or the payments in a year (default: yearly)",
    )
    add(
        "--timing",
        choices=["advance", "arrears"],
        default="advance",
        help="whether each payment is at the start or the end of its period (default: advance)",
    )
    add(
        "--increase",
        default=0,
        metavar="RATE",
        help="the yearly increase in payment, such as 0.02 or 'CPI max 5%%'",
    )
    add(
        "--revaluation",
        metavar="RATE",
        help="the yearly increase in deferment (default: --increase)",
    )
    add(
        "--spouse-share",
        type=float,
        metavar="SHARE",
        help="the spouse's pension as a share of the member's, such as 0.5",
    )
    add(
        "--proportion-married",
        type=float,
        metavar="SHARE",
        help="the chance of having a spouse, where that is not known",
    )
    add(
        "--age-difference",
        type=float,
        metavar="YEARS",
        help="the years by which a husband is older than his wife",
    )
    add(
        "--death-in-deferment",
        type=float,
        metavar="SHARE",
        help="the share of the pension that a spouse gets at once if the member dies in deferment",
    )
    reading.add_flags(parser, "how to read the members", _OF_MEMBERS)
    reading.add_flags(parser, "how to read the curve", _OF_CURVES, "curve")
    reading.add_flags(parser, "how to read a curve of inflation", _OF_CURVES, "inflation")


def _frequency(text: str) -> int:
    if not (text in _FREQUENCIES or text.isdecimal()):
        raise argparse.ArgumentTypeError(f"Give {', '.join(_FREQUENCIES)}, or a whole number.")
    return _FREQUENCIES.get(text) or int(text)


def check(flags: argparse.Namespace) -> None:
    """Refuse flags that do not go together, before anything is read."""
    mortality.check(flags)
    if flags.year is not None and flags.year not in _YEARS:
        raise ValueError(f"--year takes a calendar year, such as 2026, and not {flags.year}.")
    if flags.date is not None and _year(flags) not in _YEARS:
        raise ValueError(f"--date takes a day such as 2026-03-31, and not {flags.date}.")


def files(flags: argparse.Namespace) -> list[str]:
    """Return the name of every file that the valuation reads, as it was typed."""
    curves = [text for text in _inflation_by_index(flags).values() if not _RATE.fullmatch(text)]
    named = [*standard.files(flags), flags.improvements, flags.members, flags.curve, *curves]
    return list(dict.fromkeys(filter(None, named)))


def moved(flags: argparse.Namespace, places: dict[str, Path]) -> argparse.Namespace:
    """Return the flags with each of their `files` replaced by its entry in `places`."""

    def at_its_place(text: str) -> str:
        label, _, name = text.partition("=")
        if text not in places and name in places:
            return f"{label}={places[name]}"
        return str(places.get(text, text))

    values = vars(flags).copy()
    for name in ("basis", "followed_by", "scale", "inflation"):
        values[name] = values[name] and [*map(at_its_place, values[name])]
    for name in ("improvements", "members", "curve"):
        values[name] = values[name] and at_its_place(values[name])
    return argparse.Namespace(**values)


def value(flags: argparse.Namespace) -> tuple[Any, int]:
    """Return the result of `bm.value`, and the seed."""
    interest, inflation = _interest(flags), _inflation(flags)
    future, seed = mortality.read(flags, _year(flags))
    populations = future.surface.domain.populations
    keywords = {name: getattr(flags, name) for name in (*_TERMS, "own_deaths")}
    keywords |= reading.keywords(flags, _OF_MEMBERS) | _shared_labels(flags, populations)
    by_dim = {dim: Option(f"--population {dim}=NAME", "") for dim in populations if dim != "sex"}
    with reading.advising_flags(_ADVISED | by_dim):
        result = bm.value(
            future, flags.members, interest, inflation=inflation, seed=seed, **keywords
        )
    return result, seed


def notes(result: Any) -> list[str]:
    """Return the notes on what was read, with the flags for any arguments that they name."""
    return [reading.with_flags(note, _ADVISED) for note in result.attrs["notes"].splitlines()]


def _year(flags: argparse.Namespace) -> int | None:
    from bayesmort.valuation.basis.dates import year_of

    return year_of(flags.date, flags.year)


def _interest(flags: argparse.Namespace) -> Any:
    if flags.curve is None:
        reading.refuse_flags(flags, _OF_CURVES, "curve", "without --curve")
        return flags.interest
    return _curve(flags.curve, flags, "curve")


def _inflation(flags: argparse.Namespace) -> Any:
    texts = _inflation_by_index(flags)
    if all(map(_RATE.fullmatch, texts.values())):
        reading.refuse_flags(flags, _OF_CURVES, "inflation", "without a file in --inflation")
    rates = {
        index: _rate(text) if _RATE.fullmatch(text) else _curve(text, flags, "inflation")
        for index, text in texts.items()
    }
    return rates.get("", rates or None)


def _inflation_by_index(flags: argparse.Namespace) -> dict[str, str]:
    """Parse each `[INDEX=]RATE_OR_FILE`. An index with no name is ""."""
    typed_texts = flags.inflation or []
    matches = [(_INDEX.fullmatch(text), text) for text in typed_texts]
    texts = {match[1].upper() if match else "": match[2] if match else t for match, t in matches}
    if len(texts) < len(typed_texts) or ("" in texts and len(texts) > 1):
        raise ValueError("Give --inflation once, or once for each index, as CPI=0.025.")
    return texts


def _rate(text: str) -> float:
    return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _curve(path: str, flags: argparse.Namespace, prefix: str) -> Any:
    keywords = reading.keywords(flags, _OF_CURVES, prefix)
    with reading.advising_flags(_OF_CURVES, prefix):
        return bm.read_curve(path, **keywords)


def _shared_labels(flags: argparse.Namespace, populations: dict[str, Any]) -> dict[str, Any]:
    """Return the labels that `--population` gives to all members, by dimension."""
    labels = {}
    for dim, text in typed.mapping(flags.population or []).items():
        if dim == "sex" or dim not in populations:
            raise ValueError(
                f"--population cannot set {dim!r}: the mortality's populations differ by "
                f"{' and '.join(populations) or 'nothing'}, and a sex needs a column. Leave it out."
            )
        labels[dim] = next((one for one in populations[dim].tolist() if str(one) == text), text)
    return labels
