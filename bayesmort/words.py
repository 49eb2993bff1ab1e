"""Formatting lists, counts and labels for use in messages."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def listed(items: Iterable[object], most: int = 8) -> str:
    """Return the first few distinct items, joined by commas and short enough for a message."""
    names = list(dict.fromkeys(str(item)[:60] for item in items))
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def first_few(items: Sequence[str], most: int = 3) -> list[str]:
    """Return the first `most` items, followed by "and N more" if any are left out."""
    return [*items[:most], f"and {len(items) - most} more"] if len(items) > most else [*items]


def counted(number: float, noun: str) -> str:
    """Return a count with its noun, such as "1 cell" or "1,200 cells"."""
    figure = f"{number:,.0f}"
    return f"{figure} {noun}" if figure == "1" else f"{figure} {noun}s"


def percentage(fraction: float, decimals: int = 2) -> str:
    """Return a fraction as a rounded percentage with no trailing zeros, such as "4.08%"."""
    return f"{round(100 * fraction, decimals) + 0:g}%"


def place_of(labels: Mapping[Any, Any]) -> str:
    """Return a cell's labels as text, such as 'sex male, age 65'."""
    return ", ".join(f"{dim} {label}" for dim, label in labels.items())
