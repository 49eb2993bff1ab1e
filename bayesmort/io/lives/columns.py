"""The names of the columns in a list of lives, and what their labels mean."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.cells import canonical, distinct_cells, text_of
from bayesmort.data.labels import SEXES
from bayesmort.io import roles
from bayesmort.io.lives.times import EMPTY

NEEDED = ("birth", "entry", "exit", "died")
NAMES = {
    "birth": "birth( date)?|born|dob|date of birth",
    "entry": "entry|enter|start|date in|(entry|start) date|date of entry|entry age|age at entry",
    "exit": "exit|end|date out|(exit|end) date|date of exit|exit age|age at exit",
    "died": "died|dead|death|deceased|event|status|exit (status|reason)",
    "sex": roles.NAMES["sex"],
    "amount": "amount|pension",
    "id": "((member|policy|person) )?id",
}
_MEANINGS: dict[str, dict[str, Any]] = {
    "sex": {name: sex for name, sex in SEXES.items() if sex != "total"},
    # "d" is not among them: a scheme may mean deferred.
    "died": dict.fromkeys(["1", "true", "t", "yes", "y", "dead", "died", "death", "deceased"], True)
    | dict.fromkeys(
        ["0", "false", "f", "no", "n", "alive", "censored", "other", "active", "in force"], False
    ),
}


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
