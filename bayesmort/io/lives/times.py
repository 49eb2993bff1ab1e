"""Dates, decimal years and decimal ages, however they are written."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmort.data.cells import EMPTY_MARKS, distinct_cells, normalised, text_of
from bayesmort.data.labels import AGE_OFFSETS
from bayesmort.data.limits import OLDEST_AGE
from bayesmort.io.lives.split import YEAR, is_leap

ORDERS = ("day_first", "month_first")
# A spreadsheet's #N/A is not among these: it marks a look-up that failed.
EMPTY = EMPTY_MARKS | {"-"}
EARLIEST = 1500
LATEST = 2500
# Administrators write this year for "has not happened".
NEVER = 9999
# The problem and the fix, for a date whose order nothing shows.
AMBIGUOUS = "a date that could be day-first or month-first"
GIVE_THE_ORDER = "Give dates='day_first' or 'month_first'"

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_CLOCK = re.compile(r"[ t:]+\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m|z|utc|[-+]\d\d:?\d\d)?$")
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?", re.ASCII)
_PART = re.compile(r"([0-9]+)(?:st|nd|rd|th)?|([a-z]+)")
_LEAP_DAY = 59
_NO_DAY = np.nan, np.nan


class Times(NamedTuple):
    """A column of times, with every possible reading of each cell.

    Attributes:
        days: Days since 1970, with shape (2, row): read day first, and read month first. An
            impossible reading is NaN, and the two are equal where the order does not matter.
        numbers: The cells that are decimal years or ages, and NaN elsewhere.
        empty: A mask of the empty cells.
    """

    days: np.ndarray
    numbers: np.ndarray
    empty: np.ndarray

    @classmethod
    def of(cls, column: pd.Series) -> "Times":
        empty = column.isna().to_numpy()
        nothing = np.broadcast_to(np.nan, (2, len(column)))
        if pd.api.types.is_datetime64_any_dtype(column):
            moments = pd.DatetimeIndex(column).tz_localize(None).to_numpy()
            days = np.where(empty, np.nan, moments.astype("datetime64[D]").astype(float))
            return cls(np.broadcast_to(days, nothing.shape), nothing[0], empty)
        if pd.api.types.is_any_real_numeric_dtype(column) and not (column >= 1e7).any():
            return cls(nothing, column.to_numpy(float, na_value=np.nan), empty)
        codes, cells = distinct_cells(column)
        texts = [_text(cell) for cell in cells]
        readings = np.array([_readings(text) for text in texts]).T
        empty = np.array([text in EMPTY for text in texts])
        return cls(readings[:2, codes], readings[2, codes], empty[codes])

    @property
    def are_dates(self) -> bool:
        return np.isfinite(self.days).any(0).sum() > np.isfinite(self.numbers).sum()

    @property
    def are_ages(self) -> bool:
        return not self.are_dates and 2 * (self.numbers <= OLDEST_AGE).sum() > (~self.empty).sum()

    @property
    def ambiguous(self) -> np.ndarray:
        return np.abs(self.days[0] - self.days[1]) > 0

    def ticks(self, order: str | None) -> np.ndarray:
        """Return the times in ticks, with NaN for invalid dates and unresolved ambiguous ones."""
        if not self.are_dates:
            return np.round(np.where(np.abs(self.numbers) < 1e4, self.numbers, np.nan) * YEAR)
        return _in_ticks(self.days_in(order))

    def days_in(self, order: str | None) -> np.ndarray:
        """Return the days since 1970 in this order, or with None those of unambiguous dates."""
        if order:
            return self.days[ORDERS.index(order)]
        return np.where(self.ambiguous, np.nan, np.fmin(*self.days))


def shown_order(columns: Sequence[Times]) -> str | None:
    """Return the order of day and month that all unambiguous dates share, or None."""
    shown = [
        order
        for i, order in enumerate(ORDERS)
        if any((np.isfinite(one.days[i]) & np.isnan(one.days[1 - i])).any() for one in columns)
    ]
    return shown[0] if len(shown) == 1 else None


def how_to_write(cell: Any, otherwise: str) -> str:
    """Return the fix for a cell that is no date. `otherwise` serves where the cause is unknown."""
    text = _text(cell)
    if re.fullmatch(r"[1-7]\d{4}([.,]\d+)?|[3-9]\d{3}", text):
        return (
            "It may be a spreadsheet's day number: there, give the column a date format and save "
            "the file again"
        )
    if re.fullmatch(r"\d\d?\W\w+\W\d\d", _CLOCK.sub("", text)):
        return "Write the year with four digits, since two do not show the century"
    return otherwise


def to_exact_age(name: object, default: float) -> float:
    """Return what to add to whole ages, by the kind of age that their column's name gives."""
    for kind, words in {"last": r"last|alb\b", "next": "next", "exact": "near|exact"}.items():
        if re.search(words, _text(name)):
            return AGE_OFFSETS[kind]
    return default


def birthdays(birth: np.ndarray, by_calendar: bool) -> np.ndarray:
    """Return each birthday's offset from 1 January, in the layout of `Lives.birthday`.

    With `by_calendar`, a birthday keeps its date, and 29 February falls on 1 March in a common
    year. Otherwise it falls at the same fraction of every year.
    """
    year, within = np.divmod(birth, YEAR)
    if not by_calendar:
        return np.broadcast_to(within, (2, len(birth)))
    leap = is_leap(year.astype(int))
    day = within // (YEAR // (365 + leap))
    in_common = day - (leap & (day > _LEAP_DAY))
    in_leap = day + (~leap & (day >= _LEAP_DAY))
    return np.array([in_common * (YEAR // 365), in_leap * (YEAR // 366)])


def window_in_ticks(window: Any) -> tuple[float, float]:
    """Return the start and end of the study in ticks. It includes all of its last year or day."""
    bounds = [None, None] if window is None else window
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        start = -np.inf if bounds[0] is None else _bound(bounds[0], False)
        end = np.inf if bounds[1] is None else _bound(bounds[1], True)
        if start < end:
            return start, end
    raise ValueError(
        "window takes a first and a last year or day, as in (2012, 2019) or "
        f'("2012-04-01", "2020-03-31"), with None for an open side; not {window!r}.'
    )


def _bound(value: Any, is_last: bool) -> float:
    day, other, number = _readings(_text(value))
    if EARLIEST <= number <= LATEST:
        return round((number + (is_last and number % 1 == 0)) * YEAR)
    return float(_in_ticks(np.array([day + is_last]))[0]) if day == other else np.nan


def _in_ticks(days: np.ndarray) -> np.ndarray:
    is_valid = np.abs(days) < 1e7
    dates = np.where(is_valid, days, 0).astype("datetime64[D]")
    starts = dates.astype("datetime64[Y]")
    year = starts.astype(int) + 1970
    within = (dates - starts).astype(int) * (YEAR // (365 + is_leap(year)))
    return np.where(is_valid, year * YEAR + within, np.nan)


def _text(cell: Any) -> str:
    return normalised(text_of(cell)).lower().lstrip("'")


def _readings(text: str) -> tuple[float, float, float]:
    """Return a cell read as a day-first date, as a month-first date and as a number, or NaNs."""
    if packed := re.fullmatch(r"([0-9]{4})([0-9]{2})([0-9]{2})(\.0)?", text):
        text = "-".join(packed.groups()[:3])
    elif len(text) > 60:
        return *_NO_DAY, np.nan
    elif _NUMBER.fullmatch(text):
        return *_NO_DAY, float(text.replace(",", "."))
    parts = [digits or word for digits, word in _PART.findall(_CLOCK.sub("", text))]
    if len(parts) != 3:
        return *_NO_DAY, np.nan
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        day = _day(first, second, third)
        return day, day, np.nan
    days = _day(third, second, first), _day(third, first, second)
    if not (first.isdigit() and second.isdigit()):  # A named month shows nothing of the order.
        days = (np.fmin(*days),) * 2
    return *days, np.nan


def _day(year: str, month: str, day: str) -> float:
    """Return the days since 1970, or NaN for an invalid date or an ambiguous two-digit year."""
    named = [i for i, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month)]
    with suppress(ValueError, OverflowError):
        if len(year) == 4:
            date = datetime.date(int(year), named[0] if named else int(month), int(day))
            return date.toordinal() - _EPOCH
    return np.nan
