"""The columns of a members' file. Each has a role, is harmless, or is ignored by the user."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayesmort.data.cells import canonical, text_of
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
_BIRTH = lives.NAMES["birth"] + "|birth year|year of birth|yob"
_AMOUNT = (
    f"(({_PERIOD})?(amount|pension( amount)?)|({_PERIOD})(annuity|benefit))"
    f"({_PERIOD}|{_PER}|{_UNIT}){{0,2}}"
)
_SPOUSE = "(spouse|partner|dependant|dependent|widow(er)?|survivor|sp|second life)s?"
_SHARE = "(share|fraction|proportion|percent(age)?|pct)"
_RISE = "(increase|escalation|indexation)s?"
_RULE = "( (rate|basis|type|rule))?"
_DID = "(death in deferment|death before retirement|did|dbr)"
NAMES = {
    "age": _AGE,
    "birth": f"(members? )?({_BIRTH})",
    "sex": standard.NAMES["sex"],
    "amount": _AMOUNT,
    "status": "(member(ship)? )?status|member (type|category)",
    "deferred": "deferred|deferment",
    "pension_age": "(normal )?(pension|retirement) age|n[pr]a",
    "term": "term",
    "guarantee": "guarantee",
    "increase": f"(pension |in payment |post retirement )?{_RISE}{_RULE}( in payment)?",
    "revaluation": f"(deferred |deferment |pre retirement )?reval(uation)?{_RULE}( in deferment)?"
    f"|(deferred|deferment|pre retirement) {_RISE}{_RULE}|{_RISE}{_RULE} in deferment",
    "spouse_age": f"{_SPOUSE} {_AGE}|age of spouse",
    "spouse_birth": f"{_SPOUSE} ({_BIRTH})|({_BIRTH})( of)? {_SPOUSE}|sdob",
    "spouse_sex": f"{_SPOUSE} (sex|gender)|(sex|gender) of spouse",
    "spouse_share": f"({_SPOUSE}( pension)?|reversion(ary)?) {_SHARE}|reversion",
    "spouse_amount": f"(contingent |{_PERIOD})?({_SPOUSE}|contingent|reversionary) {_AMOUNT}",
    "proportion_married": f"(({_SHARE}|prop|probability) )?married( {_SHARE})?|marital( status)?",
    "death_in_deferment": f"({_SPOUSE}( pension| {_SHARE})?( on)? )?{_DID}"
    f"( {_SPOUSE})?( pension)?( {_SHARE})?",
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
_HISTORY = "(date )?(joined|hired)|(hire|join(ing)?|entry) date|date of (hire|joining|entry)"
# Any other column could hold a term of the pension, in a language or a code that we do not know.
_HARMLESS = re.compile(
    (
        f"(?!number$)((({_WHOSE})s?){{0,3}}({_WHAT})|{_REMARKS}|{_HISTORY}|member|employee|employer"
        "|scheme|section|company|department|occupation|job title|mobile|index|row|line)\\d{0,2}"
    ).replace(" ", "")
)
_UNNAMED = re.compile(r"(column|unnamed)\d+")
_IN_A_REMARK = r"\b(?:died|dead|deceased|deferred|transferred|commuted|suspended)\b"


class MemberRoles(ListRoles):
    """The roles in a members' file."""

    def role_of(self, name: object) -> str | None:
        # Names are matched without their signs, and this one turns money into a share.
        if "%" in text_of(name) and name not in self.chosen.values():
            as_a_share = super().role_of(f"{name} percentage")
            if as_a_share == "spouse_share":
                return as_a_share
        return super().role_of(name)

    def columns(self, names: Sequence[str], role: str) -> list[int]:
        # Of several columns, an error proposes the first. That must not be a monthly amount.
        places = super().columns(names, role)
        return sorted(places, key=lambda i: not re.search(YEARLY, canonical(names[i])))


def check_unused(
    listing: Listing, roles: ListRoles, dims: Collection[str], grouped: Collection[str]
) -> None:
    """Refuse the unused columns that could change a value.

    `dims` are those of the forecast, and `grouped` the columns that make the groups.
    """
    unused = unsettled(listing, roles)
    named_for_dims = set(map(compact_name, dims))
    suspect = [
        name
        for name, column in unused.items()
        if compact_name(name) in named_for_dims
        or not (name in grouped or _is_harmless(name, column))
    ]
    if not suspect:
        return
    used = listing.columns
    rivals = [
        f" {used[role].name!r} is read as the {role}, and so {name!r} is not."
        for name in suspect
        if (role := roles.role_of(name)) in used
    ]
    raise DataError(
        f"{listing.source.name} has columns that are not used, and could change the value: "
        f"{quoted(suspect)}.{''.join(rivals)} Give each its role, as in columns={{'its role': "
        f"{suspect[0]!r}}}; the roles are {', '.join(NAMES)}. A further pension needs a row of "
        f"its own. Only if they do not change the payments, give ignore={suspect!r}."
    )


def _is_harmless(name: str, column: pd.Series) -> bool:
    bare = compact_name(name)
    if re.fullmatch(_REMARKS, bare):
        return not column.astype(str).str.contains(_IN_A_REMARK, case=False).any()
    if _UNNAMED.fullmatch(bare):  # pandas and R write the numbers of the rows under no name.
        numbers = np.sort(pd.to_numeric(column.astype(str), errors="coerce").to_numpy(float))
        return bool((np.diff(numbers) >= 1).all() and numbers[-1] <= 10 * len(numbers))
    return bool(_HARMLESS.fullmatch(bare))
