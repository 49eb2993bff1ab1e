"""Parsers for the option values that several commands take."""

import argparse
import re
from typing import Any


def span(text: str) -> slice:
    """Parse a range such as `0-100`, which includes both ends."""
    match = re.fullmatch(r"(\d+)-(\d+)\+?", text)
    if match is None or int(match[1]) > int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range. Write it as FIRST-LAST.")
    return slice(int(match[1]), int(match[2]))


def pair(text: str) -> tuple[str, str]:
    """Parse `NAME=VALUE`."""
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not a pair. Write it as NAME=VALUE.")
    return name, value


def unit(text: str) -> dict[str, float]:
    """Parse `MEASURE=SIZE`, or a bare size that applies to both deaths and exposures."""
    measure, _, size = text.rpartition("=")
    try:
        return dict.fromkeys([measure] if measure else ["deaths", "exposure"], float(size))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a unit. Write it as 10000, or as exposure=12."
        ) from None


def relabelling(text: str) -> tuple[str, tuple[str, str]]:
    """Parse `KEY:OLD=NEW` into `(key, (old, new))`."""
    match = re.fullmatch(r"([\w. ]+):(.*)=(.+)", text)
    if match is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a change. Write it as KEY:OLD=NEW.")
    return match[1], (match[2], match[3])


def grouped(pairs: list[tuple[str, Any]] | None) -> dict[str, list]:
    """Collect the values of a repeated `NAME=VALUE` option under their names."""
    groups: dict[str, list] = {}
    for name, value in pairs or ():
        groups.setdefault(name, []).append(value)
    return groups


def label_changes(relabellings: list[tuple[str, Any]] | None) -> dict[str, dict[str, str]]:
    """Turn repeated `--label` options into the `labels` argument of a reader."""
    return {key: dict(changes) for key, changes in grouped(relabellings).items()}
