"""The options for lists of lives and of members."""

from collections.abc import Iterable
from typing import Annotated, Any

from bayesmort.io.options import typed
from bayesmort.io.options.declaration import Option
from bayesmort.io.options.files import LabelOptions


class ListOptions(LabelOptions, total=False):
    """The options for files with a row for each person."""

    dates: Annotated[
        str | None,
        Option(
            "--dates ORDER",
            "The order of day and month, where the dates do not show it.",
            choices=("day_first", "month_first"),
        ),
    ]
    ignore: Annotated[
        str | Iterable[str] | None,
        Option(
            "--ignore COLUMN",
            "Columns to ignore, although they look as if they could change the result.",
            '["lump sum"]',
            list,
        ),
    ]


class RecordOptions(ListOptions, total=False):
    """The options for lists of lives."""

    window: Annotated[
        tuple[Any, Any] | None,
        Option(
            "--window FIRST LAST",
            "The first and the last year or day of the study. For no limit on one side, give "
            "None (on the command line, 'open'). Lives with no exit are at risk until the study "
            "ends.",
            '(2012, "2020-03-31")',
            typed.window,
        ),
    ]
    weights: Annotated[
        str,
        Option(
            "--weights KIND",
            "Whether each life counts once, or in proportion to its amount. Counts by amounts "
            "are scaled to the number of unweighted deaths that would be equally precise.",
            choices=("lives", "amount"),
            default="lives",
        ),
    ]
    drop: Annotated[
        bool | str | Iterable[str],
        Option(
            "--drop KIND",
            "The kinds of faulty rows to leave out. For every kind that would be refused, give "
            "True (on the command line, 'all').",
            from_text=typed.kinds_or_all,
            default=False,
        ),
    ]


class MemberOptions(ListOptions, total=False):
    """The options for files of a scheme's members."""
