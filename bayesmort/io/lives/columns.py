"""Which column has which role, and what its labels mean."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.cells import canonical, distinct_cells, text_of
from bayesmort.data.labels import SEXES
from bayesmort.errors import DataError
from bayesmort.io.lives.times import EMPTY
from bayesmort.io.source import Source
from bayesmort.words import listed

NEEDED = ("birth", "entry", "exit", "died")
# The recognised names of each role's column, with their spaces removed.
NAMES = {
    "birth": "birth born dob birthdate dateofbirth",
    "entry": "entry enter start datein entrydate dateofentry startdate entryage ageatentry",
    "exit": "exit end dateout exitdate dateofexit enddate exitage ageatexit",
    "died": "died dead death deceased event status exitstatus exitreason",
    "sex": "sex gender",
    "amount": "amount pension",
    "id": "id memberid policyid personid",
}
_MEANINGS: dict[str, dict[str, Any]] = {
    "sex": {name: sex for name, sex in SEXES.items() if sex != "total"},
    # "d" is not among them: a scheme may mean deferred.
    "died": dict.fromkeys(["1", "true", "t", "yes", "y", "dead", "died", "death", "deceased"], True)
    | dict.fromkeys(
        ["0", "false", "f", "no", "n", "alive", "censored", "other", "active", "in force"], False
    ),
}


def compact_name(name: object) -> str:
    """Return a column's name in lower case, without spaces, points, hyphens or underscores."""
    return re.sub(r"[ .-]", "", canonical(name))


def count_column_names(
    names: Iterable[object], chosen: Mapping[str, str], roles: Mapping[str, str] = NAMES
) -> int:
    """Count the cells of a row that are recognised as column names."""
    recognised = {*" ".join(roles.values()).split(), *map(compact_name, chosen.values())}
    return len(recognised.intersection(map(compact_name, names)))


def find(
    names: Sequence[str],
    chosen: Mapping[str, str],
    by: Sequence[str],
    source: Source,
    roles: Mapping[str, str] = NAMES,
    needed: Sequence[str] = NEEDED,
) -> dict[str, int]:
    """Return the column position of each role, and of each dimension in `by`."""
    written = [compact_name(name) for name in names]
    positions = {}
    named = {dim: dim for dim in by if dim != "sex"} | dict(chosen)
    taken = set(map(compact_name, named.values()))
    for role in dict.fromkeys([*roles, *by]):
        accepted = [compact_name(named[role])] if role in named else {*roles[role].split()} - taken
        # A column that is called by the role itself comes before any other.
        places = [i for i, name in enumerate(written) if name == role and name in accepted]
        places = places or [i for i, name in enumerate(written) if name in accepted]
        fix = f"Name it with columns={{{role!r}: 'its name'}}."
        if len(places) > 1 and role not in ("id", "amount"):
            rivals = " and ".join(repr(names[i]) for i in places[:2])
            raise DataError(f"{source.name}: both {rivals} could be the {role} column. {fix}")
        if len(places) == 1:
            positions[role] = places[0]
        elif role in (*needed, *named, *by):
            raise DataError(
                f"{source.name} has no column {named.get(role, role)!r} among "
                f"{listed(map(repr, names), 12)}. {fix}"
            )
    guessed = [
        f"{names[i]!r} as {r}" for r, i in positions.items() if written[i] != compact_name(r)
    ]
    if guessed:
        source.note(f"read {', '.join(guessed)}.")
    return positions


class Labels:
    """A column with a few distinct labels, encoded as integers.

    Attributes:
        labels: The distinct labels, sorted.
        codes: Each row's position in `labels`, or -1 if it has no valid label.
        empty: A mask of the rows whose cell is empty.
        unknown: The labels that have no meaning in the column's role.
    """

    def __init__(self, column: pd.Series, role: str, changes: Mapping[Any, Any]) -> None:
        codes, cells = distinct_cells(column)
        changed = {canonical(old): new for old, new in changes.items()}
        cells = [changed.get(canonical(cell), cell) for cell in cells]
        # A group may well be called "none" or "NA".
        empty = [canonical(cell) in (EMPTY if role in _MEANINGS else [""]) for cell in cells]
        if role in _MEANINGS:
            meant = [_MEANINGS[role].get(canonical(cell).removesuffix(".")) for cell in cells]
        else:
            meant = _as_labels(cells, empty)
        self.labels = sorted({label for label in meant if label is not None})
        if isinstance(column.dtype, pd.CategoricalDtype) and role not in _MEANINGS:
            ranks = {canonical(label): i for i, label in enumerate(column.cat.categories)}
            self.labels.sort(key=lambda label: ranks.get(canonical(label), len(ranks)))
        places = {label: i for i, label in enumerate(self.labels)}
        self.codes = np.array([places.get(label, -1) for label in meant])[codes]
        self.empty = np.array(empty)[codes]
        parsed = zip(cells, meant, empty, strict=True)
        self.unknown = [
            text_of(cell) for cell, label, blank in parsed if label is None and not blank
        ]


def _as_labels(cells: list, empty: list[bool]) -> list:
    """Return the cells as integers if all are whole numbers, or else as text, as for a code 01."""
    pairs = list(zip(cells, empty, strict=True))
    whole = all(
        blank or re.fullmatch("0|[1-9][0-9]{0,8}", canonical(cell)) for cell, blank in pairs
    )
    texts = [None if blank else unicodedata.normalize("NFC", text_of(c)) for c, blank in pairs]
    return [text and int(canonical(text)) for text in texts] if whole else texts
