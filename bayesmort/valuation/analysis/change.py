"""The steps that lead from one valuation of a book to the next."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort import progress
from bayesmort.actuarial.exports.projection import median_rates
from bayesmort.actuarial.surfaces.lifelines import ShortHorizonError, period_of
from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.errors import DataError, check_count
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.results.forecasting.trend import relative_to
from bayesmort.standards.projected import TableRecipe, along_paths
from bayesmort.valuation.analysis import roll_forward
from bayesmort.valuation.analysis.few_paths import PATHS, in_memory
from bayesmort.valuation.basis import dates
from bayesmort.valuation.inputs import Valuation, inputs_of
from bayesmort.valuation.result import total_of
from bayesmort.words import counted

# A smaller share of the value than this is an error of rounding.
_ROUNDING = 1e-10


class _Step(NamedTuple):
    """A step, and the mean value after it. That is None if its input did not change."""

    step: str
    value: float | None = None
    detail: str = ""


def explain_change(old: xr.Dataset, new: xr.Dataset, *, paths: int = PATHS) -> pd.DataFrame:
    """Return the steps from one result of `bm.value` to a later one, which add up to the change.

    They are time, members, base table, improvements and interest, in that order. Inflation, the
    benefit terms and the simulation's randomness follow if they differ. Each step keeps the
    changes before it, and one whose input is the same is zero.

    Args:
        paths: The most paths on which the values between the two results are measured.

    Returns:
        A row for each `step`, with its `change` in the mean value, the `value` after it, and a
        `detail` in words. `attrs["opening"]` is the old value.
    """
    check_count("paths", paths, 100)
    first, second = (inputs_of(result).valuation.date for result in (old, new))
    if second < first:
        raise ValueError(
            f"The first valuation is on {dates.in_words(first)}, and the second on "
            f"{dates.in_words(second)}. Give the earlier one first."
        )
    with progress.step("Explaining the change"):
        before, after = _Basis(old, paths), _Basis(new, paths)
        steps = _ending_at_the_new_value(_steps(before, after), before, after)
    table = pd.DataFrame(steps)
    values = pd.Series([before.reported, *table["value"]], dtype=float).ffill().to_numpy()
    table = table.assign(change=np.diff(values), value=values[1:])
    table.attrs["opening"] = before.reported
    return table[["step", "change", "value", "detail"]]


class _Basis:
    """The mortality of one result of `bm.value`, on which other books can be valued.

    A value is measured on a few of the paths, and scaled by the factor that takes the result's own
    book from its mean on those paths to its mean on all.

    Attributes:
        valuation: The result's own members and financial basis.
        reported: The result's mean value.
        future: The result's mortality.
        long_enough: The same, or a longer simulation of it if `lengthen_for` has needed one.
    """

    def __init__(self, result: xr.Dataset, paths: int) -> None:
        inputs = inputs_of(result)
        self.future = inputs.future
        self.valuation = inputs.valuation
        self.reported = float(total_of(result).mean())
        self.has_drawn_deaths = bool(result["variance"].sel(source="own deaths"))
        # Drawn deaths leave the result with no expected value to scale to.
        self._paths = self.future.surface.n_draws if self.has_drawn_deaths else paths
        self._use(self.future)

    def value(self, book: Valuation, surface: Surface | None = None) -> float:
        """Return a book's mean value on this mortality, or on a surface that has its paths."""
        few = self._stored if surface is None else surface.thinned(self._paths)
        return self._factor * float(book.present_values(few).mean())

    def lengthen_for(self, book: Valuation) -> None:
        """Simulate the mortality again, far enough for the book's youngest life."""
        last_year = book.date.year + book.ages.oldest - book.book.youngest
        self._use(self.future.recipe.reaching(self.future, last_year))

    def _use(self, future: Forecast) -> None:
        self.long_enough = future
        self._stored = in_memory(future.surface.thinned(self._paths), self.valuation.time)
        self._factor = 1.0
        has_other_paths = future is not self.future or future.surface.n_draws > self._paths
        if has_other_paths and not self.has_drawn_deaths:
            self._factor = self.reported / self.value(self.valuation)


def _steps(before: _Basis, after: _Basis) -> list[_Step]:
    # The steps start from the new members on the old basis, and change one part of it at a time.
    book = _under_old_terms(before.valuation, after.valuation)
    book = replace(book, interest=before.valuation.interest)
    try:
        value = before.value(book)
    except ShortHorizonError:
        before.lengthen_for(book)
        value = before.value(book)
    except DataError as error:
        raise DataError(
            "To explain the change, the new members are valued on the old basis, but it cannot "
            f"value them. {error}"
        ) from None
    experience = _time_and_members(before, book, value)
    mortality = _mortality(before, after, book)
    basis = before if all(step.value is None for step in mortality) else after
    return [*experience, *mortality, *_financial(basis, book, after.valuation)]


def _ending_at_the_new_value(steps: list[_Step], before: _Basis, after: _Basis) -> list[_Step]:
    """Give what is left of the change to the last step, or to a new one if it is random."""
    changed = [i for i, step in enumerate(steps) if step.value is not None]
    reached = steps[changed[-1]].value if changed else before.reported
    assert reached is not None
    is_random = before.has_drawn_deaths or after.has_drawn_deaths
    is_random = is_random or not _equal(before.future.paths, after.future.paths)
    if changed and (np.isclose(after.reported, reached, _ROUNDING, 0) or not is_random):
        last = changed[-1]
        return [*steps[:last], steps[last]._replace(value=after.reported), *steps[last + 1 :]]
    if reached == after.reported:
        return steps
    return [*steps, _Step("simulation", after.reported, "Other random paths or deaths.")]


def _under_old_terms(old: Valuation, new: Valuation) -> Valuation:
    """Return the new members under the old terms and inflation, as far as those can value them."""
    for inflation in (old.inflation, new.inflation):
        if old.terms == new.terms and inflation == new.inflation:
            break
        with suppress(DataError):
            return new.under(old.terms, inflation)
    return new


def _time_and_members(before: _Basis, book: Valuation, value: float) -> list[_Step]:
    """Return the steps to `value`, that of `book`, which is the new members on the old basis."""
    old = before.valuation
    sizes = f"From {_size(old)} to {_size(book)}."
    if book.terms != old.terms:
        sizes += " This includes the new benefit terms, as the old ones cannot value the new file."
    members = _Step("members", value, sizes)
    if book.date == old.date:
        new_terms = book.members.within(before.future.surface.domain, old.ages).terms
        return [_Step("time"), _Step("members") if new_terms.equals(old.members.terms) else members]
    period = f"From {dates.in_words(old.date)} to {dates.in_words(book.date)}"
    if _equal(dict(old.members.file.columns), dict(book.members.file.columns)):
        detail = f"{period}, with the same file of members, and so with no deaths or increases."
        return [_Step("time", value, detail), _Step("members")]
    elapsed = book.time - old.time
    expected = before.value(roll_forward.of_remaining_payments(old, elapsed))
    paid = before.value(roll_forward.of_payments_made(old, elapsed))
    implied = book.inflation and roll_forward.implied_inflation(book.inflation, elapsed)
    if implied != book.inflation:
        # The old payments rose along the old curve's later terms, and the new ones start it afresh.
        expected += value - before.value(replace(book, inflation=implied))
    detail = (
        f"{period}: interest accrued, expected benefits of {paid:,.0f} were paid, and deaths and "
        "increases were as expected."
    )
    return [_Step("time", expected, detail), members]


def _size(valuation: Valuation) -> str:
    amounts = valuation.members.terms["amount"]
    return f"{counted(len(amounts), 'member')} with {amounts.sum():,.0f} a year"


def _mortality(before: _Basis, after: _Basis, book: Valuation) -> list[_Step]:
    """Return the steps of the base table and the improvements."""
    old_base, old_improvements = before.future.recipe.parts(before.future)
    new_base, new_improvements = after.future.recipe.parts(after.future)
    base_differs = not _equal(old_base, new_base)
    improvements_differ = not _equal(old_improvements, new_improvements)
    on_new_basis = after.value(book) if base_differs or improvements_differ else None
    on_new_base = on_new_basis if base_differs else None
    if base_differs and improvements_differ:
        between = _on_new_base(before, book, after.future)
        # A table by year of birth may lack rates for that step. Its improvements are then its base.
        on_new_base = on_new_basis if np.isnan(between) else between
    return [
        _Step("base table", on_new_base, _in_words(before, after, "Base table", "Adjustments")),
        _Step(
            "improvements",
            on_new_basis if improvements_differ else None,
            _in_words(before, after, "Improvements", "Long-term rate", "Pandemic"),
        ),
    ]


def _on_new_base(before: _Basis, book: Valuation, new: Forecast) -> float:
    """Return the book's value on the new base table, with the old improvements.

    If those cannot improve a named table, the base is the rates in the year of the valuation.
    """
    old = before.long_enough
    if isinstance(old.recipe, TableRecipe) and isinstance(new.recipe, TableRecipe):
        improvements = old.recipe.improvements
        horizon = old.recipe.horizon
        if not isinstance(improvements, Forecast):
            horizon = int(max(old.years[-1], new.years[-1]) - new.recipe.base_year)
        with suppress(DataError):
            rebased = new.recipe.changed(improvements=improvements, horizon=horizon).build()
            return before.value(book, rebased.surface)
    old_period = period_of(old.surface, book.time)
    single = by_single_ages(new.surface)
    rates = median_rates(single, np.array([period_of(new.surface, book.time)]))
    rates = rates.assign_coords(year=[old_period])
    base = Surface.of_rates(rates, single.domain.widths, "", terminal=True)
    changes = relative_to(old.surface, old_period)
    return before.value(book, along_paths(base, changes, old.surface))


def _financial(basis: _Basis, book: Valuation, new: Valuation) -> list[_Step]:
    """Return the step of the interest, and those of the inflation and the terms if they differ."""
    steps = [_Step("interest")]
    if book.interest != new.interest:
        detail = f"From {book.interest} to {new.interest}."
        book = replace(book, interest=new.interest)
        steps = [_Step("interest", basis.value(book), detail)]
    if new.inflation is not None and book.inflation != new.inflation:
        detail = f"From {book.inflation or 'none'} to {new.inflation}."
        book = replace(book, inflation=new.inflation)
        steps.append(_Step("inflation", basis.value(book), detail))
    if book.terms != new.terms:
        names = [name for name, term in vars(new.terms).items() if term != vars(book.terms)[name]]
        detail = f"Changed: {', '.join(names)}."
        steps.append(_Step("benefit terms", basis.value(new), detail))
    return steps


def _in_words(before: _Basis, after: _Basis, *headings: str) -> str:
    """Say what each of these parts of the basis has become, if its words have changed."""
    was, now = (basis.future.recipe.in_words() for basis in (before, after))
    changed = [heading for heading in headings if was.get(heading) != now.get(heading)]
    return " ".join(f"{heading}: {now.get(heading, 'None.')}" for heading in changed)


def _equal(first: Any, second: Any) -> bool:
    """Whether two inputs have the same values, even if they were built apart."""
    if first is second:
        return True
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_equal(first[k], second[k]) for k in first)
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_equal, first, second))
    if hasattr(first, "equals") or hasattr(second, "equals"):
        return type(first) is type(second) and first.equals(second)
    return np.array_equal(first, second)
