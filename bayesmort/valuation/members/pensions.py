"""The terms of each member's pension: its yearly amount, its start and its end."""

import re

import numpy as np

from bayesmort.data.cells import canonical
from bayesmort.errors import DataError
from bayesmort.io.listing import first_saying
from bayesmort.io.numbers import IN_MULTIPLES
from bayesmort.valuation.members.columns import YEARLY
from bayesmort.valuation.members.file import MemberFile

# The payments in a year, by the words that say so in a column's name. The first match counts.
_PERIODS = {
    26: r"fortnight|\b(bi|two|2)\W?week",
    13: r"\b(four|4)\W?week|lunar month",
    24: r"(semi|half)\W?month|twice (a |per )?month",
    2: r"half\W?year(ly)?|semi\W?annual|\b(six|6)\W?month",
    52: r"week|\bp\W?w\b|wöchent|hebdo",
    12: r"month|\bmth|\bp\W?c?m\b|monat|mensu|mensil|maand|månad|måned",
    4: r"quarter|\bqtr|quartal|trimestr",
}
# Narrower than the words above, since a title may also date the extract: "Month 12", "3 pm".
_PERIOD_IN_A_CAPTION = r"\b(fortnight|week|month|quarter)ly\b|\bper (fortnight|week|month|quarter)"
_PERIOD_IN_A_CAPTION += "|monatlich|monatsrente|mensu"
_DEFERRED = r"deferred|preserved|\bactives\b|\bactive members"
_IN_YEARS = ("deferred", "term", "guarantee", "pension_age", "age", "spouse_age")
# An active member of this age could retire at once in almost any scheme.
_USUAL_PENSION_AGE = 65
# No pension starts a year after this age or sooner, so a deferment of 1 below it means "yes".
_TOO_YOUNG_TO_RETIRE = 49


def terms_of(
    file: MemberFile, age: np.ndarray, status: np.ndarray, frequency: int
) -> dict[str, np.ndarray]:
    """Return each member's amount, deferment, term and guarantee."""
    _check_units(file)
    _check_captions(file)
    numbers = file.numbers
    fix = "Leave the cell empty for a pension for life, or remove a pension that has ended"
    file.fault(numbers["term"] == 0, "a term of 0", "term", fix)
    return {
        "amount": yearly_amounts(file, "amount", frequency),
        "deferred": _deferments(file, age, status),
        "term": np.nan_to_num(numbers["term"], nan=np.inf),
        "guarantee": np.nan_to_num(numbers["guarantee"]),
    }


def _payments_a_year(name: object) -> int:
    return next(
        (count for count, words in _PERIODS.items() if re.search(words, canonical(name))), 1
    )


def _names_a_period(name: object) -> bool:
    return _payments_a_year(name) > 1 or bool(first_saying(YEARLY, [name]))


def _check_units(file: MemberFile) -> None:
    for role, column in file.columns.items():
        if role in _IN_YEARS and _payments_a_year(column.name) > 1:
            raise DataError(
                f"{file.source.name}: the {role} must be in years, and {column.name!r} is not. "
                "Convert it, and rename the column."
            )
    if "spouse_amount" in file.columns:
        member, spouse = (file.columns[role].name for role in ("amount", "spouse_amount"))
        lacks_period = _payments_a_year(member) > 1 and not _names_a_period(spouse)
        lacks_unit = first_saying(IN_MULTIPLES, [member]) and not first_saying(
            IN_MULTIPLES, [spouse]
        )
        if lacks_period or lacks_unit:
            raise DataError(
                f"{file.source.name}: {spouse!r} may have the period or the unit of {member!r}. "
                "Put them in its own name too, as in 'Spouse monthly pension'."
            )


def _check_captions(file: MemberFile) -> None:
    """Refuse amounts whose period or unit is given only by a title or a footnote."""
    name = file.columns["amount"].name
    if not _names_a_period(name) and (caption := first_saying(_PERIOD_IN_A_CAPTION, file.captions)):
        raise DataError(
            f"{file.source.name} says {caption}, so {name!r} may not be a year's payments. Rename "
            "that column 'Annual pension', 'Monthly pension' or the like."
        )
    caption = first_saying(IN_MULTIPLES, file.captions)
    if caption and not first_saying(IN_MULTIPLES, [name]):
        raise DataError(
            f"{file.source.name} says {caption}, which may give the unit of {name!r}. If so, put "
            "it in that column's name, as in 'Pension (£000)'. If not, remove that text."
        )


def yearly_amounts(file: MemberFile, role: str, frequency: int) -> np.ndarray:
    """Return a year's payments, from amounts for the period that their column's name gives."""
    name = file.columns[role].name
    count = _payments_a_year(name)
    if count > 1:
        if first_saying(YEARLY, [re.sub(_PERIODS[count], " ", canonical(name))]):
            raise DataError(
                f"{file.source.name}: {name!r} names both a year and a shorter period, so it could "
                "hold a year's payments or only one. Rename it with one period, as in 'Annual "
                "pension' or 'Monthly pension'."
            )
        if frequency != count:
            raise DataError(
                f"{file.source.name}: {name!r} is paid {count} times a year, but the valuation has "
                f"{frequency}. Give frequency={count}, or a column of yearly amounts."
            )
        file.source.note(f"a year's amount is {count} times {name!r}.")
    return count * file.numbers[role]


def _deferments(file: MemberFile, age: np.ndarray, status: np.ndarray) -> np.ndarray:
    """Return the years until each pension starts."""
    stated = file.numbers["deferred"]
    in_payment = np.isin(status, ["pensioner", "dependant"])
    # A pensioner below the pension age has retired early.
    to_pension_age = np.where(in_payment, 0, np.maximum(file.numbers["pension_age"] - age, 0))
    fix = "Correct one of them"
    file.fault(in_payment & (stated > 0), "a deferment for a pensioner", "deferred", fix)
    differs = np.abs(stated - to_pension_age) > 1
    file.fault(differs, "a deferment that does not end at the pension_age", "deferred", fix)
    if "deferred" not in (file.options["columns"] or {}) and set(np.nan_to_num(stated)) <= {0, 1}:
        name = file.columns["deferred"].name if "deferred" in file.columns else ""
        fix = (
            "Give the years until payment starts, or a pension_age. If it does start in one year, "
            f"say so with columns={{'deferred': {name!r}}}"
        )
        is_flag = (stated == 1) & (age < _TOO_YOUNG_TO_RETIRE)
        file.fault(is_flag, "a deferment that looks like a yes", "deferred", fix)
    # Where both are given, a whole number of years has been rounded, and a fraction is exact.
    is_rounded = (stated % 1 == 0) & (to_pension_age % 1 > 0)
    years = np.where(np.isnan(stated) | is_rounded, to_pension_age, stated)
    is_waiting = (status == "deferred") | ((status == "active") & (age < _USUAL_PENSION_AGE))
    fix = (
        "Give the age at which payment starts in a column pension_age, or name that column with "
        "columns={'pension_age': 'its name'}"
    )
    undated = is_waiting & np.isnan(years) & ~np.isnan(age)
    file.fault(undated, "a deferred or active member who has no pension_age", "pension_age", fix)
    texts = [file.columns["amount"].name, *file.captions, file.source.name]
    if not file.columns.keys() & {"status", "deferred", "pension_age"} and (
        caption := first_saying(_DEFERRED, texts)
    ):
        fix = f"{fix}. If they are in payment, add a column status that says pensioner"
        problem = f"no pension_age, although {caption} suggests a pension that is yet to start"
        file.fault(age < _USUAL_PENSION_AGE, problem, "pension_age", fix)
    return np.nan_to_num(years)
