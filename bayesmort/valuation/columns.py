"""Finding a members' file's columns, and refusing its faulty rows."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmort.data.lives.columns import squeezed
from bayesmort.data.lives.faults import Fault
from bayesmort.data.source import Source, counted, listed
from bayesmort.errors import DataError


def known_names(
    names: Iterable[object], chosen: Mapping[str, str], roles: Mapping[str, str]
) -> int:
    """How many of a row's cells would name a column with a role."""
    known = {*" ".join(roles.values()).split(), *map(squeezed, chosen.values())}
    return len(known.intersection(map(squeezed, names)))


def find(
    names: Sequence[str],
    chosen: Mapping[str, str],
    by: Sequence[str],
    source: Source,
    roles: Mapping[str, str],
    needed: Sequence[str],
) -> dict[str, int]:
    """The position of each role's column, and of each of `by`."""
    written, found = [squeezed(name) for name in names], {}
    named = {dim: dim for dim in by if dim != "sex"} | dict(chosen)
    taken = set(map(squeezed, named.values()))
    for role in dict.fromkeys([*roles, *by]):
        usual = [squeezed(named[role])] if role in named else {*roles[role].split()} - taken
        # A column that is called by the role itself comes before any other.
        places = [i for i, name in enumerate(written) if name == role and name in usual]
        places = places or [i for i, name in enumerate(written) if name in usual]
        fix = f"Name it with columns={{{role!r}: 'its name'}}."
        if len(places) > 1 and role not in ("id", "amount"):
            rivals = " and ".join(repr(names[i]) for i in places[:2])
            raise DataError(f"{source.name}: both {rivals} could be the {role} column. {fix}")
        if len(places) == 1:
            found[role] = places[0]
        elif role in (*needed, *named, *by):
            raise DataError(
                f"{source.name} has no column {named.get(role, role)!r} among "
                f"{listed(map(repr, names), 12)}. {fix}"
            )
    guessed = [f"{names[i]!r} as {r}" for r, i in found.items() if written[i] != squeezed(r)]
    if guessed:
        source.note(f"read {', '.join(guessed)}.")
    return found


def refuse(faults: Sequence[Fault], lines: pd.Index, source: Source) -> None:
    found = []
    for fault in (fault for fault in faults if fault.rows.any()):
        rows = np.flatnonzero(fault.rows)
        first = ", ".join(map(str, lines[rows[:3]])) + (", ..." if len(rows) > 3 else "")
        place = f"{source.unit}{'s' if len(rows) > 1 else ''} {first}"
        found.append(f"{counted(len(rows), 'row')} with {fault.words} ({place}). {fault.fix}.")
    if found:
        raise DataError("\n- ".join([f"{source.name} has rows that cannot be used.", *found]))
