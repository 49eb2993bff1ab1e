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
            "Add up all ages from this one into an open group. To say only that the last age is "
            "open, although its label has no plus sign, give True (on the command line, "
            "--open-age). To say that it is closed, give False (on the command line, 'none').",
            from_text=typed.age_or_none,
        ),
    ]
    where: Annotated[
        Mapping[str, Any] | None,
        Option(
            "--where COLUMN=VALUE",
            "Keep only the rows that have these values in these columns.",
            '{"geo": ["AT", "BE"], "age": "60-89"}',
            typed.groups,
        ),
    ]
    sum_over: Annotated[
        str | Iterable[str] | None,
        Option(
            "--sum-over COLUMN",
            "Add up the rows that differ only in this column. The word 'rows' adds up all rows "
            "with the same labels.",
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
        Any,
        Option(
            "--missing MARK", "Further marks that stand for a missing value.", '["-", -999]', list
        ),
    ]
    suppressed: Annotated[
        int | None,
        Option(
            "--suppressed COUNT",
            "The smallest count of deaths that the publisher shows. A count that is marked as "
            "withheld, is empty or has no row is then taken to lie below it.",
            "10",
            typed.whole_number,
        ),
    ]
    unit: Annotated[
        float | Mapping[str, float] | None,
        Option(
            "--unit [MEASURE=]SIZE",
            "A number by which to divide both deaths and exposures, such as the mean pension if "
            "they are weighted by amounts. Name a measure to divide only that one, such as "
            "exposure by 12 if it is in months.",
            '{"exposure": 12}',
            typed.units,
        ),
    ]
