"""Labels of age groups, periods and sexes, and the grids that they imply."""

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesmort.errors import DataError

# Well above real use; they stop one mistyped value from building a huge grid.
OLDEST_AGE = 150
LONGEST_RECORD = 1000

_SPAN = re.compile(r"(\d{1,9})(?:\.0*)?(?:\s*(\+)|\s*[-\u2013]\s*(\d{1,9}))?", re.ASCII)
_SEXES = {
    **dict.fromkeys(["female", "females", "f", "women"], "female"),
    **dict.fromkeys(["male", "males", "m", "men"], "male"),
    **dict.fromkeys(["total", "both", "t"], "total"),
}


class Span(NamedTuple):
    """An age group or a period. A bare number says nothing about its width."""

    start: int
    width: float | None

    def __str__(self) -> str:
        if self.width == np.inf:
            return f"{self.start}+"
        if self.width is None or self.width == 1:
            return str(self.start)
        return f"{self.start}-{self.start + int(self.width) - 1}"


def parse_age(label: str) -> Span:
    span = _parse_span(label)
    if span is None or span.start > OLDEST_AGE:
        raise DataError(
            f"{label!r} is not an age. Write a whole number up to {OLDEST_AGE}, "
            "a range such as 1-4, or an open group such as 85+."
        )
    return span


def parse_year(label: str) -> Span:
    span = _parse_span(label)
    if span is None or span.width == np.inf:
        raise DataError(f"{label!r} is not a year. Write one such as 1990, or 1990-1994.")
    return span


def parse_sex(label: str) -> str:
    if label.lower() not in _SEXES:
        raise DataError(f"{label!r} is not a sex. Write female, male or total.")
    return _SEXES[label.lower()]


def _parse_span(label: str) -> Span | None:
    match = _SPAN.fullmatch(label)
    if match is None:
        return None
    start, is_open, end = match.groups()
    if end is not None:
        return Span(int(start), int(end) - int(start) + 1) if int(end) >= int(start) else None
    return Span(int(start), np.inf if is_open else None)


def age_grid(groups: Iterable[Span], open_age: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower bound and width of each group. Ages that no group covers get their own."""
    spans = sorted(set(groups), key=lambda span: (span.start, span.width or 0))
    widths = _age_widths(spans)
    if open_age is False and widths[-1] == np.inf:
        raise DataError(f"The last age group is {spans[-1]}, but open_age=False. Leave it out.")
    if open_age:
        widths[-1] = np.inf
    grid = {span.start: width for span, width in zip(spans, widths, strict=True)}
    for (span, following), width in zip(pairwise(spans), widths, strict=False):
        end = span.start + width
        if end > following.start:
            raise DataError(
                f"The age groups {span} and {following} overlap. "
                "Use one set of groups for all years and populations."
            )
        if width == 1:
            grid |= dict.fromkeys(range(int(end), following.start), 1)
        elif end < following.start:
            grid[int(end)] = following.start - end
    ages = np.array(sorted(grid))
    return ages, np.array([grid[age] for age in ages], dtype=float)


def _age_widths(spans: list[Span]) -> list[float]:
    if any(span.width not in (None, np.inf) for span in spans):
        # Beside labels such as 1-4, a bare number is one year of age.
        return [span.width or 1 for span in spans]
    steps = [following.start - span.start for span, following in pairwise(spans)]
    # Groups widen with age, so a long step before a single year is a row that was left out.
    single = max((i + 1 for i, step in enumerate(steps) if step == 1), default=0)
    steps = [1] * single + steps[single:]
    steps.append(steps[-1] if steps else 1)
    return [span.width or max(step, 1) for span, step in zip(spans, steps, strict=True)]


def year_step(years: np.ndarray) -> int:
    """The spacing of the regular grid that holds these years."""
    return int(np.gcd.reduce(np.diff(years))) if len(years) > 1 else 1


def year_grid(periods: Iterable[Span]) -> np.ndarray:
    """Return the first year of each period, with the periods that were left out put in."""
    spans = sorted(set(periods), key=lambda span: (span.start, span.width or 0))
    first, last = spans[0], spans[-1]
    if last.start - first.start > LONGEST_RECORD:
        raise DataError(
            f"The years run from {first} to {last}, more than {LONGEST_RECORD} apart. "
            "Look for a mistyped year."
        )
    step = int(max(span.width or 0 for span in spans))
    for span in spans if step else []:
        if (span.width or 1) != step or (span.start - first.start) % step:
            raise DataError(
                f"The period {span} does not fit a run of {step}-year periods from {first.start}. "
                "Remove partial or overlapping periods."
            )
    step = step or year_step(np.array([span.start for span in spans]))
    return np.arange(first.start, last.start + 1, step)
