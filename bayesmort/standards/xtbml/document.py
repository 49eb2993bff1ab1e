"""The texts and numbers of an XTbML file, as it has them."""

from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd
from defusedxml.ElementTree import fromstring

from bayesmort.actuarial.assumptions.labelled import FIRST_YEAR
from bayesmort.data.cells import canonical
from bayesmort.errors import DataError
from bayesmort.io import text
from bayesmort.io.source import Source
from bayesmort.io.text import FilePath

_LARGEST_FILE = 32 * 2**20
_LONGEST_TEXT = 20_000


class Part(NamedTuple):
    """One of the tables in an XTbML file."""

    values: pd.Series
    description: str


class Document(NamedTuple):
    """An XTbML file.

    Attributes:
        file: The file's name.
        code: The format's number for the kind of content, which `kind` gives in words.
    """

    file: str
    name: str
    description: str
    comments: str
    code: str
    kind: str
    tables: list[ElementTree.Element]

    @classmethod
    def read(cls, path: FilePath) -> "Document":
        file = Path(path).name
        root = _root(text.read_bytes(path, _LARGEST_FILE), file)
        content = root.find(".//{*}ContentType")
        return cls(
            file,
            name=_text(root, ".//{*}TableName")[:200].rstrip(", ") or file,
            description=_text(root, "{*}ContentClassification/{*}TableDescription"),
            comments=_text(root, ".//{*}Comments"),
            code="" if content is None else content.get("tc", ""),
            kind=canonical(_text(root, ".//{*}ContentType"))[:60],
            tables=root.findall("{*}Table"),
        )

    def parts(self) -> list[Part]:
        return [_part(table, self.file) for table in self.tables]


def _text(element: ElementTree.Element, path: str) -> str:
    return " ".join((element.findtext(path) or "")[:_LONGEST_TEXT].split())


def _root(raw: bytes, file: str) -> ElementTree.Element:
    content, _ = text.decode(raw, Source(file), None)
    with text.parsing(file, "XML"):
        root = fromstring(content.lstrip(), forbid_dtd=True)
    if root.tag.rpartition("}")[2] != "XTbML":
        raise DataError(f"{file} is not XTbML. For a plain table, use bm.read_life_table.")
    return root


def _part(table: ElementTree.Element, file: str) -> Part:
    definitions = table.findall(".//{*}AxisDef")
    axes = [_axis_name(one) for one in definitions]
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
    # Some files have the names of their two axes the wrong way round.
    if {"age", "year"} <= set(labels) and labels["age"].min() >= FIRST_YEAR > labels["year"].max():
        labels = labels.rename(columns={"age": "year", "year": "age"})
    values = pd.Series([value for _, value in cells], pd.MultiIndex.from_frame(labels))
    return Part(values, _text(table, ".//{*}TableDescription"))


def _axis_name(definition: ElementTree.Element) -> str:
    """Return the name of an axis. Published files have misspelt ones, such as 'Duation'."""
    name = canonical(definition.findtext("{*}AxisName") or definition.get("id"))[:60]
    return "duration" if get_close_matches(name, ["duration"], cutoff=0.85) else name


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
