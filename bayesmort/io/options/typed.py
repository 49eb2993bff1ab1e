"""The values of reading options, from the text that is typed on the command line."""

import re
from typing import Any


def pair(text: str) -> tuple[str, str]:
    """Parse `NAME=VALUE`."""
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise ValueError(f"{text!r} is not a pair. Write it as NAME=VALUE.")
    return name, value


def mapping(texts: list[str]) -> dict[str, str]:
    return dict(map(pair, texts))


def groups(texts: list[str]) -> dict[str, list[str]]:
    """Collect the values of repeated `NAME=VALUE` under their names."""
    grouped: dict[str, list[str]] = {}
    for name, value in map(pair, texts):
        grouped.setdefault(name, []).append(value)
    return grouped


def relabellings(texts: list[str]) -> dict[str, dict[str, str]]:
    """Collect repeated `KEY:OLD=NEW` as `{key: {old: new}}`."""
    changes: dict[str, dict[str, str]] = {}
    for text in texts:
        if (match := re.fullmatch(r"([\w. ]+):(.*)=(.+)", text)) is None:
            raise ValueError(f"{text!r} is not a change. Write it as KEY:OLD=NEW.")
        changes.setdefault(match[1], {})[match[2]] = match[3]
    return changes


def units(texts: list[str]) -> dict[str, float]:
    """Parse each `MEASURE=SIZE`, or a bare size that applies to both deaths and exposures."""
    sizes: dict[str, float] = {}
    for text in texts:
        measure, _, size = text.rpartition("=")
        try:
            sizes |= dict.fromkeys([measure] if measure else ["deaths", "exposure"], float(size))
        except ValueError:
            raise ValueError(
                f"{text!r} is not a unit. Write it as 10000, or as exposure=12."
            ) from None
    return sizes


def whole_number(texts: list[str]) -> int:
    if not texts[-1].isdecimal():
        raise ValueError(f"{texts[-1]!r} is not a whole number.")
    return int(texts[-1])


def age_or_none(texts: list[str]) -> int | bool:
    """Parse the first age of an open group, or return False for `none`."""
    return False if texts[-1].lower() in ("none", "false") else whole_number(texts)


def whole_numbers(texts: list[str]) -> list[int]:
    return [whole_number([part.strip()]) for text in texts for part in text.split(",")]


def window(texts: list[str]) -> list[str | None]:
    return [None if bound == "open" else bound for bound in texts[-2:]]


def kinds_or_all(texts: list[str]) -> Any:
    return texts == ["all"] or texts


def last(texts: list[str]) -> str:
    return texts[-1]
