"""The columns of a members' file. Each has a role, is harmless, or is ignored by the user."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayesmort.data.cells import canonical
from bayesmort.errors import DataError
from bayesmort.io import roles as standard
from bayesmort.io.listing import Listing
from bayesmort.io.lives import columns as lives
from bayesmort.io.lives.matching import ListRoles, quoted, unsettled
from bayesmort.io.roles import compact_name

_PERIOD = "annual|yearly|half yearly|quarterly|monthly|fortnightly|weekly"
_PER = "p[amw]|pcm|(per|a) (annum|year|quarter|month|fortnight|week)"
YEARLY = r"annu(al|m|el)|year|\bp\W?a\b|jahr|jaar"
_UNIT = "000s?|k|gbp|eur|usd|cad|aud|chf"
_AGE = "age( (last|nearest|next)( birthday)?)?"
NAMES = {
    "age": _AGE,
    "birth": lives.NAMES["birth"] + "|birth year|year of birth|yob",
    "sex": standard.NAMES["sex"],
    "amount": f"(({_PERIOD})?(amount|pension( amount)?)|({_PERIOD})(annuity|benefit))"
    f"({_PERIOD}|{_PER}|{_UNIT}){{0,2}}",
    "status": "(member(ship)? )?status|member (type|category)",
    "deferred": "deferred|deferment",
    "pension_age": "(normal )?(pension|retirement) age|n[pr]a",
    "term": "term",
    "guarantee": "guarantee",
    "increase": "(pension )?(increase|escalation)( rate)?",
    "spouse_age": f"spouses? {_AGE}",
    "spouse_sex": "spouses? (sex|gender)",
    "spouse_share": "spouses? (share|fraction|proportion|percent(age)?)",
    "died": "died|dead|death|deceased",
    "death_date": lives.NAMES["death_date"],
    "id": lives.NAMES["id"] + "|no|nr|ref(erence)?",
}
_WHOSE = (
    "member(ship)?|pensioner|annuitant|person|employee|employer|customer|client|staff|payroll"
    "|policy( holder)?|contract|scheme|plan|fund|company|spouse|partner|bank|account|record|row"
    "|first|middle|last|full|given|family|maiden|home|work|postal|mobile|contact|unique|ni"
    "|national insurance|social security"
)
_WHAT = (
    "names?|surname|forenames?|initials?|title|salutation|id|identifier|no|nr|num(ber)?"
    "|ref(erence)?|nino|ssn|iban|sort code|address( line)?|street|town|city|county|state|province"
    "|region|country|post(al)? code|zip( code)?|(tele)?phone( no| number)?|e mail( address)?"
)
_REMARKS = "notes?|comments?|remarks?|memo"
_HISTORY = "(date )?(joined|hired)|(hire|join(ing)?) date|date of (hire|joining)"
# Any other column could hold a term of the pension, in a language or a code that we do not know.
_HARMLESS = re.compile(
    (
        f"(?!number$)((({_WHOSE})s?){{0,3}}({_WHAT})|{_REMARKS}|{_HISTORY}|member|employee|employer"
        "|scheme|company|department|occupation|job title|mobile|index|row|line)\\d{0,2}"
    ).replace(" ", "")
)
_UNNAMED = re.compile(r"(column|unnamed)\d+")
_IN_A_REMARK = r"\b(?:died|dead|deceased|deferred|transferred|commuted|suspended)\b"


class MemberRoles(ListRoles):
    """The roles in a members' file."""

    def columns(self, names: Sequence[str], role: str) -> list[int]:
        # Of several columns, an error proposes the first. That must not be a monthly amount.
        places = super().columns(names, role)
        return sorted(places, key=lambda i: not re.search(YEARLY, canonical(names[i])))


def check_unused(listing: Listing, roles: ListRoles, dims: Collection[str]) -> None:
    """Refuse the unused columns that could change a value. `dims` are those of the forecast."""
    unused = unsettled(listing, roles)
    named_for_dims = set(map(compact_name, dims))
    doubtful = [
        name
        for name, column in unused.items()
        if compact_name(name) in named_for_dims or not _is_harmless(name, column)
    ]
    if not doubtful:
        return
    used = listing.columns
    rivals = [
        f" {used[role].name!r} is read as the {role}, and so {name!r} is not."
        for name in doubtful
        if (role := roles.role_of(name)) in used
    ]
    raise DataError(
        f"{listing.source.name} has columns that are not used, and could change the value: "
        f"{quoted(doubtful)}.{''.join(rivals)} Give each its role, as in columns={{'its role': "
        f"{doubtful[0]!r}}}; the roles are {', '.join(NAMES)}. A further pension needs a row of "
        f"its own. Only if they do not change the payments, give ignore={doubtful!r}."
    )


def _is_harmless(name: str, column: pd.Series) -> bool:
    bare = compact_name(name)
    if re.fullmatch(_REMARKS, bare):
        return not column.astype(str).str.contains(_IN_A_REMARK, case=False).any()
    if _UNNAMED.fullmatch(bare):  # pandas and R write the numbers of the rows under no name.
        numbers = np.sort(pd.to_numeric(column.astype(str), errors="coerce").to_numpy(float))
        return bool((np.diff(numbers) >= 1).all() and numbers[-1] <= 10 * len(numbers))
    return bool(_HARMLESS.fullmatch(bare))
