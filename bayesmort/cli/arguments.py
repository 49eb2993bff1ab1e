"""Parsers for the option values that several commands take."""

import argparse
import re


def span(text: str) -> slice:
    """Parse a range such as `0-100`, which includes both ends."""
    match = re.fullmatch(r"(\d+)-(\d+)\+?", text)
    if match is None or int(match[1]) > int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range. Write it as FIRST-LAST.")
    return slice(int(match[1]), int(match[2]))
