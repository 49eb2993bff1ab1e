"""The data frames and labelled arrays in an R file, each read like a sheet of a workbook."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmort.data import labels, limits
from bayesmort.data.cells import canonical
from bayesmort.errors import DataError
from bayesmort.io import text
from bayesmort.io.frames import rbinary, rframes
from bayesmort.io.frames.frame import Frame, Header
from bayesmort.io.frames.objects import from_object
from bayesmort.io.frames.rbinary import Vector
from bayesmort.io.roles import KEYS, MEASURES, STANDARD
from bayesmort.io.source import Source
from bayesmort.words import listed

_SHOWS = {
    "year": labels.is_year,
    "age": labels.is_age,
    "sex": lambda label: canonical(label) in labels.SEXES,
}


class _RTable(NamedTuple):
    """A data frame or array from an R file. `remarks` are read like the titles above a table."""

    path: list[str]  # the names that lead to it, as in `data$Dxt`
    frame: pd.DataFrame
    remarks: list[str]

    @property
    def name(self) -> str:
        return "$".join(self.path)


def read(
    raw: bytes, source: Source, header: Header, chosen: list[str], size: limits.Size
) -> list[Frame]:
    """Return the tables that `chosen` names, directly or by their list, or else all."""
    file = source.name
    with text.parsing(file, "R data file"):
        objects = rbinary.objects(raw, file, size.file)
        tables = [
            table for name, one in objects.items() for table in _within(one, [name], {}, file)
        ]
    if not tables:
        raise DataError(
            f"{file} has no data frame, and no matrix whose ages and years are given. Save one, "
            "with dimnames if it is a matrix."
        )
    picked = []
    for name in chosen:
        if not (named := [one for one in tables if f"${name}$" in f"${one.name}$"]):
            names = listed((one.name for one in tables), 20)
            raise DataError(f"{file} has no table {name!r}. Its tables are {names}.")
        picked += named
    return [_as_frame(table, source, header, size) for table in picked or tables]


def _as_frame(table: _RTable, file: Source, header: Header, size: limits.Size) -> Frame:
    name = file.name if table.name == file.name else f"{file.name}, object {table.name!r}"
    frame = from_object(table.frame, replace(file, name=name), header, size)
    titles = [file.name, *table.path[:-1], *table.remarks, table.path[-1]]
    return replace(frame, title=table.name, above=[[title] for title in titles])


def has_package_object(raw: bytes, file: str) -> bool:
    """Whether the file holds a list with a `type`, as the objects that `read_r` reads do."""
    with text.parsing(file, "R data file"):
        objects = rbinary.objects(raw, file, limits.LARGEST_FILE).values()
        return any("type" in value.members for value in objects if not value.is_frame)


def _within(
    vector: Vector, path: list[str], siblings: dict[str, Vector], file: str
) -> Iterator[_RTable]:
    """Yield the tables in an R object. `siblings` has the members of the lists that enclose it."""
    if vector.is_frame:
        frame = rframes.as_frame(vector)
        ages = vector.attribute("row.names")
        if ages and all(isinstance(age, str) for age in ages) and any(map(labels.is_year, frame)):
            frame.index = pd.Index(ages)
        yield _RTable(path, frame, [])
    elif isinstance(vector.values, list):
        members = vector.members
        for name, member in members.items():
            yield from _within(member, [*path, name], siblings | members, file)
    elif len(vector.attribute("dim")) > 1 and (axes := _axes(vector, siblings)):
        yield _from_array(vector, axes, path, siblings, file)


def _axes(array: Vector, siblings: dict[str, Vector]) -> dict[str, list[str]] | None:
    """Return each axis's role and labels, from dimnames or from vectors of ages and years."""
    shape = [int(size) for size in array.attribute("dim")]
    twins = [one for one in (array, *siblings.values()) if one.attribute("dim") == shape]
    dimnames = next(filter(None, (one.attributes.get("dimnames") for one in twins)), None)
    vectors = {STANDARD.role_of(name): one for name, one in siblings.items()}
    written: list = dimnames.values if dimnames else [vectors.get("age"), vectors.get("year")]
    if [len(one.values) if one else None for one in written] != shape:
        return None
    names = (dimnames.attribute("names") or [""] * len(shape)) if dimnames else ["age", "year"]
    axes = {}
    for name, one in zip(names, written, strict=True):
        axis_labels = [
            label if isinstance(label, str) else canonical(label) for label in one.values
        ]
        shown = next(
            (key for key, shows in _SHOWS.items() if all(map(shows, axis_labels[:3]))), "country"
        )
        axes[role if (role := STANDARD.role_of(name)) in KEYS else shown] = axis_labels
    return axes if len(axes) == len(shape) and {"age", "year"} <= set(axes) else None


def _from_array(
    array: Vector,
    axes: dict[str, list[str]],
    path: list[str],
    siblings: dict[str, Vector],
    file: str,
) -> _RTable:
    stated = {
        name: canonical(siblings[name].values[0]) for name in ("type", "series") if name in siblings
    }
    if stated.get("type", "central") not in ("central", "initial", "mortality"):
        raise DataError(f"{file} holds data of type {stated['type']!r}. Give mortality data.")
    limits.check_grid_size(file, {key: len(axis_labels) for key, axis_labels in axes.items()})
    values = rframes.as_array(array)
    roles = [role for name in path if (role := STANDARD.role_of(name)) in MEASURES]
    measure = roles[-1] if roles else "value"
    if measure == "rate":  # R leaves Inf where nobody was exposed
        values = np.where(np.isinf(values), np.nan, values)
    frame = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    frame[measure] = values.ravel()
    frame.index = pd.RangeIndex(1, values.size + 1)
    sexes = [word for word in (*path[1:], stated.get("series")) if canonical(word) in labels.SEXES]
    if sexes and "sex" not in axes:
        frame["sex"] = sexes[0]
    remarks = ["initial exposure"] if stated.get("type") == "initial" else []
    return _RTable(path, frame, remarks)
