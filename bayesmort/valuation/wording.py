"""A book's increases and spouses' pensions in words, for the record of a valuation."""

import numpy as np
import pandas as pd

from bayesmort.valuation.basis.increases import Increase
from bayesmort.valuation.basis.terms import BookTerms
from bayesmort.valuation.cash_flows.components import distinct

_MOST_NAMED = 5


def of_benefits(members: pd.DataFrame, defaults: BookTerms) -> dict[str, str]:
    """Return a phrase for each of "increases", "revaluation" and "spouses" that applies."""
    deferred = members[members["deferred"] > 0]
    increases = _increases(members, "increase")
    revaluation = _increases(deferred, "revaluation")
    if not revaluation and _increases(deferred, "increase"):
        revaluation = "0%"  # Left unsaid, it would be taken to equal the increases.
    phrases = {
        "increases": increases,
        "revaluation": revaluation,
        "spouses": _spouses(members[members["proportion_married"] > 0], defaults),
    }
    return {name: phrase for name, phrase in phrases.items() if phrase}


def _increases(members: pd.DataFrame, role: str) -> str:
    columns = [members[f"{role}_{field}"].to_numpy() for field in Increase._fields]
    if not any(column.any() for column in columns[:2]):
        return ""
    _, fields = distinct(*columns)
    if len(fields[0]) > _MOST_NAMED:
        return "each member's own"
    increases = sorted(Increase(*row) for row in zip(*fields, strict=True))
    return "; ".join(map(str, increases)) + (" (by member)" if len(increases) > 1 else "")


def _spouses(members: pd.DataFrame, defaults: BookTerms) -> str:
    if members.empty:
        return ""
    clauses = [f"{_span(members['spouse_share'])} of the member's pension"]
    if (married := members["proportion_married"]).min() < 1:
        clauses.append(f"{_span(married[married < 1])} married, where that is not known")
    if (years := defaults.age_difference) is not None:
        older = "older" if years >= 0 else "younger"
        clauses.append(f"a husband is {abs(years):g} years {older}, where an age is not known")
    early = members["death_in_deferment"][members["deferred"] > 0]
    if early.notna().any():
        clauses.append(f"{_span(early)} at once on death in deferment")
    if early.isna().any():
        whose = "for other deferred members" if early.notna().any() else "on death in deferment"
        clauses.append(f"{whose} it starts at the member's pension age")
    return "; ".join(clauses)


def _span(shares: pd.Series) -> str:
    """Return the range of some fractions, as in "50% to 67%"."""
    ends = (f"{100 * share:.3g}%" for share in (np.nanmin(shares), np.nanmax(shares)))
    return " to ".join(dict.fromkeys(ends))
