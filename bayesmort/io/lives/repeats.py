"""Rows that repeat a person: copies, overlapping spells, and spells after a death."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.io.lives.book import Book
from bayesmort.io.lives.faults import Fault

_COPY = "every cell as in an earlier row"


def faults(table: pd.DataFrame, ids: pd.Series | None, book: Book) -> Iterator[Fault]:
    """Yield the faults of duplicated rows, and of the rows of one id that do not fit together."""
    if ids is None:
        fix = "They may be different lives: add an id column that tells them apart"
        yield Fault("duplicate", _duplicated(table), _COPY, fix, only_warns=True)
        return
    codes, rows = sharing_an_id(ids)
    duplicate = copies(table, rows)
    yield duplicate
    rows = rows[~duplicate.rows[rows] & (book.entry[rows] <= book.exit[rows])]
    rows = rows[np.lexsort((book.entry[rows], codes[rows]))]
    spells = pd.DataFrame(
        {name: getattr(book, name)[rows] for name in ("birth", "entry", "exit", "died")}
    )
    spells["id"] = codes[rows]

    def marked(among_spells: pd.Series) -> np.ndarray:
        mask = np.zeros(len(table), bool)
        mask[rows] = among_spells
        return mask

    reached = spells.groupby("id")["exit"].cummax().shift()
    overlap = marked((spells["id"].diff() == 0) & (spells["entry"] < reached))
    fix = "A life that counts twice makes the intervals too narrow: join its rows"
    yield Fault("overlap", overlap, "time that another row of the same id covers", fix, True)
    # Each policy of one life may report its death. Its time at risk then counts as often.
    again = marked(spells["died"] & spells.duplicated(["id", "exit", "died"]))
    yield Fault("second_death", again, "a second death of one id, on the same day", fix, True)
    deaths = spells["exit"].where(spells["died"])
    dies_later = spells["died"] & (deaths > deaths.groupby(spells["id"]).transform("min"))
    fix = "Correct them, or give each life an id of its own"
    yield Fault("after_death", marked(dies_later), "a second death of one id, on a later day", fix)
    # The survivor of a couple may go on under the policy's id.
    own_death = deaths.groupby([spells["id"], spells["birth"]]).transform("min")
    lives_on = marked(~spells["died"] & (spells["exit"] > own_death))
    yield Fault("after_death", lives_on, "time at risk after the death of the same id", fix)


def sharing_an_id(ids: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return a number for each row's id, and the positions of the rows whose id is not unique."""
    try:
        codes = pd.factorize(ids)[0]
    except (TypeError, NotImplementedError):  # A cell holds a list.
        codes = pd.factorize(ids.map(str))[0]
    return codes, np.flatnonzero((np.bincount(codes + 1)[codes + 1] > 1) & (codes >= 0))


def copies(table: pd.DataFrame, rows: np.ndarray) -> Fault:
    """Return the fault of those among these rows that are copies of an earlier one."""
    duplicate = np.zeros(len(table), bool)
    duplicate[rows] = _duplicated(table.iloc[rows])
    return Fault("duplicate", duplicate, _COPY, "Remove the copies")


def _duplicated(table: Any) -> np.ndarray:
    try:
        return table.duplicated().to_numpy()
    except (TypeError, NotImplementedError):  # A cell holds a list.
        return table.astype(str).duplicated().to_numpy()
