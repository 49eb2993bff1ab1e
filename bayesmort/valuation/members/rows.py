"""Rows that are no living member's pension: deaths, leavers, repeats and totals."""

import datetime
import re

import numpy as np

from bayesmort.data.cells import canonical
from bayesmort.errors import DataError
from bayesmort.io.listing import first_saying
from bayesmort.io.lives import repeats, times
from bayesmort.io.lives.columns import DEAD, DIED, LEFT
from bayesmort.io.lives.split import YEAR
from bayesmort.io.roles import compact_name
from bayesmort.valuation.basis.dates import in_words
from bayesmort.valuation.members.file import MemberFile

_STATUSES = {
    "pensioner": [
        *("pensioner", "current pensioner", "retired", "retiree", "annuitant", "in payment"),
        "in pay",
    ],
    "dependant": ["widow", "widower", "spouse", "dependant", "dependent", "beneficiary"],
    "deferred": [
        *("deferred", "deferred member", "deferred pensioner", "deferred vested", "preserved"),
        *("vested", "terminated vested"),
    ],
    "active": ["active", "active member", "employee"],
    "alive": ["alive", "living", "in force"],
    "dead": DEAD,
    "left": ["left", "transferred out", "commuted", "refunded", "expired", *LEFT],
}
_PAID = ("pensioner", "dependant", "deferred", "active")
_TITLE_OF_LEAVERS = r"^(deaths|dead|deceased|leavers|exits)( members| pensioners)?( in)?[ \d/-]*$"
_MEANINGS = {label: status for status, labels in _STATUSES.items() for label in labels}
_TOTAL = r"\W*(?:(?:.* )?(?:sub[ -]?)?total(?:s|e)?(?:\W.*)?|summe|gesamt|totaal|average)\W*"
# These may label a total too, but Sum is also a surname.
_PERHAPS_A_TOTAL = r"\W*(?:sum|all(?: members)?)?\W*"


def statuses(file: MemberFile, date: datetime.date, is_dimension: bool) -> np.ndarray:
    """Return each row's status, and refuse those who have died or left.

    The status is "pensioner", "dependant", "deferred" or "active", or "" where the file does not
    say. If it is also a dimension of the forecast, it may have any label.
    """
    fix = f"Remove those who had died or left by {in_words(date)}, and unmark any others"
    for role in ("died", "death_date"):
        if role in file.columns:
            file.reject(_marks_a_death(file, role), f"a death under {_name(file, role)}", role, fix)
    if "status" not in file.columns:
        if title := first_saying(_TITLE_OF_LEAVERS, file.captions):
            raise DataError(
                f"{file.source.name} is titled {title}, so its members may have died or left. "
                "Give the list of those who are alive, or add a column of their status."
            )
        return np.full(len(file.table), "")
    status = file.labels("status", _MEANINGS)
    file.reject(status.are("dead", "left"), "a member who has died or left", "status", fix)
    label = status.unknown[0][:40] if status.unknown else ""
    fix = (
        f"Say whether each means pensioner, deferred or dead, as in labels={{'status': "
        f"{{{label!r}: 'its meaning'}}}}"
    )
    if not is_dimension:
        file.fault((status.codes < 0) & ~status.empty, "an unknown status", "status", fix)
        file.fault(status.empty, "no status", "status", "Fill it in")
    known = [one if one in _PAID else "" for one in status.labels]
    return np.array([*known, ""])[status.codes]


def check_repeats(file: MemberFile) -> None:
    """Refuse rows that share an id. Without an id, equal rows may be different members."""
    if "id" not in file.columns:
        return
    ids = file.columns["id"]
    codes, rows = repeats.sharing_an_id(ids)
    copies = repeats.copies(file.table, rows)
    file.reject(copies.rows, copies.words, "", copies.fix)
    again = np.zeros(len(ids), bool)
    again[rows] = True
    again[rows[np.unique(codes[rows], return_index=True)[1]]] = False
    fix = (
        "Keep one row for each. Only if they are separate pensions, give "
        f"ignore={_name(file, 'id')}"
    )
    file.fault(again, "the id of an earlier row", "id", fix)


def check_totals(file: MemberFile) -> None:
    """Refuse a row that is labelled as a total, or that adds up the others and has no label."""
    table = file.table
    of_roles = [file.columns[role].name for role in ("id", "sex", "age") if role in file.columns]
    labels = [
        column
        for name, column in table.items()
        if name in of_roles or compact_name(name).endswith("name") or name == table.columns[0]
    ]
    is_total = np.zeros(len(table), bool)
    for column in labels:
        if column.dtype.kind not in "biufM":
            is_total |= column.astype(str).str.fullmatch(_TOTAL, case=False).to_numpy(bool)
    amounts = np.nan_to_num(file.numbers["amount"])
    largest = amounts.argmax()
    if len(table) > 2 and np.isclose(amounts.sum(), 2 * amounts[largest], rtol=1e-3):
        is_total[largest] |= any(
            column.count() >= len(table) - 1
            and re.fullmatch(_PERHAPS_A_TOTAL, canonical(column.iloc[largest]))
            for column in labels
        )
    file.reject(is_total, "a total", "", "Remove it: each row must be one pension")


def _marks_a_death(file: MemberFile, role: str) -> np.ndarray:
    """Return a mask of the cells that hold a date or any other mark, except those for "alive"."""
    status = file.labels(role, DIED)
    never = times.Times.of(file.columns[role]).ticks(times.ORDERS[0]) // YEAR == times.NEVER
    return ~(status.empty | status.are(False) | never)


def _name(file: MemberFile, role: str) -> str:
    return repr(file.columns[role].name)
