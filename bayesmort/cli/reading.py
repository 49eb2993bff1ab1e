"""The flags for reading files, which are made from the readers' declared options."""

import argparse
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bayesmort.errors import DataError
from bayesmort.io.options.declaration import Option


def add_flags(parser: argparse.ArgumentParser, title: str, options: Mapping[str, Option]) -> None:
    """Add a group of flags, one for each option."""
    add = parser.add_argument_group(title).add_argument
    for name, option in options.items():
        flag, *placeholders = option.usage.split()
        choices = f" One of: {' '.join(option.choices)}" if option.choices else ""
        add(
            flag,
            dest=name,
            action="extend",
            nargs=len(placeholders),
            metavar=tuple(placeholders),
            choices=option.choices or None,
            help=(option.meaning + choices).replace("%", "%%"),
        )


def keywords(flags: argparse.Namespace, options: Mapping[str, Option]) -> dict[str, Any]:
    """Return the options whose flags were typed, as a reader's keyword arguments."""
    values = {}
    for name, option in options.items():
        if texts := getattr(flags, name):
            try:
                values[name] = option.from_text(texts)
            except ValueError as error:
                raise ValueError(f"{flag_of(option)}: {error}") from None
    return values


def flag_of(option: Option) -> str:
    return option.usage.split()[0]


@contextmanager
def advising_flags(options: Mapping[str, Option]) -> Iterator[None]:
    """Add to a reader's error the flags that stand for the arguments that it advises."""
    try:
        yield
    except DataError as error:
        if named := re.findall(rf"\b({'|'.join(options)})=", str(error)):
            usage = ", ".join(dict.fromkeys(options[name].usage for name in named))
            error.args = (f"{error} On the command line: {usage}",)
        raise
