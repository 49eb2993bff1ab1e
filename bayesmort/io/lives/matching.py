"""The columns of a list of people: those with a role, those that are ignored, and the rest."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from bayesmort.data.cells import canonical
from bayesmort.errors import DataError
from bayesmort.io.frames.reader import UNNAMED, Tabular
from bayesmort.io.listing import Listing, read_listing
from bayesmort.io.options.declaration import several
from bayesmort.io.options.lists import ListOptions
from bayesmort.io.roles import Roles
from bayesmort.io.source import Source
from bayesmort.words import listed

# A repeated name, as pandas and our own reader number it.
_REPEAT = re.compile(r"(.*\D)(\.\d\d?| \((?!1\))\d\d?\))")
_NO_PERSONS_ID = re.compile("pol|no|nr|ref")
_MOST_LISTED = 200


class ListRoles(Roles):
    """The roles in a list of people. A column that the user ignores has none."""

    def __init__(
        self, names: Mapping[str, str], chosen: Mapping[str, str], ignore: Iterable[str] | None
    ) -> None:
        super().__init__(names, chosen.items())
        self.chosen = chosen
        self._ignored = {canonical(name): name for name in several(ignore)}
        if both := [name for name in chosen.values() if self.ignores(name)]:
            raise ValueError(f"{both[0]!r} is given a role, and is also ignored. Choose one.")

    def ignores(self, name: str) -> bool:
        return canonical(name) in self._ignored

    def is_settled(self, name: str) -> bool:
        """Whether the user has ignored a column, or has chosen another for its role."""
        return self.ignores(name) or self.role_of(name) in self.chosen

    def columns(self, names: Sequence[str], role: str) -> list[int]:
        places = super().columns(["" if self.ignores(name) else name for name in names], role)
        if role != "id":
            return places
        # Of several kinds of id, a person's says more than a policy's or a row's.
        return sorted(places, key=lambda i: bool(_NO_PERSONS_ID.match(canonical(names[i]))))[:1]

    def match(
        self, names: Sequence[str], source: Source, needed: Collection[str] = ()
    ) -> dict[str, int]:
        names = _with_blanks_numbered(names)
        if absent := self._ignored.keys() - set(map(canonical, names)):
            raise DataError(
                f"{source.name} has no column {self._ignored[min(absent)]!r} to ignore. Its "
                f"columns are {listed(map(repr, names), 20)}."
            )
        chosen = set(map(canonical, self.chosen.values()))
        repeats = [
            name
            for name in names
            if (repeat := _REPEAT.fullmatch(name))
            and self.role_of(repeat[1]) not in (None, "id")
            and not (self.ignores(name) or canonical(name) in chosen)
        ]
        if repeats:
            raise second_list(repeats, source)
        # `note_columns` gives every role, and not only those whose names were guessed.
        return super().match(names, replace(source, notes=[]), needed)


def read_people(
    item: Tabular,
    roles: ListRoles,
    needed: Collection[str],
    options: ListOptions,
    unnamed: str = UNNAMED,
) -> Listing:
    """Read a list of people, in which a column with no name is called by its number."""
    listing = read_listing(item, roles, needed, options, unnamed)
    names = _with_blanks_numbered(list(listing.table))
    return listing._replace(table=listing.table.set_axis(names, axis=1))


def note_columns(listing: Listing, grouped: Collection[str] = ()) -> None:
    """Note each column's role, and every column that neither has one nor makes the groups."""
    columns = sorted(listing.positions.items(), key=lambda pair: pair[1])
    used = (f"{listing.table.columns[i][:60]!r} as {role}" for role, i in columns)
    listing.source.note(f"read {', '.join(used)}.")
    if unused := [name for name in listing.unused if name not in grouped]:
        listing.source.note_unused(f"these columns play no part: {quoted(unused)}.")


def unsettled(listing: Listing, roles: ListRoles) -> dict[str, pd.Series]:
    """Return the unused columns that hold anything, and of which the user has said nothing."""
    return {
        name: listing.table[name]
        for name in listing.unused
        if not roles.is_settled(name) and listing.table[name].notna().any()
    }


def second_list(names: list[str], source: Source) -> DataError:
    """Return the error for columns that repeat the names of others."""
    return DataError(
        f"{source.name} repeats the names of columns, in {quoted(names)}. If they are a second "
        "list, put its rows below the first. If they hold more of the same people's amounts, add "
        f"those up. Only if they do not matter, give ignore={names!r}."
    )


def quoted(names: Iterable[str]) -> str:
    return listed(map(repr, names), _MOST_LISTED)


def _with_blanks_numbered(names: Sequence[str]) -> list[str]:
    return [name or f"column {number}" for number, name in enumerate(names, 1)]
