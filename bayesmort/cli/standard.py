"""The flags that choose a standard table, the table that follows it, and its improvement scale."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import bayesmort as bm
from bayesmort.cli import reading
from bayesmort.io.options import typed
from bayesmort.io.options.declaration import Option, declared
from bayesmort.io.options.files import LifeTableOptions

_OF_ANY_XTBML = {
    "part": Option("--part NUMBER", "Which of an XTbML file's tables.", "", typed.whole_number),
    "sex": Option("--sex SEX", "Whom an XTbML file is for: female, male, or total for all lives."),
}
_OF_XTBML_TABLES = _OF_ANY_XTBML | {
    "age_basis": Option("--age-basis BASIS", "An XTbML table's ages: last, next or exact."),
    "age_labels": Option(
        "--age-labels KIND", "How a select table lists its rates: attained, issue or usual."
    ),
}
_OF_PLAIN_TABLES = declared(LifeTableOptions)
_OF_TABLES = _OF_XTBML_TABLES | _OF_PLAIN_TABLES
_OF_SCALES = _OF_ANY_XTBML | {
    "improvement": Option(
        "--improvement SIGN", "The sign of a fall in mortality: positive or negative."
    )
}
# The options for reading each file, by the prefix of their flags.
GROUPS = {"table": _OF_TABLES, "followed-by": _OF_TABLES, "scale": _OF_SCALES}
_SEXES = ("female", "male")


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a standard table").add_argument
    repeated: dict[str, Any] = {"action": "append", "metavar": "[SEX=]FILE"}
    add("--scale", **repeated, help="its improvement scale, in XTbML; repeat it for each sex")
    add("--base-year", type=int, metavar="YEAR", help="the year that the table describes")
    add("--followed-by", **repeated, help="the table for older ages; repeat it for each sex")
    add("--followed-by-age", type=int, metavar="AGE", help="the age from which that one applies")
    add("--part", action="append", dest="table_part", metavar="NUMBER", help="as --table-part")
    titles = "the table", "the table that follows it", "the scale"
    for (prefix, options), title in zip(GROUPS.items(), titles, strict=True):
        reading.add_flags(parser, f"how to read {title}", options, prefix)


def files(flags: argparse.Namespace) -> list[str]:
    """Return every file of mortality that the flags name, as it was typed."""
    texts = [*flags.basis, *(flags.followed_by or ()), *(flags.scale or ())]
    return [text.partition("=")[2] if _labelled(text)[0] else text for text in texts]


def read(flags: argparse.Namespace) -> tuple[Any, Any]:
    """Return the table, joined to any that follows it, and its scale or None."""
    if (flags.followed_by is None) != (flags.followed_by_age is None):
        raise ValueError("Give --followed-by FILE and --followed-by-age AGE together.")
    table = _read(flags.basis, flags, "table", bm.MortalityTable)
    if older := _read(flags.followed_by, flags, "followed-by", bm.MortalityTable):
        table = table.followed_by(older, flags.followed_by_age)
    return table, _read(flags.scale, flags, "scale", bm.ImprovementScale)


def _read(texts: Sequence[str] | None, flags: argparse.Namespace, prefix: str, kind: type) -> Any:
    """Read one file, or one for each sex, with the flags that have this prefix."""
    options = GROUPS[prefix]
    if not texts:
        reading.refuse_flags(flags, options, prefix, f"without --{prefix}")
        return None
    named = [_labelled(text) for text in texts]
    reader: Callable[..., Any] = bm.read_xtbml
    if prefix != "scale":
        are_xml = {path.suffix.lower() == ".xml" for _, path in named}
        if len(are_xml) > 1:
            raise ValueError("The sexes' tables are in different formats. Give both in one.")
        if are_xml == {True}:
            reading.refuse_flags(flags, _OF_PLAIN_TABLES, prefix, "to XTbML")
        else:
            reading.refuse_flags(flags, _OF_XTBML_TABLES, prefix, "to a plain table")
            reader = bm.read_life_table
    keywords = reading.keywords(flags, options, prefix)

    def read_one(item: Any) -> Any:
        with reading.advising_flags(options, prefix):
            content = reader(item, **keywords)
        if not isinstance(content, kind):
            raise ValueError("Give the table of mortality first, and its scale with --scale.")
        return content

    if len(named) == 1 and not named[0][0]:
        return read_one(named[0][1])
    by_sex = {sex or _sex_of(read_one(path), path): path for sex, path in named}
    if len(by_sex) < len(named):
        raise ValueError(f"Two of {', '.join(texts)} are for the same sex. Give one for each.")
    return read_one(by_sex)


def _labelled(text: str) -> tuple[str, Path]:
    """Parse `[SEX=]FILE`."""
    sex, _, path = text.partition("=")
    return (sex.lower(), Path(path)) if path and sex.lower() in _SEXES else ("", Path(text))


def _sex_of(content: Any, path: Path) -> str:
    values = content.q if isinstance(content, bm.MortalityTable) else content.rates
    if "sex" not in values.coords or "sex" in values.dims or values["sex"].item() not in _SEXES:
        raise ValueError(
            f"{path.name} is not for one stated sex. Give it alone, or as male={path} or "
            f"female={path}."
        )
    return values["sex"].item()
