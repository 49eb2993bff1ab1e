"""The exact ages of members and their spouses on the day of the valuation."""

import datetime

import numpy as np

from bayesmort.actuarial.surfaces.lifelines import AgeRange
from bayesmort.io.lives import times
from bayesmort.io.lives.split import YEAR, is_leap
from bayesmort.valuation.basis.dates import in_words, in_years
from bayesmort.valuation.members.file import MemberFile


def of_members(file: MemberFile, date: datetime.date, table: AgeRange) -> np.ndarray:
    """Return the members' ages."""
    age, role = exact(file, "age", "birth", date)
    file.fault(np.isnan(age), f"no usable {role}", role, "Fill it in")
    check_range(file, age, role, table, np.True_)
    return age


def exact(
    file: MemberFile, age_role: str, birth_role: str, date: datetime.date
) -> tuple[np.ndarray, str]:
    """Return ages, or NaN, and the role to name in a fault. An age and a birth must agree."""
    stated = _stated(file, age_role)
    if birth_role not in file.columns:
        return stated, age_role
    born, is_exact = _from_birth(file, birth_role, date)
    if age_role not in file.columns:
        return born, birth_role
    fix = (
        "Correct one of them, or the date of the valuation. If the ages are those of another day, "
        f"give ignore={file.columns[age_role].name!r}"
    )
    differs = np.abs(file.numbers[age_role] - born) > 1 + 0.5 * (not is_exact)
    problem = f"{_named(age_role)} that its birth does not give on {in_words(date)}"
    file.fault(differs, problem, age_role, fix)
    # A whole age has been rounded, and the birth says by how much.
    is_better = ~np.isnan(born) & is_exact & (file.numbers[age_role] % 1 == 0)
    return np.where(np.isnan(stated) | is_better, born, stated), age_role


def check_range(
    file: MemberFile, ages: np.ndarray, role: str, table: AgeRange, needed: np.ndarray | np.bool_
) -> None:
    """Refuse the needed ages that the table does not have."""
    outside = needed & ((ages < table.youngest) | (ages > table.oldest))
    fix = f"Give ages in the table, which {table}"
    file.fault(outside, f"{_named(role)} outside the table", role, fix)


def _named(role: str) -> str:
    return "a spouse_age" if role.startswith("spouse") else "an age"


def _stated(file: MemberFile, role: str) -> np.ndarray:
    """Return a column's ages. They are exact, unless its name says last or next birthday."""
    ages = file.numbers[role]
    if role in file.columns and (offset := times.to_exact_age(file.columns[role].name, default=0)):
        file.source.note(f"{offset:+} makes an exact age of {file.columns[role].name!r}.")
        return np.where(ages % 1 == 0, np.maximum(ages + offset, 0), ages)
    return ages


def _from_birth(file: MemberFile, role: str, date: datetime.date) -> tuple[np.ndarray, bool]:
    """Return the ages that the births give, and whether those are more than years of birth."""
    births = file.births[role]
    order = file.order_of_dates
    file.fault(births.ambiguous & (order is None), times.AMBIGUOUS, role, times.GIVE_THE_ORDER)
    born = births.ticks(order) / YEAR
    is_valid = (born >= times.EARLIEST) & (born <= times.LATEST)
    invalid = ~is_valid & ~births.empty
    example = file.columns[role].iloc[invalid.argmax()]
    fix = times.how_to_write(example, "Give a date, as 1950-12-31")
    file.fault(invalid, f"no usable {role}", role, fix)
    born = np.where(is_valid, born, np.nan)
    whose = "spouses' " if role == "spouse_birth" else ""
    if births.are_dates or (born % 1 > 0).any() or not is_valid.any():
        file.source.note(f"{whose}ages are exact, on {in_words(date)}.")
        today = _in_calendar_of(born, date) if births.are_dates else in_years(date)
        return np.round(today - born, 10), True
    file.source.note(f"only the {whose}years of birth are given, so each is taken at its middle.")
    return in_years(date) - born - 0.5, False


def _in_calendar_of(born: np.ndarray, date: datetime.date) -> np.ndarray:
    """Return the date as a decimal year, with leap days as in each year of birth.

    An age is then whole on a birthday.
    """
    common, leap = times.birthdays(np.round([in_years(date) * YEAR]), by_calendar=True) / YEAR
    return date.year + np.where(is_leap(np.floor(born)), leap, common)
