"""Which columns of a list of lives give each life's birth, entry, exit and death."""

import re

import numpy as np
import pandas as pd

from bayesmort.data.cells import canonical
from bayesmort.errors import DataError
from bayesmort.io.listing import Listing
from bayesmort.io.lives import matching, times
from bayesmort.io.lives.columns import NAMES
from bayesmort.io.lives.matching import ListRoles
from bayesmort.io.roles import compact_name, no_column

_COUNTS = re.compile(
    "n|count|number|freq(uency)?|weights?|((no|number)(of)?)?(lives|members|policies|deaths)"
)
_OF_DEATH = re.compile(r"death|died|dead(?!line)|deceased|\bdod\b|alive|\bstatus\b")
_NOT_THE_LIFES_DEATH = re.compile(
    "cause|place|benefit|spouse|partner|father|mother|marital|civil|smok|employ|econom|health"
)
_NO_EXIT = re.compile(f"(spouse|partner)s?({NAMES['birth']})|{NAMES['amount']}".replace(" ", ""))
_FIRST_CELLS = 100


def arranged(listing: Listing, roles: ListRoles) -> Listing:
    """Return the list with the roles that its columns really have, or refuse a missing role."""
    positions = dict(listing.positions)
    columns = listing.columns
    if "died" in positions and "death_date" not in positions and _holds_times(columns["died"]):
        positions["death_date"] = positions.pop("died")
    if "birth" in positions and "entry_age" in positions:
        positions.setdefault("entry", positions.pop("entry_age"))
    listing = listing._replace(positions=positions)
    _check_complete(listing)
    _check_unused(listing, roles)
    return listing


def _holds_times(column: pd.Series) -> bool:
    first = times.Times.of(column[column.notna().to_numpy()].iloc[:_FIRST_CELLS])
    is_time = np.isfinite(first.days).any(0) | (first.numbers >= times.EARLIEST)
    return bool(2 * is_time.sum() > (~first.empty).sum())


def _check_complete(listing: Listing) -> None:
    source = listing.source
    roles = listing.positions.keys()
    names = list(listing.table)
    if not roles & {"birth", "entry_age"}:
        age = next((name for name in listing.unused if canonical(name) == "age"), "its name")
        raise DataError(
            f"{no_column(source, 'birth', names)} If there is only the age at entry, give "
            f"columns={{'entry_age': {age!r}}}."
        )
    if "entry" not in roles:
        raise no_column(source, "entry", names)
    if not roles & {"died", "death_date"}:
        raise DataError(
            f"{no_column(source, 'died', names)} It may hold a status, or dates of death."
        )
    if not roles & {"exit", "death_date"}:
        raise no_column(source, "exit", names)


def _check_unused(listing: Listing, roles: ListRoles) -> None:
    """Refuse unused columns that could change the deaths or the time at risk.

    The rest are factors, such as a region, which matter only if the user asks for them.
    """
    source = listing.source
    names = list(matching.unsettled(listing, roles))
    # Beside each other under the titles Men and Women, the columns are `Men entry` and so on.
    tails = {_tail(column.name) for role, column in listing.columns.items() if role != "id"} - {""}
    beside = [name for name in names if _tail(name) in tails]
    if len(set(map(_tail, beside))) > 2:
        raise matching.second_list(beside, source)
    if counts := [name for name in names if _COUNTS.fullmatch(compact_name(name))]:
        raise DataError(
            f"{source.name}: each row is one life, but {matching.quoted(counts)} may say how many "
            f"it stands for. If so, repeat each row that often. If not, give ignore={counts!r}."
        )
    has_exit = "exit" in listing.positions
    suspect = [
        name
        for name in names
        if (_OF_DEATH.search(canonical(name)) and not _NOT_THE_LIFES_DEATH.search(canonical(name)))
        or roles.role_of(name) in ("birth", "entry", "exit", "died", "death_date", "sex")
        # With no column of exits, any other date may be the day on which a life left.
        or (not has_exit and _may_hold_exits(name, listing.table[name]))
    ]
    if suspect:
        raise DataError(
            f"{source.name} has columns that are not used, and could say who died or left, or "
            f"when: {matching.quoted(suspect)}. Give each its role, which is exit, died or "
            "death_date, as in columns={'exit': 'its name'}. Only if they do not matter, give "
            f"ignore={suspect!r}."
        )


def _may_hold_exits(name: str, column: pd.Series) -> bool:
    """Whether a column holds times, other than a spouse's birth or amounts as large as years."""
    return not _NO_EXIT.fullmatch(compact_name(name)) and _holds_times(column)


def _tail(name: object) -> str:
    return canonical(name).partition(" ")[2]
