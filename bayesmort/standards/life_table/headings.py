"""What the column names and the titles of a plain life table mean."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bayesmort.data.cells import canonical, text_of, title_words
from bayesmort.data.labels import SEXES, is_age, is_year, sex_in_titles
from bayesmort.io import roles
from bayesmort.io.roles import Roles

MEASURES = ("q", "l", "m")
NAMES = {
    "age": roles.NAMES["age"] + "|age x|(attained|exact) age|age (exact|last birthday)",
    "year": roles.NAMES["year"],
    "birth_year": "(birth )?cohort|birth year|year of birth|g[eé]n[eé]ration",
    "sex": roles.NAMES["sex"],
    "q": "(1|1000)?q[xy]?( per 1000)?|probability of (death|dying)|death probability",
    "l": "l[xy]?|(number of )?survivors",
    "m": "1?m[xy]?",
}
SEX_LABELS = SEXES | {"u": "total", "unisex": "total", "h": "male"}
_STANDARD = Roles(NAMES)
_IN_TITLES = {
    "q": r"\b(qx|probabilit\w+ of (death|dying))\b",
    "l": r"\b(lx|survivors)\b",
    "m": r"\b(mx|central (death |mortality )?rates?|death rates)\b",
}
_YEARS_IN_TITLES = {
    "birth": r"\b(coh(orte?)?s?|years? of birth|birth years?|g[eé]n[eé]ration\w*|geburtsjahr\w*)\b",
    "calendar": r"\b(period|calendar years?)\b",
}


class Heading(NamedTuple):
    """What the name of a column of values says: their measure, and labels for all of them."""

    measure: str | None = None
    sex: str | None = None
    year: str | None = None
    age: str | None = None


class LifeTableRoles(Roles):
    """The roles of a life table's columns. Its values may also be headed by sexes or years."""

    def __init__(self, chosen: Mapping[str, str]) -> None:
        super().__init__(NAMES, chosen.items())

    def score(self, cells: Sequence[Any]) -> int:
        """Count what the cells name, or return 0 if they lack either labels or values."""
        names = [text_of(cell) for cell in cells[:400]]
        named = set(map(self.role_of, filter(None, names))) - {None}
        across = [one for one in headings(names, named).values() if not one.age or "year" in named]
        values = len(named & {*MEASURES, "male", "female"}) + any(one.measure for one in across)
        has_labels = named & {"age", "year", "birth_year"} or (len(across) > 1 and not names[0])
        # A row of measures outranks the row of sexes above it.
        return len(named) + values + 1 if has_labels and (values or across) else 0


def headings(names: Sequence[str], labelled: set[str | None]) -> dict[int, Heading]:
    """Return the heading of each column whose name says that it holds values, by its position.

    `labelled` has the roles that have a column, whose labels therefore do not run across.
    """
    found = {i: one for i, name in enumerate(names) if any(one := heading(name))}
    if "age" in labelled:
        found = {i: one for i, one in found.items() if not one.age}
    bare = {i: roles.compact_name(names[i]) for i in found}
    # Beside a column for women, M stands for men and not for central rates.
    if any(one == Heading(sex="female") for one in found.values()):
        found |= {i: Heading(sex="male") for i, name in bare.items() if name == "m"}
    # In the Continental notation, x is a man's age and y a woman's.
    if any(re.fullmatch("1?[qlm]y", name) for name in bare.values()):
        sexes = {"x": "male", "y": "female"}
        found |= {
            i: found[i]._replace(sex=sexes[name[-1]])
            for i, name in bare.items()
            if re.fullmatch("1?[qlm][xy]", name)
        }
    return found


def heading(name: str) -> Heading:
    """Parse a name such as `qx`, `Women`, `2019`, `Males qx` or `lx1960`."""
    if (role := _STANDARD.role_of(name)) or not name:
        return Heading(role if role in MEASURES else None)
    if is_year(name):
        return Heading(year=name)
    if is_age(name):
        return Heading(age=name)
    words = re.findall(r"[^\W\d_]+|\d+", title_words(name[:200]).replace("both sexes", "both"))
    year = next((word for word in words if is_year(word) and word != "1000"), None)
    # In `m_f`, the first letter is the measure.
    sex = next((word for word in reversed(words) if word in SEX_LABELS), None)
    for word in filter(None, (year, sex)):
        words.remove(word)
    role = _STANDARD.role_of("".join(words))
    if role not in MEASURES and words:
        return Heading()
    return Heading(role, sex and SEX_LABELS[sex], year)


def sex_of_table(titles: Sequence[str]) -> str | None:
    """Return the sex that a life table's titles give, which is "total" for a unisex table."""
    for title in titles:
        if canonical(title) in SEX_LABELS:
            return SEX_LABELS[canonical(title)]
        if "unisex" in title.lower():
            return "total"
        if sex := sex_in_titles([title]):
            return sex
    return None


def measures_in_titles(titles: Sequence[str]) -> list[str]:
    return _in_titles(_IN_TITLES, titles)


def years_in_titles(titles: Sequence[str]) -> list[str]:
    """Return "birth" if the titles speak of cohorts, and "calendar" if they speak of periods."""
    return _in_titles(_YEARS_IN_TITLES, titles)


def _in_titles(patterns: Mapping[str, str], titles: Sequence[str]) -> list[str]:
    words = " | ".join(map(title_words, titles))
    return [meaning for meaning, pattern in patterns.items() if re.search(pattern, words)]
