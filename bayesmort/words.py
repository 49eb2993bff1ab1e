"""Lists, counts and labels as parts of a sentence."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few distinct items, short enough for a message."""
    names = list(dict.fromkeys(str(item)[:60] for item in items))
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def first_few(items: Sequence[str], most: int = 3) -> list[str]:
    return [*items[:most], f"and {len(items) - most} more"] if len(items) > most else [*items]


def counted(number: float, noun: str) -> str:
    figure = f"{number:,.0f}"
    return f"{figure} {noun}" + "s" * (figure != "1")


def place_of(labels: Mapping[Any, Any]) -> str:
    """Such as 'sex male, age 65'."""
    return ", ".join(f"{dim} {label}" for dim, label in labels.items())
