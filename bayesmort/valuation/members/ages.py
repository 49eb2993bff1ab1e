"""The exact ages of members and their spouses on the day of the valuation."""

import datetime

import numpy as np

from bayesmort.actuarial.lifelines import AgeRange
from bayesmort.io.lives import times
from bayesmort.io.lives.split import YEAR
from bayesmort.valuation.dates import in_words, in_years
from bayesmort.valuation.members.file import MemberFile


def of_members(file: MemberFile, date: datetime.date, table: AgeRange) -> np.ndarray:
    """Return the members' ages. Where a row has both an age and a birth, they must agree."""
    age = stated = _stated(file, "age")
    role = "age"
    if "birth" in file.columns:
        born, is_exact = _from_birth(file, date)
        if "age" not in file.columns:
            role = "birth"
        elif (differs := np.abs(file.numbers["age"] - born) > 1 + 0.5 * (not is_exact)).any():
            fix = (
                f"Correct one of them, or the date of the valuation. If the ages are those of "
                f"another day, give ignore={file.columns['age'].name!r}"
            )
            problem = f"an age that its birth does not give on {in_words(date)}"
            file.fault(differs, problem, "age", fix)
        # A whole age has been rounded, and the birth says by how much.
        is_better = ~np.isnan(born) & is_exact & (file.numbers["age"] % 1 == 0)
        age = np.where(np.isnan(stated) | is_better, born, stated)
    _check(file, age, role, table, np.True_)
    return age


def of_spouses(file: MemberFile, married: np.ndarray, table: AgeRange) -> np.ndarray:
    """Return the spouses' ages, or 0 where there is no spouse's pension."""
    age = _stated(file, "spouse_age")
    _check(file, age, "spouse_age", table, married)
    return np.where(married, age, 0)


def _stated(file: MemberFile, role: str) -> np.ndarray:
    """Return a column's ages. They are exact, unless its name says last or next birthday."""
    ages = file.numbers[role]
    if role in file.columns and (offset := times.to_exact_age(file.columns[role].name, default=0)):
        file.source.note(f"{offset:+} makes an exact age of {file.columns[role].name!r}.")
        return np.where(ages % 1 == 0, np.maximum(ages + offset, 0), ages)
    return ages


def _from_birth(file: MemberFile, date: datetime.date) -> tuple[np.ndarray, bool]:
    """Return the ages that the births give, and whether those are more than years of birth."""
    births = times.Times.of(file.columns["birth"])
    order = file.options["dates"] or times.shown_order([births])
    file.fault(births.ambiguous & (order is None), times.AMBIGUOUS, "birth", times.GIVE_THE_ORDER)
    born = births.ticks(order) / YEAR
    is_valid = (born >= times.EARLIEST) & (born <= times.LATEST)
    invalid = ~is_valid & ~births.empty
    example = file.columns["birth"].iloc[invalid.argmax()]
    fix = times.how_to_write(example, "Give a date, as 1950-12-31")
    file.fault(invalid, "no usable birth", "birth", fix)
    born = np.where(is_valid, born, np.nan)
    if births.are_dates or (born % 1 > 0).any():
        file.source.note(f"ages are exact, on {in_words(date)}.")
        return in_years(date) - born, True
    file.source.note("only the years of birth are given, so each is taken at its middle.")
    return in_years(date) - born - 0.5, False


def _check(
    file: MemberFile, ages: np.ndarray, role: str, table: AgeRange, needed: np.ndarray | np.bool_
) -> None:
    file.fault(needed & np.isnan(ages), f"no usable {role}", role, "Fill it in")
    outside = needed & ((ages < table.youngest) | (ages > table.oldest))
    whose = "a spouse_age" if role == "spouse_age" else "an age"
    file.fault(
        outside, f"{whose} outside the table", role, f"Give ages in the table, which {table}"
    )
