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

NAMES = {
    "birth": "birth( date)?|born|dob(th)?|date of birth",
    "entry": "entry|enter|start|doe|date in|(entry|start|issue) date|date of (entry|issue)",
    "entry_age": "((entry|issue) age|age at (entry|issue))( (last|nearest|next)( birthday)?)?",
    "exit": "exit|end|dox|date out|(exit|end|term(ination)?) date|date of exit|exit age"
    "|age at exit",
    "died": "died|dead|death|deceased|event|status|exit (status|reason)",
    "death_date": "dod(th)?|date of death|death date|date died|died on",
    "sex": roles.NAMES["sex"],
    "amount": "amount|((annual|yearly) )?pension",
    "id": "id|nino|ssn"
    "|(member(ship)?|pensioner|person|employee|ni|pol(icy)?) (id|no|nr|num(ber)?|ref(erence)?)",
}
DEAD = ["dead", "died", "death", "deceased"]
LEFT = ["lapse", "lapsed", "surrender", "surrendered", "withdrawn", "withdrawal", "transferred"]
_IN_A_SCHEME = ["active", "in force", "deferred", "pensioner", "retired", "widow", "widower"]
# "d" is not among them: a scheme may mean deferred.
DIED = dict.fromkeys(["1", "true", "t", "yes", "y", *DEAD], True) | dict.fromkeys(
    ["0", "false", "f", "no", "n", "alive", "censored", "other", *_IN_A_SCHEME, *LEFT], False
)
SEX = {name: sex for name, sex in SEXES.items() if sex != "total"}


class Labels:
    """A column with a few distinct labels, encoded as integers.

    Args:
        changes: The labels that the user wants rewritten.
        meanings: What each known label means. With None, every label stands for itself.

    Attributes:
        labels: The distinct labels, sorted.
        codes: Each row's position in `labels`, or -1 if it has no valid label.
        empty: A mask of the rows whose cell is empty.
        unknown: The labels that have no meaning in the column's role.
        assumed: The meaning of each label that was recognised without the user's help.
    """

    def __init__(
        self, column: pd.Series, changes: Mapping[Any, Any], meanings: Mapping[str, Any] | None
    ) -> None:
        codes, written = distinct_cells(column)
        changed = {canonical(old): new for old, new in changes.items()}
        cells = [changed.get(canonical(cell), cell) for cell in written]
        # A group may well be called "none" or "NA".
        empty = [canonical(cell) in (EMPTY if meanings else [""]) for cell in cells]
        if meanings:
            meant = [meanings.get(canonical(cell).removesuffix(".")) for cell in cells]
        else:
            meant = _as_labels(cells, empty)
        self.labels = sorted({label for label in meant if label is not None})
        if isinstance(column.dtype, pd.CategoricalDtype) and not meanings:
            ranks = {canonical(label): i for i, label in enumerate(column.cat.categories)}
            self.labels.sort(key=lambda label: ranks.get(canonical(label), len(ranks)))
        places = {label: i for i, label in enumerate(self.labels)}
        self.codes = np.array([places.get(label, -1) for label in meant])[codes]
        self.empty = np.array(empty)[codes]
        parsed = zip(cells, meant, empty, strict=True)
        self.unknown = [
            text_of(cell) for cell, label, blank in parsed if label is None and not blank
        ]
        self.assumed = {
            text_of(cell): label
            for cell, label in zip(written, meant, strict=True)
            if label is not None and canonical(cell) not in changed
        }

    def advice(self, role: str) -> str:
        """Return how to explain the codes of a sex or of `died`, to end a sentence with."""
        example = "{'D': True, 'W': False}" if role == "died" else "{1: 'male', 2: 'female'}"
        advice = f"as in labels={{{role!r}: {example}}}"
        # Beside 2, a 1 often marks a survivor. Beside H, an M may be for mujer.
        if short := {code: label for code, label in self.assumed.items() if len(code) == 1}:
            return f"{advice}. Unless you list them too, the other codes are read as {short}"
        return advice

    def are(self, *labels: Any) -> np.ndarray:
        """Return a mask of the rows that have any of these labels."""
        return np.array([*(label in labels for label in self.labels), False])[self.codes]


def _as_labels(cells: list, empty: list[bool]) -> list:
    """Return the cells as integers if all are whole numbers, or else as text, as for a code 01."""
    pairs = list(zip(cells, empty, strict=True))
    whole = all(
        blank or re.fullmatch("0|[1-9][0-9]{0,8}", canonical(cell)) for cell, blank in pairs
    )
    texts = [None if blank else unicodedata.normalize("NFC", text_of(c)) for c, blank in pairs]
    return [text and int(canonical(text)) for text in texts] if whole else texts
