"""Tables that have a column of deaths for each cause."""

import re

from bayesmort.data.causes import names
from bayesmort.data.cells import canonical, title_words
from bayesmort.errors import DataError
from bayesmort.io.frames.frame import Frame
from bayesmort.io.numbers import looks_numeric
from bayesmort.io.tables.headers import CAUSES, Heading, heading, splits_cells
from bayesmort.io.tables.options import EVENTS, Options
from bayesmort.words import listed

SEVERAL_CAUSES = "If each cause of death has a column, name those in cause_columns=."
_DEATHS = re.compile(r"(?i)^(?:deaths?|dx)(?: from| due to)?[\W_]+|[\W_]+deaths?\W*$")
_NO_COUNT = re.compile(r"\b(rates?|per|percent|pct|share|ratio|births?|id|code|index|flag|se|ci)\b")


def cause_headings(frame: Frame, options: Options) -> dict[int, Heading]:
    """Return the heading of each column that holds one cause's deaths, or those of all causes."""
    headings = [heading(name, options) for name in frame.names]
    totals = [i for i, name in enumerate(frame.names) if _is_total(name, headings[i])]
    if options.cause_columns:
        found = [
            i for i, name in enumerate(frame.names) if canonical(name) in options.cause_columns
        ]
    else:
        found = _recognised(frame, headings, totals, options)
    if not found:
        return {}
    causes = {
        i: _DEATHS.sub("", frame.names[i]) or frame.names[i] for i in sorted({*found, *totals})
    }
    if len(set(causes.values())) < len(causes):
        raise DataError(
            f"{frame.source.name} has two columns for one cause among "
            f"{listed(repr(frame.names[i]) for i in causes)}. Remove one, or rename it."
        )
    frame.source.note(f"each of the columns {listed(map(repr, causes.values()))} is a cause.")
    return {i: Heading("deaths", cause=cause) for i, cause in causes.items()}


def _is_total(name: str, meaning: Heading) -> bool:
    return meaning == Heading("deaths") or names.is_total(_DEATHS.sub("", name))


def _recognised(
    frame: Frame, headings: list[Heading], totals: list[int], options: Options
) -> list[int]:
    """Return the columns of numbers that have no other role, if most are named like causes."""
    roles = {one.role for one in headings}
    if not {"age", "year"} <= roles or EVENTS & set(options.columns) - {"rate"}:
        return []
    if any(one.role == "value" for i, one in enumerate(headings) if i not in totals):
        return []
    asked = {*options.where, *options.sum_over}
    free = [
        i
        for i, name in enumerate(frame.names)
        if name and not headings[i].role and i not in totals and canonical(name) not in asked
    ]
    free = [i for i in free if _may_hold_deaths(frame, i)]
    if len(free) > 1 and any(CAUSES.search(canonical(frame.names[i])) for i in totals):
        return free  # They stand beside a column such as "All causes".
    known = [i for i in free if _is_named_like_a_cause(frame.names[i])]
    # Columns such as "urban deaths" divide the deaths in another way.
    if (
        Heading("deaths") in headings
        and sum(_is_cause_of_its_own(frame.names[i]) for i in known) < 2
    ):
        return []
    if len(known) < 2 or 2 * len(known) <= len(free):
        return []
    if unknown := [repr(frame.names[i]) for i in free if i not in known]:
        frame.source.warn(
            f"the columns {listed(unknown)} are taken as causes of death, like those beside them. "
            "If they are not, name the causes with cause_columns=."
        )
    return free


def _may_hold_deaths(frame: Frame, column: int) -> bool:
    name = frame.names[column]
    if "%" in name or _NO_COUNT.search(title_words(name)) or splits_cells(name):
        return False
    cells = frame.cells[column]
    return bool(cells.iloc[:: len(cells) // 200 + 1].map(looks_numeric).any())


def _is_cause_of_its_own(name: str) -> bool:
    return names.names_a_disease(name) or (len(name) > 1 and bool(names.code_ranges(name)))


def _is_named_like_a_cause(name: str) -> bool:
    is_worded = names.is_worded_as_cause(name) or CAUSES.search(canonical(name))
    return bool(is_worded or _is_cause_of_its_own(name) or _DEATHS.search(name))
