"""The options for tables of deaths and exposures."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from bayesmort.io.options import typed
from bayesmort.io.options.declaration import Option
from bayesmort.io.options.files import LabelOptions


class CountOptions(LabelOptions, total=False):
    """The options for tables of deaths and exposures."""

    open_age: Annotated[
        bool | int | None,
        Option(
            "--open-from AGE",
            "The age from which all older ones are added into an open group. True (--open-age) "
            "says that the last age is open although its label lacks a plus sign.",
            from_text=typed.whole_number,
        ),
    ]
    where: Annotated[
        Mapping[str, Any] | None,
        Option(
            "--where COLUMN=VALUE",
            "The rows to keep.",
            '{"geo": ["AT", "BE"], "age": "60-89"}',
            typed.groups,
        ),
    ]
    sum_over: Annotated[
        str | Iterable[str] | None,
        Option(
            "--sum-over COLUMN",
            "Columns whose parts are added up. The word rows adds all rows with the same labels.",
            '"Race"',
            list,
        ),
    ]
    cause_columns: Annotated[
        str | Iterable[str] | None,
        Option(
            "--cause-column NAME",
            "The columns that each hold the deaths from one cause, where they are not recognised.",
            '["Syöpä", "Muut"]',
            list,
        ),
    ]
    reclassified: Annotated[
        int | Iterable[int] | None,
        Option(
            "--reclassified YEAR",
            "The first year of each new classification of the causes of death.",
            "1999",
            typed.whole_numbers,
        ),
    ]
    basis: Annotated[
        str | None,
        Option(
            "--basis BASIS",
            "What the exposures are: person-years or a mid-year population (central), initial "
            "exposures, a population counted on 1 January or 31 December, or a mean population by "
            "year of birth (cohort).",
            choices=("central", "initial", "january", "december", "cohort"),
        ),
    ]
    missing: Annotated[
        Any, Option("--missing MARK", "More marks for a missing value.", '["-", -999]', list)
    ]
    suppressed: Annotated[
        int | None,
        Option(
            "--suppressed COUNT",
            "The smallest count of deaths that is shown. Those that are marked as withheld, are "
            "empty or have no row are censored below it.",
            "10",
            typed.whole_number,
        ),
    ]
    unit: Annotated[
        float | Mapping[str, float] | None,
        Option(
            "--unit [MEASURE=]SIZE",
            "What deaths and exposures are both divided by, such as the mean amount by which they "
            "are weighted; or what one measure is divided by, such as 12 for months.",
            '{"exposure": 12}',
            typed.units,
        ),
    ]
