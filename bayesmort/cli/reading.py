"""The flags for reading files, which are made from the readers' declared options.

A command that reads several files tells their flags apart by a prefix, as in `--curve-sheet`.
"""

import argparse
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bayesmort.io.options.declaration import Option


def add_flags(
    parser: argparse.ArgumentParser, title: str, options: Mapping[str, Option], prefix: str = ""
) -> None:
    """Add a group of flags, one for each option."""
    add = parser.add_argument_group(title).add_argument
    for name, option in options.items():
        flag, *placeholders = _usage(option, prefix).split()
        choices = f" One of: {' '.join(option.choices)}" if option.choices else ""
        add(
            flag,
            dest=_destination(name, prefix),
            action="extend",
            nargs=len(placeholders),
            metavar=tuple(placeholders),
            choices=option.choices or None,
            help=(option.meaning + choices).replace("%", "%%"),
        )


def keywords(
    flags: argparse.Namespace, options: Mapping[str, Option], prefix: str = ""
) -> dict[str, Any]:
    """Return the options whose flags were typed, as a reader's keyword arguments."""
    values = {}
    for name, option in options.items():
        if texts := getattr(flags, _destination(name, prefix)):
            try:
                values[name] = option.from_text(texts)
            except ValueError as error:
                raise ValueError(f"{flag_of(option, prefix)}: {error}") from None
    return values


def refuse_flags(
    flags: argparse.Namespace, options: Mapping[str, Option], prefix: str, reason: str
) -> None:
    """Refuse the flags of options that do not apply. The reason follows the words "not apply"."""
    for name in keywords(flags, options, prefix):
        raise ValueError(f"{flag_of(options[name], prefix)} does not apply {reason}. Leave it out.")


def flag_of(option: Option, prefix: str = "") -> str:
    return _usage(option, prefix).split()[0]


def with_flags(message: str, options: Mapping[str, Option], prefix: str = "") -> str:
    """Add to a message the flags that stand for the arguments that it names."""
    # A name with an underscore is no ordinary word, and so counts without an equals sign.
    patterns = (re.escape(name) + (r"\b" if "_" in name else "(?==)") for name in options)
    if not (named := re.findall(rf"(?<![\w'])({'|'.join(patterns)})", message)):
        return message
    usage = ", ".join(dict.fromkeys(_usage(options[name], prefix) for name in named))
    gap = "\n" if "\n" in message else " "
    return f"{message}{gap}On the command line: {usage}"


@contextmanager
def advising_flags(options: Mapping[str, Option], prefix: str = "") -> Iterator[None]:
    """Apply `with_flags` to the warnings and to any error that the block raises."""
    show = warnings.showwarning

    def show_with_flags(message: Warning | str, *where: Any, **more: Any) -> None:
        show(with_flags(str(message), options, prefix), *where, **more)

    warnings.showwarning = show_with_flags
    try:
        yield
    except ValueError as error:
        if (advised := with_flags(str(error), options, prefix)) != str(error):
            error.args = (advised,)
        raise
    finally:
        warnings.showwarning = show


def _usage(option: Option, prefix: str) -> str:
    return f"--{prefix}-{option.usage.removeprefix('--')}" if prefix else option.usage


def _destination(name: str, prefix: str) -> str:
    return f"{prefix}_{name}".replace("-", "_") if prefix else name
