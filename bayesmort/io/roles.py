"""The column matcher: which role a column's name stands for, such as "age" or "amount"."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from bayesmort.data.cells import canonical, text_of
from bayesmort.errors import DataError
from bayesmort.io.source import Source
from bayesmort.words import listed

KEYS = ("country", "sex", "age", "year")
MEASURES = ("deaths", "rate", "exposure", "population")
# The names that are recognised, as regular expressions. Spaces and punctuation are ignored.
NAMES = {
    "year": "years?|yr|time( period)?|period|(calendar|reference) year|year of death|jahr|année"
    "|año|anno|jaar|år",
    "age": "ages?|x|age (group|class|band|range|interval)s?|age (in years|at death)"
    "|(single|five|ten) year (ages|age groups)|alter|âge|edad|età|leeftijd|ålder|alder",
    "sex": "sex|gender|geschlecht|sexe|sexo|sesso|geslacht|kön|køn",
    "country": "country( name)?|geo|popname|location|geopolitical entity reporting",
    "deaths": "((number|no|n|total) (of )?)?deaths?( counts?)?|d|dxt?|died",
    "exposure": "(central )?(exposures?|exposed)( to risk)?|expos?|e|ext?|etr|person years|pyrs?",
    # Statistics Sweden spells it "popuation".
    "population": "((mean|average|mid year|total) )?(pop[ns]?|popul?ations?)( size| estimates?)?"
    "( (on |at )?(1 jan(uary)?|31 dec(ember)?))?",
    "rate": "((central )?(death|mortality) )?rates?|mxt?",
    "value": "(obs |observation )?values?|counts?|number",
}
# A last bracket that gives a unit of one, or numbers a repeated name, is not part of the name.
_TRAILING_BRACKET = re.compile(r"\((years|labels|number|persons|\d\d?)\)$")
_CODED_NAME = re.compile(r"(sex|age|geo|TIME_PERIOD|OBS_VALUE): ?[^:\d]+", re.IGNORECASE)  # SDMX's
_FEWEST_NAMES = 2
_MOST_CELLS_ABOVE = 3000  # The search for a header gives up after this many cells.
_MOST_NAMES = 400  # A header is judged by this many of its cells.


def compact_name(name: object) -> str:
    """Return a column's name in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", canonical(name)[:200])


def top_rows(rows: Iterable[Sequence[Any]]) -> Iterator[tuple[int, Sequence[Any]]]:
    """Yield the position and the cells of each row that is near enough the top to be a header."""
    seen = 0
    for position, cells in enumerate(rows):
        yield position, cells
        seen += sum(map(bool, cells[:_MOST_NAMES]))
        if seen > _MOST_CELLS_ABOVE:
            return


class Roles:
    """The roles that a reader looks for, and the names by which it recognises their columns.

    Args:
        names: For each role, a regular expression for its names, written as in `NAMES`.
        chosen: The (role, name) pairs that the user gave, which come before recognised names.
    """

    def __init__(self, names: Mapping[str, str], chosen: Iterable[tuple[str, str]] = ()) -> None:
        self._patterns = {role: re.compile(one.replace(" ", "")) for role, one in names.items()}
        self._chosen = [(role, text_of(name)) for role, name in chosen]

    def role_of(self, name: object) -> str | None:
        """Return the role that a column's name stands for, or None."""
        for role, chosen in self._chosen:
            if canonical(chosen) == canonical(name):
                return role
        if coded := _CODED_NAME.fullmatch(text_of(name)):
            return self.role_of(coded[1])
        bare = compact_name(_TRAILING_BRACKET.sub("", canonical(name)))
        return next((role for role, one in self._patterns.items() if one.fullmatch(bare)), None)

    def best_of(self, role: str, places: Sequence[int], names: Sequence[str]) -> list[int]:
        """Narrow down the columns that could have a role: by the user's choice, then by name."""
        chosen = {canonical(name) for _, name in self._chosen}
        return (
            [i for i in places if canonical(names[i]) in chosen]
            or [i for i in places if canonical(names[i]) == role]
            or list(places)
        )

    def columns(self, names: Sequence[str], role: str) -> list[int]:
        """Return the positions of the columns that have a role. Usually there is one, or none."""
        if (chosen := dict(self._chosen).get(role)) is None:
            places = [i for i, name in enumerate(names) if self.role_of(name) == role]
            return _in_lower_case(self.best_of(role, places, names), names)
        for form in (text_of, canonical, compact_name):
            if places := [i for i, name in enumerate(names) if form(name) == form(chosen)]:
                break
        return places

    def match(
        self, names: Sequence[str], source: Source, needed: Collection[str] = ()
    ) -> dict[str, int]:
        """Return the position of each role's column, refusing an ambiguous or a missing one."""
        chosen = dict(self._chosen)
        positions = {}
        for role in dict.fromkeys([*self._patterns, *chosen]):
            places = self.columns(names, role)
            if len(places) > 1:
                first, second = (names[i] for i in places[:2])
                raise DataError(
                    f"{source.name}: both {first!r} and {second!r} could be the {role} column. "
                    f"Say which it is, as in columns={{{role!r}: {first!r}}}."
                )
            if places:
                positions[role] = places[0]
            elif role in needed or role in chosen:
                raise no_column(source, role, names, chosen.get(role))
        guessed = [
            f"{names[i]!r} as {role}"
            for role, i in positions.items()
            if compact_name(names[i]) != compact_name(role)
        ]
        if guessed:
            source.note(f"read {', '.join(guessed)}.")
        return positions

    def score(self, cells: Sequence[Any]) -> int:
        """Count the roles that the cells name, or return 0 if they are too few for a header."""
        named = len({self.role_of(cell) for cell in cells[:_MOST_NAMES] if text_of(cell)} - {None})
        return named if named >= _FEWEST_NAMES else 0

    def find(self, rows: Iterable[Sequence[Any]]) -> tuple[int, int]:
        """Return the score and the position of the likeliest header among the rows."""
        best = (0, 0)
        for position, cells in top_rows(rows):
            if (score := self.score(cells)) > best[0]:
                best = (score, position)
            elif best[0] and sum(text_of(cell)[:1].isdigit() for cell in cells[:20]) > 1:
                break
        return best

    def needs_index(self, index: pd.Index, names: list[str]) -> bool:
        """Whether a pandas frame's index is named for a role that no column has."""
        return bool(set(map(self.role_of, index.names)) - {None, *map(self.role_of, names)})


def no_column(
    source: Source, role: str, names: Sequence[str], chosen: str | None = None
) -> DataError:
    """Return the error for a role that no column has, or whose `chosen` name is not there."""
    return DataError(
        f"{source.name} has no column named {chosen or role!r}. Its columns are "
        f"{listed(map(repr, filter(None, names)), 12)}. Say which holds the {role}, as in "
        f"columns={{{role!r}: 'its name'}}."
    )


def _in_lower_case(places: list[int], names: Sequence[str]) -> list[int]:
    """Of names that differ only in case, as l(x) and L(x) do, keep the one in lower case."""
    if len({canonical(names[i]) for i in places}) > 1:
        return places
    return [i for i in places if names[i].islower() and len(names[i]) <= len("l(x)")] or places


STANDARD = Roles(NAMES)
