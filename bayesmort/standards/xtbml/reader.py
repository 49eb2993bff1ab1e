"""Reading tables and scales in the Society of Actuaries' format, XTbML."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.assumptions import labelled
from bayesmort.actuarial.assumptions.scale import ImprovementScale
from bayesmort.data.labels import AGE_OFFSETS, parse_sex
from bayesmort.errors import DataError, check_choice, check_count
from bayesmort.io.text import FilePath
from bayesmort.standards import plausibility
from bayesmort.standards.table import MortalityTable
from bayesmort.standards.xtbml import ages, metadata
from bayesmort.standards.xtbml.document import Document, Part

_SURVIVORS = "57"
_LONGEST_ADDITION = 50
_SIGNS = {"positive": 1, "negative": -1}


@dataclass(frozen=True)
class _Choices:
    """What the user says of a file. Whatever is None is found from the file's content."""

    part: int | None
    sex: str | None
    age_basis: str | None
    age_labels: str | None
    improvement: str | None

    def __post_init__(self) -> None:
        allowed = {"age_basis": AGE_OFFSETS, "age_labels": ages.LABELS, "improvement": _SIGNS}
        for name, choices in allowed.items():
            if (value := getattr(self, name)) is not None:
                check_choice(name, value, choices)


def read_xtbml(
    path: FilePath | Mapping[str, FilePath],
    *,
    part: int | None = None,
    sex: str | None = None,
    age_basis: str | None = None,
    age_labels: str | None = None,
    improvement: str | None = None,
) -> Any:
    """Read a `MortalityTable`, with its select years if it has any, or an `ImprovementScale`.

    The file's conventions are found from its content. The arguments settle those that it leaves
    open, or correct those that it states wrongly.

    Args:
        path: The file; or one for each sex, as in `{"male": ..., "female": ...}`.
        part: Which of a file's tables, from 1, where it has several by single ages.
        sex: "female", "male", or "total" for a table that serves all lives.
        age_basis: "last" or "next" for an insurer's table by age last or next birthday, which is
            moved half a year to exact ages; "exact" to take the ages as they are.
        age_labels: How a table with select years lists its rates: all by "attained" age, all by
            "issue" age, or as is "usual", select ones by issue age and ultimate ones by attained.
        improvement: The sign that a fall in mortality has in a scale: "positive" or "negative".
    """
    choices = _Choices(part, sex, age_basis, age_labels, improvement)
    if not isinstance(path, Mapping):
        return _read(path, choices)
    tables: dict[str, Any] = {sex: _read(one, choices) for sex, one in path.items()}
    name = " and ".join(dict.fromkeys(one.name for one in tables.values()))
    if len({type(one) for one in tables.values()}) != 1:
        raise DataError("Give either a table for each sex, or a scale for each.")
    if all(isinstance(one, ImprovementScale) for one in tables.values()):
        return ImprovementScale(labelled.by_sex({s: one.rates for s, one in tables.items()}), name)
    select = {sex: one.select for sex, one in tables.items() if one.select is not None}
    q = labelled.by_sex({sex: one.q for sex, one in tables.items()})
    return MortalityTable(q, name, labelled.by_sex(select) if len(select) == len(tables) else None)


def _read(path: FilePath, choices: _Choices) -> MortalityTable | ImprovementScale:
    document = Document.read(path)
    metadata.check_content(document)
    parts = _with_first_year_as_select(document.parts())
    ultimate = _ultimate(parts, choices.part, document.file)
    select = [one for one in parts if _is_select(one)]
    values = ultimate.values
    if metadata.is_by_year_of_birth(document) and not metadata.is_scale(document):
        values = values.rename_axis(
            ["birth_year" if n == "year" else n for n in values.index.names]
        )
    descriptions = [one.description for one in (*select, ultimate)]
    sex = metadata.sex_in([document.name, document.description, *descriptions])
    sex = parse_sex(choices.sex) if choices.sex else sex
    grid = labelled.as_grid(values, document.file)
    if sex in ("female", "male"):
        grid = grid.assign_coords(sex=sex)
    name = document.name
    if choices.part and len(parts) - len(select) > 1:
        name = _name_of_part(document, ultimate, choices.part)
    if metadata.is_scale(document):
        sign = choices.improvement or metadata.sign_of_improvement(document, grid)
        return ImprovementScale(_SIGNS[sign] * grid, name)
    return _table(document, name, grid, select, choices)


def _name_of_part(document: Document, part: Part, number: int) -> str:
    """Return the name of one of a file's tables: its description, if that is a fuller name."""
    added = part.description.removeprefix(document.name)
    is_a_name = added != part.description and 0 < len(added) <= _LONGEST_ADDITION
    return part.description if is_a_name else f"{document.name}, part {number}"


def _table(
    document: Document, name: str, q: xr.DataArray, parts: list[Part], choices: _Choices
) -> MortalityTable:
    """Return the table of these ultimate values and select parts, as q at exact attained ages."""
    file = document.file
    if _are_survivors(q, document):
        q = labelled.from_survivors(q, file)
    plausibility.check_range(q, file)
    basis = choices.age_basis or metadata.age_basis(document)
    select = None
    if parts:
        select = ages.select_rates(parts, file)
        labels = choices.age_labels or ages.labels_of(select, q, parts[0].description, file)
        select, q = ages.relabelled(select, q, labels)
        select = ages.at_exact_ages(select, basis)
        if "sex" in q.coords:
            select = select.assign_coords(sex=q["sex"])
    name = name if basis == "exact" else f"{name}, moved to exact ages"
    return MortalityTable(ages.at_exact_ages(q, basis), name, select)


def _are_survivors(values: xr.DataArray, document: Document) -> bool:
    """Whether the values are numbers of survivors: they only fall, from a power of ten."""
    if document.code == _SURVIVORS and values.max() > 1:
        return True
    living = values.where(labelled.from_first(values > 0))
    changes = living.diff("age")
    from_radix = np.isin(living.max("age"), 10 ** np.arange(8)).all()
    return bool(from_radix and (changes < 0).any() and not (changes > 0).any())


def _is_select(part: Part) -> bool:
    index = part.values.index
    return "duration" in index.names and index.get_level_values("duration").min() <= 1


def _with_first_year_as_select(parts: list[Part]) -> list[Part]:
    """Give a duration to one select year, which some files list by age alone."""
    words = [set(re.findall(r"select|ultimate", one.description.lower())) for one in parts]
    if words != [{"select"}, {"ultimate"}] or parts[0].values.index.names != ["age"]:
        return parts
    first_year = pd.concat({1: parts[0].values}, names=["duration"])
    return [parts[0]._replace(values=first_year), parts[1]]


def _ultimate(parts: list[Part], chosen: int | None, file: str) -> Part:
    """Return the ultimate table, which is the one that is not by select duration."""
    numbered = {i: one for i, one in enumerate(parts, 1) if not _is_select(one) and _is_by_age(one)}
    grouped = [_ages(one) for one in numbered.values() if (np.diff(_ages(one)) > 1).any()]
    # The first ages of an abridged table are a part of their own, which looks like single ages.
    first_grouped = min((one[0] for one in grouped), default=-1)
    usable = {
        i: one
        for i, one in numbered.items()
        if (np.diff(_ages(one)) == 1).all() and _ages(one)[-1] >= first_grouped
    }
    if grouped and not usable:
        raise DataError(
            f"{file} is abridged: it has values for groups of ages, or for every few ages. Give a "
            "complete table, by single ages."
        )
    if chosen is not None:
        check_count("part", chosen, 1, len(parts))
        usable = {i: one for i, one in usable.items() if i == chosen}
    if len(usable) > 1:
        choices = "; ".join(f"{i}: {one.description[:150]}" for i, one in list(usable.items())[:6])
        raise DataError(f"{file} has several tables. Choose one with part=, from {choices}.")
    if not usable:
        raise DataError(
            f"{file} has no ultimate table by single ages{f' as part {chosen}' if chosen else ''}. "
            "Give one by age, or by age and year."
        )
    values, description = usable.popitem()[1]
    has_duration = "duration" in values.index.names
    return Part(values.droplevel("duration") if has_duration else values, description)


def _is_by_age(part: Part) -> bool:
    names = set(part.values.index.names)
    return "age" in names and names <= {"age", "year", "duration"}


def _ages(part: Part) -> np.ndarray:
    return np.unique(part.values.index.get_level_values("age"))
