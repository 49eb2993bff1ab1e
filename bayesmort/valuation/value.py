"""The value of a book of pensions."""

import datetime
from collections.abc import Iterable
from dataclasses import replace
from math import prod
from typing import Any

import pandas as pd
import xarray as xr

from bayesmort.actuarial.annuities import lifetimes
from bayesmort.actuarial.surfaces.lifelines import age_to_follow
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.data.draws import generator
from bayesmort.data.limits import check_draws_size
from bayesmort.io.files import check_target
from bayesmort.io.text import FilePath
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.standards.projected import TableRecipe
from bayesmort.valuation import wording, workbook
from bayesmort.valuation.basis import dates
from bayesmort.valuation.inputs import Inputs, Valuation
from bayesmort.valuation.result import as_dataset

# A forecast that must be simulated again runs for at least this many years.
_LIFETIME = 110


def value(
    future: Forecast,
    members: FilePath | pd.DataFrame,
    interest: Any,
    *,
    date: str | datetime.date | None = None,
    year: int | None = None,
    by: str | Iterable[str] | None = None,
    inflation: Any = None,
    frequency: int = 1,
    timing: str = "advance",
    increase: float | str = 0,
    revaluation: float | str | None = None,
    spouse_share: float | None = None,
    proportion_married: float | None = None,
    age_difference: float | None = None,
    death_in_deferment: float | None = None,
    own_deaths: bool = False,
    seed: int | None = None,
    to_excel: FilePath | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Value a book of pensions on each path of a forecast.

    Args:
        future: A forecast, or a table's projection.
        members: A file or a frame with `age` or `birth`, `sex` and the yearly `amount`; and for
            those who have them `deferred` or `pension_age`, `term`, `guarantee`, `increase`,
            `revaluation`, `spouse_age` or `spouse_birth`, `spouse_share` or `spouse_amount`,
            `spouse_sex`, `proportion_married`, `death_in_deferment`, `status` and `id`. A member's
            own cell comes before the argument of the same name. Any other dimension of the
            forecast's populations needs a column too. Faulty rows are refused by line, and so is
            an unused column that could change the value.
        interest, frequency, timing: These mean the same as in `Forecast.annuity`.
        date: The day of the valuation, as in "2026-03-31". By default it is 1 January of the first
            forecast year. A table's projection from a past base year needs it.
        year: Short for the date of that year's 1 January.
        by: A column of the file, or several, whose groups each get a `present_value`.
        inflation: A rate or a curve, as for `interest`; or one for each index, as in
            `{"CPI": 0.025, "RPI": 0.03}`.
        increase: The yearly increase in payment: a rate, or text such as "CPI max 5%".
        revaluation: The same in deferment. By default it is the member's increase.
        spouse_share: The spouse's pension, as a share of the member's.
        proportion_married: The chance that a member whose spouse is not known has one today.
        age_difference: The years by which a husband is older, where the spouse is not known.
        death_in_deferment: The share of the revalued pension that a spouse gets at once if the
            member dies in deferment. By default the spouse gets `spouse_share` from the day on
            which the member would have retired.
        own_deaths: Draw each life's death, and not only the rates.
        seed: The seed for drawing those deaths.
        to_excel: Write a workbook there, which has each member's mean value too.
        reading: `columns`, `ignore`, `labels`, `dates`, `sheet`, `decimal` and `encoding`, as for
            `read_records`; and labels that all members have, such as `country="scheme"`.

    Returns:
        present_value: (chain, draw), and a dimension for each column in `by`.
        total: With `by`, the whole book's present value (chain, draw).
        duration: Macaulay's duration of the whole book (chain, draw), in years.
        cash_flow: (chain, draw, year), the payments in the twelve months from that year's
            anniversary of the valuation.
        variance: The whole book's variance by `source`: trend, level and own deaths.
    """
    if own_deaths not in (True, False):
        raise ValueError(f"own_deaths must be True or False, not {own_deaths!r}.")
    if to_excel is not None:
        check_target(to_excel)
    valuation = Valuation.read(
        future,
        members,
        interest,
        date=date,
        year=year,
        by=by,
        inflation=inflation,
        frequency=frequency,
        timing=timing,
        increase=increase,
        revaluation=revaluation,
        spouse_share=spouse_share,
        proportion_married=proportion_married,
        age_difference=age_difference,
        death_in_deferment=death_in_deferment,
        **reading,
    )
    inputs = Inputs(_long_enough(future, valuation), valuation)
    result = _result(inputs, own_deaths, seed)
    if to_excel is not None:
        workbook.write(to_excel, result, valuation.members, inputs.by_member)
    return result


def _result(inputs: Inputs, own_deaths: bool, seed: int | None) -> xr.Dataset:
    """Value the book on each path."""
    valuation = inputs.valuation
    surface = inputs.future.surface
    groups = valuation.members.groups
    shape = [len(labels) for labels in groups.labels.values()]
    check_draws_size("The values of the groups", surface.n_draws, *shape)
    deaths_seed = int(generator(seed).integers(2**63)) if own_deaths else None
    outcome = valuation.book.run(surface, valuation.time, groups.codes, prod(shape), deaths_seed)
    result = as_dataset(inputs.future, valuation.book, outcome, valuation.date, groups.labels)
    result.attrs = _basis(valuation, surface, own_deaths)
    inputs.attach_to(result)
    return surface.annotate(result)


def _long_enough(future: Forecast, valuation: Valuation) -> Forecast:
    """Return the basis, simulated again if it follows paths that end before the members do.

    A table has younger lives than the forecast that improves it was made for.
    """
    recipe = future.recipe
    if not (isinstance(recipe, TableRecipe) and isinstance(recipe.improvements, Forecast)):
        return future
    surface = future.surface
    last_age = max(age_to_follow(surface), lifetimes.OLD_AGE)
    needed = valuation.date.year + last_age - valuation.book.youngest
    if future.years[-1] >= needed:
        return future
    # One horizon for all books keeps the same paths from one year-end to the next.
    longer = recipe.reaching(future, max(needed, surface.last_past_year + _LIFETIME))
    note = (
        f"The forecast ended in {future.years[-1]}, too soon for the youngest life. It was "
        f"simulated again, to {longer.years[-1]}."
    )
    if longer is not future:
        longer.surface = replace(longer.surface, notes=(*longer.surface.notes, note))
    return longer


def _basis(valuation: Valuation, surface: Surface, own_deaths: bool) -> dict[str, Any]:
    """Return the attributes that record the basis of the valuation."""
    return {
        "valued_at": dates.in_words(valuation.date),
        "mortality": surface.title,
        "interest": str(valuation.interest),
        **({"inflation": str(valuation.inflation)} if valuation.inflation else {}),
        "payments": str(valuation.terms),
        **wording.of_benefits(valuation.members.terms, valuation.terms),
        "deaths": "drawn for each life" if own_deaths else "as expected on each path",
        "members": len(valuation.members.terms),
        "yearly_amount": float(valuation.members.terms["amount"].sum()),
        "cautions": "\n".join(valuation.cautions),
        "notes": "\n".join([*valuation.members.notes, *surface.notes]),
    }
