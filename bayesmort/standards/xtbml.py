"""The Society of Actuaries' format for tables, XTbML."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import xarray as xr
from defusedxml.ElementTree import fromstring

from bayesmort.data import limits
from bayesmort.data.cells import canonical
from bayesmort.errors import DataError, check_count
from bayesmort.io import text
from bayesmort.io.source import Source
from bayesmort.io.text import FilePath
from bayesmort.standards import labelled
from bayesmort.standards.scale import ImprovementScale
from bayesmort.standards.table import MortalityTable

_LARGEST_FILE = 32 * 2**20
_SCALE = "22"
_SURVIVORS = "57"
# The format's codes for tables of lapses, claims, recoveries and the like.
_NOT_MORTALITY = {"5", "8", "14", "18", "50", "80", "82", "86"}


class _Part(NamedTuple):
    """One of the tables in an XTbML file."""

    values: pd.Series
    description: str

    @property
    def is_select(self) -> bool:
        index = self.values.index
        return "duration" in index.names and index.get_level_values("duration").min() <= 1


def read_xtbml(path: FilePath | Mapping[str, FilePath], *, part: int | None = None) -> Any:
    """Read a `MortalityTable`, with its select years if it has any, or an `ImprovementScale`.

    Args:
        path: The file; or one for each sex, as in `{"male": ..., "female": ...}`. A single
            file's sex is the one in its table's name.
        part: Which of a file's tables, from 1, where it has several by single ages.
    """
    if not isinstance(path, Mapping):
        return _read(path, part)
    tables: dict[str, Any] = {sex: _read(one, part) for sex, one in path.items()}
    name = " and ".join(one.name for one in tables.values())
    if len({type(one) for one in tables.values()}) != 1:
        raise DataError("Give either a table for each sex, or a scale for each.")
    if all(isinstance(one, ImprovementScale) for one in tables.values()):
        return ImprovementScale(labelled.by_sex({s: one.rates for s, one in tables.items()}), name)
    select = {sex: one.select for sex, one in tables.items() if one.select is not None}
    q = labelled.by_sex({sex: one.q for sex, one in tables.items()})
    return MortalityTable(q, name, labelled.by_sex(select) if len(select) == len(tables) else None)


def _read(path: FilePath, chosen: int | None) -> MortalityTable | ImprovementScale:
    file = Path(path).name
    root = _root(text.read_bytes(path, _LARGEST_FILE), file)
    name = " ".join((root.findtext(".//{*}TableName") or file).split())[:200]
    content = root.find(".//{*}ContentType")
    code, kind = ("", "") if content is None else (content.get("tc"), canonical(content.text))
    if code in _NOT_MORTALITY:
        raise DataError(f"{file} is a table of {kind[:60]}. Give one of mortality, or a scale.")
    parts = [_part(table, file) for table in root.findall("{*}Table")]
    values = _ultimate(parts, chosen, file)
    sexes = set(re.findall(r"\b(female|male)s?\b", name.lower()))
    sex = {"sex": sexes.pop()} if len(sexes) == 1 and "%" not in name else {}
    grid = labelled.as_grid(values, file).assign_coords(sex)
    if code == _SCALE or kind == "projection scale":
        return ImprovementScale(grid, name)
    if code == _SURVIVORS and grid.max() > 1:
        grid = labelled.from_survivors(grid, file)
    select = [one.values for one in parts if one.is_select]
    return MortalityTable(grid, name, _select(select, file).assign_coords(sex) if select else None)


def _root(raw: bytes, file: str) -> ElementTree.Element:
    content, _ = text.decode(raw, Source(file), None)
    with text.parsing(file, "XML"):
        root = fromstring(content.lstrip(), forbid_dtd=True)
    if root.tag.rpartition("}")[2] != "XTbML":
        raise DataError(f"{file} is not XTbML. For a plain table, use bm.read_life_table.")
    return root


def _part(table: ElementTree.Element, file: str) -> _Part:
    definitions = table.findall(".//{*}AxisDef")
    axes = [canonical(one.findtext("{*}AxisName") or one.get("id")) for one in definitions]
    if (factor := (table.findtext(".//{*}ScalingFactor") or "0").strip()) not in ("0", "0.0"):
        raise DataError(
            f"{file} has a ScalingFactor of {factor[:20]}. Write its values as plain fractions, "
            "with a factor of 0."
        )
    cells = list(_cells(table, file))
    depth = len(cells[0][0]) if cells else 0
    if not 0 < depth <= len(axes) == len(set(axes)) or any(len(at) != depth for at, _ in cells):
        raise DataError(
            f"{file} has a table whose values do not follow its axes. Download it again."
        )
    labels = pd.DataFrame([at for at, _ in cells], columns=axes[:depth])
    # An axis of a single value need not appear among the values.
    for axis, one in list(zip(axes, definitions, strict=True))[depth:]:
        labels[axis] = _number(one.findtext("{*}MinScaleValue"), int, f"the {axis} axis", file)
    values = pd.Series([value for _, value in cells], pd.MultiIndex.from_frame(labels))
    return _Part(values, " ".join((table.findtext(".//{*}TableDescription") or "").split()))


def _cells(table: ElementTree.Element, file: str) -> Iterator[tuple[tuple[int, ...], float]]:
    for outer in table.findall("{*}Values/{*}Axis"):
        first = [outer.get("t")] if "t" in outer.attrib else []
        for cell in outer.iterfind(".//{*}Y"):
            at = tuple(_number(label, int, "a label", file) for label in [*first, cell.get("t")])
            if (cell.text or "").strip():
                yield at, _number(cell.text, float, f"the value at {at}", file)


def _number(written: str | None, kind: type, what: str, file: str) -> Any:
    try:
        if abs(number := kind(written)) < 1e15:
            return number
    except (TypeError, ValueError):
        pass
    raise DataError(f"{file}: {what} is {str(written)[:30]!r}, not a usable number. Correct it.")


def _ultimate(parts: list[_Part], chosen: int | None, file: str) -> pd.Series:
    """Return the values of the ultimate table, which is the one that is not by select duration."""
    numbered = {i: one for i, one in enumerate(parts, 1) if not one.is_select}
    if chosen is not None:
        check_count("part", chosen, 1, len(parts))
        numbered = {i: one for i, one in numbered.items() if i == chosen}
    usable = {i: one for i, one in numbered.items() if _by_single_ages(one.values)}
    if len(usable) > 1:
        choices = "; ".join(f"{i}: {one.description[:150]}" for i, one in list(usable.items())[:6])
        raise DataError(f"{file} has several tables. Choose one with part=, from {choices}")
    if not usable:
        raise DataError(
            f"{file} has no ultimate table by single ages{f' as part {chosen}' if chosen else ''}. "
            "Give one by age, or by age and year."
        )
    values = usable.popitem()[1].values
    return values.droplevel("duration") if "duration" in values.index.names else values


def _by_single_ages(values: pd.Series) -> bool:
    names = set(values.index.names)
    if "age" not in names or names - {"age", "year", "duration"}:
        return False
    return (np.diff(np.unique(values.index.get_level_values("age"))) == 1).all().item()


def _select(parts: list[pd.Series], file: str) -> xr.DataArray:
    """Return the select rates as an array over (age, duration), with durations counted from 1."""
    if any(set(one.index.names) != {"age", "duration"} for one in parts):
        raise DataError(f"{file} has a select table that is not by age and duration. Remove it.")
    labels = pd.concat([one.rename("q").reset_index() for one in parts])
    labels["duration"] += 1 - labels["duration"].min()
    within = labels[["age", "duration"]].stack().between(0, limits.OLDEST_AGE).all()
    if labels.duplicated(["age", "duration"]).any() or not within:
        raise DataError(f"{file} has select values that repeat or are out of range. Correct them.")
    return labels.set_index(["age", "duration"])["q"].sort_index().to_xarray()
