"""Which columns of a plain life table hold its values, and which hold their labels."""

from collections.abc import Mapping
from typing import NamedTuple

from bayesmort.actuarial.assumptions import labelled
from bayesmort.data.cells import canonical
from bayesmort.errors import DataError
from bayesmort.io.frames.frame import Frame
from bayesmort.io.frames.reader import UNNAMED
from bayesmort.io.numbers import looks_numeric
from bayesmort.io.roles import Roles, no_column
from bayesmort.standards.life_table import headings
from bayesmort.standards.life_table.headings import MEASURES, Heading
from bayesmort.words import listed

_OF_VALUES = (*MEASURES, "male", "female")
_ONLY_A_SEX = Heading(sex="female"), Heading(sex="male")


class Layout(NamedTuple):
    """The columns of a life table, by their positions.

    Attributes:
        names: The name of every column. No two are alike.
        headings: What the name of each column of values says.
        labels: For each column of values, the columns of its ages, and of any years and sexes.
    """

    names: list[str]
    headings: dict[int, Heading]
    labels: dict[int, dict[str, int]]

    @classmethod
    def of(cls, frame: Frame, roles: Roles, chosen: Mapping[str, str]) -> "Layout":
        names = frame.with_distinct_names().names
        columns = {}
        for role in dict.fromkeys([*labelled.DIMS, *chosen]):
            # A name that is repeated stands for all its columns, and a distinct one for its own.
            columns[role] = roles.columns(frame.names, role) or roles.columns(names, role)
            if role in chosen and not columns[role]:
                raise no_column(frame.source, role, names, chosen[role])
        keys = {dim: columns[dim] for dim in labelled.DIMS if columns[dim]}
        found = headings.headings(names, set(keys))
        for i, name in enumerate(frame.names):
            if i not in found and (one := headings.heading(name)).measure:
                found[i] = one._replace(sex=headings.sex_of_table([names[i]]))
        if "age" not in keys and not any(one.age for one in found.values()):
            if not names or names[0]:
                error = no_column(frame.source, "age", names)
                if frame.source.name == UNNAMED:
                    raise DataError(f"{error} If the ages are the index, name it 'age'.")
                raise error
            keys["age"] = [0]
        taken = {i for places in keys.values() for i in places}
        values = {
            i: _chosen_heading(role, found.get(i, Heading()), names[i])
            for role in _OF_VALUES
            for i in columns.get(role, ())
        }
        values = values or _recognised(frame, names, found, taken)
        labels = {i: {dim: _nearest(places, i) for dim, places in keys.items()} for i in values}
        _check_distinct(frame, names, values, labels)
        return cls(names, values, labels)

    @property
    def measure(self) -> str | None:
        return next((one.measure for one in self.headings.values() if one.measure), None)


def _chosen_heading(role: str, written: Heading, name: str) -> Heading:
    """Return the heading of a column to which the user gave a role."""
    if role in MEASURES:
        sex = None if canonical(name) == role else written.sex or headings.sex_of_table([name])
        return written._replace(measure=role, sex=sex)
    return written._replace(sex=role, measure=None if canonical(name) == "m" else written.measure)


def _recognised(
    frame: Frame, names: list[str], found: dict[int, Heading], taken: set[int]
) -> dict[int, Heading]:
    """Return the columns of the best measure, or else those that are headed by labels alone."""
    source = frame.source
    found = {i: one for i, one in found.items() if i not in taken}
    for measure in MEASURES:
        places = [i for i, one in found.items() if one.measure == measure]
        # L(x) and M(x) are other functions than l(x) and m(x).
        in_lower_case = [i for i in places if measure in names[i].replace("male", "")]
        if measure == "m" and [names[i] for i in places] == ["M"]:
            raise DataError(
                f"{source.name}: M could head men's q or central rates. Give columns="
                "{'male': 'M'} or columns={'m': 'M'}."
            )
        if places:
            # Beside `qx male`, a column named only `Women` holds the same measure.
            by_sex = [i for i, one in found.items() if one in _ONLY_A_SEX]
            return {i: found[i] for i in [*(in_lower_case or places), *by_sex]}
    top = frame.cells.iloc[:200]
    with_numbers = [i for i, name in enumerate(names) if name and any(map(looks_numeric, top[i]))]
    unknown = [repr(names[i]) for i in with_numbers if i not in {*found, *taken}]
    if found and not unknown:
        return found
    shown = [repr(names[i]) for i in with_numbers if i not in taken]
    raise DataError(
        f"{source.name} has no column named q, l or m. Choose its values from "
        f"{listed(shown, 20) or 'a file that has some'}, with columns={{'q': 'its name'}}, or for "
        "two sexes with columns={'male': 'its name', 'female': 'its name'}. If they are not "
        "probabilities of death, add measure='l' for survivors or measure='m' for death rates."
    )


def _check_distinct(
    frame: Frame, names: list[str], values: dict[int, Heading], labels: dict[int, dict[str, int]]
) -> None:
    """Refuse two columns of values that the same labels would describe.

    A table that is folded into halves side by side has other ages in each, and is one table.
    """

    def ages(position: int) -> set:
        column = labels[position].get("age")
        return {None} if column is None else set(frame.cells[column].dropna())

    first_with: dict[Heading, int] = {}
    for i, one in values.items():
        first = first_with.setdefault(one._replace(measure=None), i)
        if first != i and ages(first) & ages(i):
            raise DataError(
                f"{frame.source.name}: both {names[first]!r} and {names[i]!r} could hold the "
                f"values. Choose one, as in columns={{{one.measure or 'q'!r}: {names[first]!r}}}."
            )
    if len({(one.sex is None, one.year is None) for one in values.values()}) > 1:
        raise DataError(
            f"{frame.source.name}: only some of {listed(repr(names[i]) for i in values)} name a "
            "sex or a year. Choose among them with columns=."
        )


def _nearest(places: list[int], position: int) -> int:
    """Return the column of labels that belongs to a column of values: the last one to its left."""
    return max((i for i in places if i < position), default=places[0])
