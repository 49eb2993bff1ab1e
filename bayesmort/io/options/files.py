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
            "A workbook's sheet or an R file's object. Of several, deaths come first.",
            from_text=list,
        ),
    ]
    columns: Annotated[
        Mapping[str, str] | None,
        Option(
            "--column ROLE=NAME",
            "The column that has a role, where its name is not recognised.",
            '{"age": "Ikä"}',
            typed.mapping,
        ),
    ]


class LifeTableOptions(FileOptions, total=False):
    """The options for plain life tables."""

    measure: Annotated[
        str | None,
        Option(
            "--measure MEASURE",
            "What the values are, where only sexes or years head them: probabilities of death "
            "(q), survivors (l) or central rates (m).",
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
            "Labels to rewrite.",
            '{"sex": {1: "male", 2: "female"}}',
            typed.relabellings,
        ),
    ]
