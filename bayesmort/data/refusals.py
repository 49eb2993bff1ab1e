"""Errors and warnings for data that a method cannot use in full."""

from bayesmort.data.masks import censored_cells
from bayesmort.data.mortality import MortalityData
from bayesmort.data.validity import first_cell
from bayesmort.errors import DataError, warn_the_caller
from bayesmort.words import listed


def refuse_censored(data: MortalityData, what: str, instead: str) -> None:
    """Raise DataError if a count is censored. `what` names the method, and `instead` the fix."""
    if (censored := censored_cells(data)).any():
        raise DataError(
            f"{what} needs every count, but {int(censored.sum())} are censored, the first "
            f"{first_cell(censored)[1]}. {instead}"
        )


def refuse_later(data: MortalityData, what: str, instead: str) -> None:
    """Raise DataError if the data have later counts. `what` names the method, `instead` a fix."""
    if later := data.later:
        raise DataError(
            f"{what} cannot use the later counts, from {later.years[0]} on, which are in broader "
            f"age groups or for a part year. {instead}, or leave them out with "
            f"data.sel(year=slice(None, {later.years[0] - 1}))."
        )


def refuse_causes(data: MortalityData, what: str, instead: str) -> None:
    """Raise DataError if the data have causes. `what` names the method, and `instead` a fix."""
    if data.causes:
        raise DataError(
            f"{what} cannot use causes of death, and the data have {listed(data.causes)}. "
            f"{instead}, or add them up with data.sum_causes(). To treat each cause as a separate "
            'population, give that dimension another name than "cause".'
        )


def warn_if_censored(data: MortalityData, consequence: str) -> None:
    if count := int(censored_cells(data).sum()):
        warn_the_caller(f"{count} counts are censored. {consequence}")
