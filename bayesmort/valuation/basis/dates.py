"""The day of a valuation."""

import calendar
import datetime
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.actuarial.annuities.lifetimes import whole_number


def as_date(date: Any) -> datetime.date:
    """Return the day that a user gave as a date, or as text with the year first."""
    day = None
    with suppress(ValueError):
        if isinstance(date, str):
            day = datetime.datetime.fromisoformat(date.strip())
        elif isinstance(date, datetime.date | np.datetime64) and not pd.isna(date):
            day = pd.Timestamp(date)
    if day is None:
        raise ValueError(
            f"date must be a day of the calendar, written as in '2026-03-31', not {date!r}."
        )
    return day.date()


def year_of(date: Any, year: Any) -> int | None:
    """Return the year of a valuation from a user's `date` or `year`, or None with neither."""
    if date is not None and year is not None:
        raise ValueError("Give date= or year=, not both. A year stands for its 1 January.")
    if date is not None:
        return as_date(date).year
    return None if year is None else whole_number("year", year)


def in_years(date: datetime.date) -> float:
    """Return the start of a day as a decimal year."""
    return date.year + (date.timetuple().tm_yday - 1) / (365 + calendar.isleap(date.year))


def in_words(date: datetime.date) -> str:
    """Return a day as in "31 March 2026"."""
    return f"{date.day} {date:%B} {date.year}"
