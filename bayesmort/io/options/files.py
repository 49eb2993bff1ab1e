"""The options for any file, and those for life tables."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, TypedDict

from bayesmort.io.options import typed
from bayesmort.io.options.declaration import Option


class TextOptions(TypedDict, total=False):
    """The options for any text file."""

    decimal: Annotated[
        str | None,
        Option(
            "--decimal MARK",
            "The decimal mark, where the numbers do not show it.",
            choices=(".", ","),
        ),
    ]
    encoding: Annotated[
        str | None,
        Option("--encoding NAME", "The encoding of a text file that is not UTF-8.", '"cp1251"'),
    ]


class FileOptions(TextOptions, total=False):
    """The options for any table, in any format."""

    sheet: Annotated[
        str | Iterable[str] | None,
        Option(
            "--sheet NAME",
            "The sheet of a workbook, or the object of an R file, to read. If you give several, "
            "put the deaths first.",
            from_text=list,
        ),
    ]
    columns: Annotated[
        Mapping[str, str] | None,
        Option(
            "--column ROLE=NAME",
            "Say which column holds what, such as the age or the deaths, if its name is not "
            "recognised.",
            '{"age": "Ikä"}',
            typed.mapping,
        ),
    ]


class LifeTableOptions(FileOptions, total=False):
    """The options for life tables in rows and columns, as opposed to XTbML."""

    measure: Annotated[
        str | None,
        Option(
            "--measure MEASURE",
            "What the table holds, if its columns are named only by sex or year: probabilities "
            "of death (q), survivors (l) or central death rates (m).",
            choices=("q", "l", "m"),
        ),
    ]
    years: Annotated[
        str | None,
        Option(
            "--years KIND",
            "Whether the years are calendar years or years of birth, where the table does not "
            "show it.",
            choices=("calendar", "birth"),
        ),
    ]


class LabelOptions(FileOptions, total=False):
    """The options for tables with columns of labels."""

    labels: Annotated[
        Mapping[str, Mapping[Any, Any]] | None,
        Option(
            "--label KEY:OLD=NEW",
            "Say what the codes in a column mean, such as 1 for male.",
            '{"sex": {1: "male", 2: "female"}}',
            typed.relabellings,
        ),
    ]
