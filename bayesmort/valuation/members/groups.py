"""The groups of members whose values are wanted: those who share their cells in some columns."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from bayesmort.data.cells import canonical, text_of
from bayesmort.errors import DataError
from bayesmort.io.listing import Listing
from bayesmort.io.lives.columns import SEX, Labels
from bayesmort.io.lives.matching import quoted
from bayesmort.io.options.lists import MemberOptions
from bayesmort.io.roles import compact_name

_BLANK = "(blank)"
_MOST_GROUPS = 10_000


class Groups(NamedTuple):
    """Each member's group.

    Attributes:
        labels: The labels in each column, under the name that the user gave for it.
        codes: Each member's position among all combinations of the labels.
    """

    labels: dict[str, list]
    codes: np.ndarray


def columns_named(listing: Listing, by: Sequence[str]) -> dict[str, str]:
    """Return the file's own name for each of these, which may be a column's name or its role."""
    names = {role: column.name for role, column in listing.columns.items()}
    names |= {name: name for name in listing.table}
    found = {}
    for wanted in by:
        forms = text_of, canonical, compact_name
        matches = [one for form in forms for key, one in names.items() if form(key) == form(wanted)]
        if not matches:
            raise DataError(
                f"{listing.source.name} has no column {wanted!r} to group by. Its columns are "
                f"{quoted(listing.table)}."
            )
        found[text_of(wanted)] = str(matches[0])
    if len(set(found.values())) < len(by):
        raise ValueError(f"by={list(by)!r} names a column twice. Give each once.")
    return found


def of_members(listing: Listing, columns: dict[str, str], options: MemberOptions) -> Groups:
    """Return the groups by the columns that `columns_named` found."""
    roles = {column.name: role for role, column in listing.columns.items()}
    labels = {}
    codes = np.zeros(len(listing.table), int)
    for dim, name in columns.items():
        role = roles.get(name, "")
        cells = Labels(listing.table[name], (options["labels"] or {}).get(role, {}), None)
        labels[dim], positions = _merged(cells, SEX if role.endswith("sex") else {})
        codes = codes * len(labels[dim]) + positions
    if (count := prod(map(len, labels.values()))) > _MOST_GROUPS:
        raise DataError(
            f"by={list(columns)!r} makes {count:,} groups, above the limit of {_MOST_GROUPS:,}. "
            "Group by a column with fewer labels. to_excel= gives each member's value."
        )
    return Groups(labels, codes)


def _merged(cells: Labels, meanings: dict[str, str]) -> tuple[list, np.ndarray]:
    """Return the labels, with the first of those that mean the same, and each row's position."""
    written: list[Any] = cells.labels
    if cells.empty.any():
        written = [*map(str, written), _BLANK]
    first: dict[str, Any] = {}
    keys = [canonical(label).removesuffix(".") for label in written]
    keys = [meanings.get(key, key) for key in keys]
    for key, label in zip(keys, written, strict=True):
        first.setdefault(key, label)
    places = {key: i for i, key in enumerate(first)}
    return list(first.values()), np.array([places[key] for key in keys])[cells.codes]
