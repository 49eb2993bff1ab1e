"""Spouses' pensions: their size, who has a spouse, and how old the spouse is."""

import datetime

import numpy as np

from bayesmort.actuarial.surfaces.lifelines import AgeRange
from bayesmort.errors import DataError
from bayesmort.io.lives.columns import SEX
from bayesmort.valuation.basis.terms import BookTerms
from bayesmort.valuation.members import ages, pensions
from bayesmort.valuation.members.file import MemberFile

_SIZES = {"spouse_share", "spouse_amount"}
# If no spouse's pension is above this, they may be percentages.
_LARGEST_PERCENTAGE = 100


def terms_of(
    file: MemberFile,
    member: dict[str, np.ndarray],
    is_dependant: np.ndarray,
    defaults: BookTerms,
    date: datetime.date,
    table: AgeRange,
) -> dict[str, np.ndarray]:
    """Return the spouses' terms, given the members' `age`, `amount` and `deferred`.

    `proportion_married` is 0 wherever no spouse can be paid. `death_in_deferment` is NaN where such
    a death has no benefit of its own.
    """
    _check_that_a_share_is_given(file, defaults)
    age, role = ages.exact(file, "spouse_age", "spouse_birth", date)
    is_known = ~np.isnan(age)
    # A widow's pension ends with her, so the book's assumptions do not apply to it. A spouse's
    # birth in her row is that of the member who died.
    assumed = np.where(is_dependant, 0.0, _or_nan(defaults.proportion_married))
    married = _filled(file.numbers["proportion_married"], np.where(is_known, 1, assumed))
    assumed_share = np.where(is_dependant, 0.0, _or_nan(defaults.spouse_share))
    share = _filled(_shares(file, member["amount"], defaults.frequency), assumed_share)
    fix = "Give the spouse's share of the pension, or 0 for none"
    unshared = is_known & np.isnan(share) & (married > 0)
    file.fault(unshared, f"a {role} but no spouse_share", "spouse_share", fix)
    share = np.nan_to_num(share)
    default_early = np.where(share > 0, _or_nan(defaults.death_in_deferment), np.nan)
    early = _filled(file.numbers["death_in_deferment"], default_early)
    early = np.where(member["deferred"] > 0, early, np.nan)
    is_covered = ((share > 0) | (early > 0)) & (married != 0)
    if defaults.proportion_married is not None and is_covered.any() and is_known[is_covered].all():
        file.source.warn(
            "proportion_married= has no effect, since every spouse's age is known. To apply it to "
            "those spouses, give it as a column."
        )
    age = _filled(age, _assumed_ages(file, member["age"], defaults, is_covered & ~is_known))
    fix = (
        "Fill it in. For spouses who are not known, give a proportion married and the years by "
        "which a husband is older, as in proportion_married=0.8, age_difference=3"
    )
    file.fault(
        is_covered & np.isnan(age + married) & ~np.isnan(member["age"]),
        f"no usable {role}",
        role,
        fix,
    )
    ages.check_range(file, age, role, table, is_covered)
    return {
        "spouse_age": np.where(is_covered, age, 0),
        "spouse_share": np.where(is_covered, share, 0),
        "proportion_married": np.where(is_covered, married, 0),
        "death_in_deferment": np.where(is_covered, early, np.nan),
    }


def _check_that_a_share_is_given(file: MemberFile, defaults: BookTerms) -> None:
    if defaults.spouse_share is not None or file.columns.keys() & _SIZES:
        return
    given = {"death_in_deferment=": defaults.death_in_deferment}
    if "death_in_deferment" not in file.columns:
        given["proportion_married="] = defaults.proportion_married
        if (column := file.columns.get("proportion_married")) is not None:
            given[f"The column {column.name!r}"] = np.nansum(file.numbers["proportion_married"])
    if names := [name for name, value in given.items() if value]:
        raise DataError(
            f"{names[0]} needs the size of the spouses' pensions, which {file.source.name} does "
            "not give. Add a column spouse_share, or give all one, as in spouse_share=0.5; or 0 "
            "if spouses get nothing."
        )


def _shares(file: MemberFile, amount: np.ndarray, frequency: int) -> np.ndarray:
    """Return each spouse's pension as a share of the member's, or NaN where neither is given."""
    stated = file.numbers["spouse_share"]
    if "spouse_amount" not in file.columns:
        return stated
    name = file.columns["spouse_amount"].name
    pension = pensions.yearly_amounts(file, "spouse_amount", frequency)
    is_chosen = "spouse_amount" in (file.options["columns"] or {})
    largest = np.nanmax(file.numbers["spouse_amount"], initial=0)
    if 0 < largest <= _LARGEST_PERCENTAGE and not is_chosen:
        raise DataError(
            f"{file.source.name}: the numbers under {name!r} could be money or shares. Say which, "
            f"with columns={{'spouse_amount': {name!r}}} or columns={{'spouse_share': {name!r}}}."
        )
    fix = "Give a spouse who is already paid a row of their own"
    file.fault((amount == 0) & (pension > 0), "a spouse_amount but no amount", "spouse_amount", fix)
    implied = pension / np.where(amount > 0, amount, np.inf)
    fix = "Correct one of them, or name the column that does not count in ignore="
    differs = (np.abs(implied - stated) > 0.01) & (amount > 0)
    file.fault(differs, "a spouse_amount that its spouse_share does not give", "spouse_amount", fix)
    return _filled(implied, stated)


def _assumed_ages(
    file: MemberFile, age: np.ndarray, defaults: BookTerms, needed: np.ndarray
) -> np.ndarray:
    """Return the spouses' ages by the book's age difference. One of the same sex has none."""
    if not (defaults.age_difference and needed.any()):
        return age + _or_nan(defaults.age_difference)
    if "sex" not in file.columns:
        raise DataError(
            f"age_difference= is the years by which a husband is older, and {file.source.name} "
            "does not say who is a man. Add a column sex, or the spouses' ages."
        )
    is_man = file.labels("sex", SEX).are("male")
    has_a_husband = ~is_man
    if "spouse_sex" in file.columns:
        stated = file.labels("spouse_sex", SEX)
        has_a_husband = np.where(stated.codes < 0, has_a_husband, stated.are("male"))
    return age + defaults.age_difference * (has_a_husband.astype(int) - is_man)


def _or_nan(value: float | None) -> float:
    return np.nan if value is None else value


def _filled(values: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values), otherwise, values)
