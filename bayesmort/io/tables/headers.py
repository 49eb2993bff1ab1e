"""What column names and titles mean, and which row holds the column names."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from bayesmort.data import labels
from bayesmort.data.cells import canonical, text_of, title_words, words
from bayesmort.io.roles import top_rows
from bayesmort.io.tables.options import KEYS, MEASURES, Options

# Columns of labels that may split a cell's rows in a way that needs no `sum_over`.
COHORTS = re.compile(r"(birth )?cohort|birth year|year of birth")
TRIANGLES = re.compile(r"lexis|(lexis )?triangle")
PLACES = re.compile(
    r"(?:country|region|county|state|province|municipality|district|area|canton) ?(?:name|(code))?"
    r"|name"
)
SEASONS = re.compile(r"(?:iso |calendar )?(week|month|quarter)(?: number| of death| code)?")
CAUSES = re.compile(r"caus[ae]|\b(icd|ucd\b|cod\b)|diagnos|disease|ursache|orsak|årsa[gk]|oorzaak")
_IN_TITLES = {
    "rate": r"\b(rates?|mx)\b",
    "deaths": r"\b(deaths?(?! rate)|magec|dxt?|gestorbene|sterbefälle|décès|defunciones|decessi)\b",
    "exposure": r"\b(exposures?|person years|ext)\b",
    "population": r"\b(pops?|populations?|pjan(group)?|bevölkerung(sstand)?|población)\b",
}
_BY_BIRTH = r"\b(by (year of birth|birth year)|efter födelseår)\b"
_BASES = {
    "cohort": rf"\b((mean|average) (\w+ )?pop\w*|medelfolkmängd) {_BY_BIRTH}",
    "central": r"\b(mean|average|mid ?year) (\w+ )?pop|\bmean year ended",
    "initial": r"^initial exposure$",
    **{
        basis: rf"\bpop\w* (\w+ ){{0,2}}({day})\b|\b({day}) pop"
        for basis, day in {
            "january": "1(st)? jan(uary)?|jan(uary)? 1(st)?",
            "december": "31(st)? dec(ember)?|dec(ember)? 31(st)?",
        }.items()
    },
}
_YEAR = re.compile(r"(?<![\d.,])(?:\b[xy])?([12]\d{3}(?:[-\u2013]\d{4})?)(?![.,]?\d)")
_COUNT_BY_AGES = re.compile(r"([a-z ]+?) ?(\d{1,3})(?:[ -](\d{1,3})|\+|p)")  # D0_14, Deaths 85+
_FRACTION = re.compile(r"\d+\.\d*[1-9]\d*")
_NUMERIC = re.compile(r"[-+]?\d[\d.,]*")


class Heading(NamedTuple):
    """What a column holds, and the labels that its name gives to all of its cells."""

    role: str | None  # None if the name is unknown, "value" if it does not say what is counted
    year: str | None = None
    sex: str | None = None
    age: str | None = None
    country: str | None = None
    cause: str | None = None


def splits_cells(name: str) -> bool:
    """Whether a column's name is that of triangles, regions or seasons."""
    return any(kind.fullmatch(canonical(name)) for kind in (COHORTS, TRIANGLES, PLACES, SEASONS))


def heading(name: object, options: Options) -> Heading:
    """Parse a column name such as `Deaths`, `2019`, `Female` or `Number of deaths 2019`."""
    if not (text := canonical(name)[:200]):
        return Heading(None)
    if _FRACTION.fullmatch(text):
        return Heading(None)
    if role := options.matcher.role_of(text):
        return Heading(role)
    if labels.is_age(text):
        return Heading("value", age=text)
    if text.isdigit() or labels.is_year(text):
        return Heading("value", year=text)
    if match := _COUNT_BY_AGES.fullmatch(text):
        role = "rate" if match[1] == "r" else options.matcher.role_of(match[1])
        if role in MEASURES:
            return Heading(role, age=match[2] + (f"-{match[3]}" if match[3] else "+"))
    year = None
    if match := _YEAR.search(text):
        year = match[1]
        text = f"{text[: match.start()]} {text[match.end() :]}"
        text = re.sub(rf"\(?(?:{labels.UNFINISHED.pattern})\)?", "", text)
    if words(text) and (role := options.matcher.role_of(text)):
        return Heading("value" if role == "year" else role, year)
    parts = words(text).replace("both sexes", "both").split()
    sex = next((part for part in parts if part in labels.SEXES), None)
    rest = " ".join(part for part in parts if part != sex)
    if not (year or sex):
        return Heading(None)
    return Heading(
        options.matcher.role_of(rest) if rest else "value", year, sex and labels.SEXES[sex]
    )


class CountsHeader(NamedTuple):
    """The header of a table of counts, whose names may be roles, years, ages or sexes."""

    options: Options

    def score(self, cells: Sequence[object]) -> int:
        """Count the cells that are column names, or return 0 if together they are no header."""
        headings = [heading(cell, self.options) for cell in cells[:400]]
        roles = {one.role for one in headings if not (one.year or one.sex)}
        years = sum(bool(one.year and one.role) for one in headings)
        ages = sum(bool(one.age) for one in headings)
        is_header = (
            ("age" in roles and ("year" in roles or any(one.year for one in headings)))
            or (years > 1 and not ages)
            or (ages > 1 and "year" in roles)
            or (ages > 2 and ages == len(headings) - 1 and not canonical(cells[0]))
        )
        return sum(one.role is not None for one in headings) if is_header else 0

    def find(self, rows: Iterable[Sequence[object]]) -> tuple[int, int]:
        """Return the score and position of the likeliest header above the first row of numbers."""
        best = (0, 0)
        above = list[object]()
        for position, cells in top_rows(rows):
            numbers = sum(bool(_NUMERIC.fullmatch(canonical(cell))) for cell in cells[:20])
            if numbers > 1 and best[0] and not _could_be_names(cells, self.options):
                break
            if len(cells) > 1 and (score := self.score(cells)):
                best = max(best, (score, position))
            elif not best[0] and _are_unnamed_labels(above, cells):
                return sum(map(bool, map(text_of, above))), position - 1
            above = list(cells[:400])
        return best

    def needs_index(self, index: pd.Index, names: list[str]) -> bool:
        """Whether a frame's index holds ages, years or other labels, and not just row numbers."""
        headings = [heading(name, self.options) for name in names]
        roles = {one.role for one in headings}
        keys = set(map(self.options.matcher.role_of, index.names)) & set(KEYS) - roles
        is_wide = not roles & {None, "age", "year"} and any(one.year or one.age for one in headings)
        return is_wide or bool(keys & {"age", "year"}) or (bool(keys) and index.nunique() > 1)


def _are_unnamed_labels(names: Sequence[object], cells: Sequence[object]) -> bool:
    """Whether a row starts with a year and an age, above which its header is empty."""
    start = next((i for i, name in enumerate(names) if text_of(name)), 0)
    first = list(map(text_of, cells[:start]))
    return any(map(labels.is_year, first)) and any(map(labels.is_age, first))


def _could_be_names(cells: Sequence[object], options: Options) -> bool:
    all_years = all(_YEAR.fullmatch(canonical(cell)) for cell in cells[1:400])
    # After the first cell, an x among numbers marks a missing value and does not name the age.
    names = [*cells[:1], *(cell for cell in cells[1:20] if canonical(cell) != "x")]
    return all_years or any(options.matcher.role_of(name) in ("age", "year") for name in names)


def measure_in(titles: Iterable[str]) -> str | None:
    """Return the measure in the first title that names exactly one, or None."""
    for title in map(title_words, titles):
        named = [measure for measure, word in _IN_TITLES.items() if re.search(word, title)]
        if len(named) == 1:
            return named[0]
    return None


def are_by_birth(titles: Iterable[str]) -> bool:
    """Whether a title says that the ages are those reached in the year, and not at death."""
    wording = rf"{_BY_BIRTH}|\bage at (the )?end of (the )?year\b"
    return any(re.search(wording, title) for title in map(title_words, titles))


def basis_in(titles: Iterable[str]) -> str | None:
    """Return the exposure basis, such as "january", from the first title that states one."""
    for title in map(title_words, titles):
        if re.search(r"\bpjan", title):  # Eurostat's code for its 1 January populations
            return "january"
        if found := [basis for basis, day in _BASES.items() if re.search(day, title)]:
            return found[0]
    return None
