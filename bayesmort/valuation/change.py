"""The steps that lead from one valuation of a book to the next."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort import progress
from bayesmort.actuarial.exports.projection import median_rates
from bayesmort.actuarial.interest import Curve
from bayesmort.actuarial.lifelines import ShortHorizonError
from bayesmort.actuarial.single_ages import by_single_ages
from bayesmort.actuarial.surface import Surface
from bayesmort.errors import DataError
from bayesmort.results.forecast import Forecast
from bayesmort.results.trend import relative_to
from bayesmort.standards.projected import TableRecipe, along_paths
from bayesmort.valuation import dates
from bayesmort.valuation.increases import Inflation
from bayesmort.valuation.sensitivities import PATHS, thinned
from bayesmort.valuation.value import Inputs, Valuation, inputs_of, total_of

# A smaller share of the value than this is an error of rounding.
_ROUNDING = 1e-10
_LONGEST_TERM = 200


class _Step(NamedTuple):
    """A step, and the mean value after it. That is None if its input did not change."""

    step: str
    value: float | None
    detail: str = ""


def explain_change(old: xr.Dataset, new: xr.Dataset) -> pd.DataFrame:
    """Return the steps from one result of `bm.value` to a later one, which add up to the change.

    They are time, members, base table, improvements and interest, in that order. Inflation, the
    benefit terms and the simulation's randomness follow if they differ. Each step keeps the
    changes before it, and one whose input is the same is zero.

    Returns:
        A row for each `step`, with its `change` in the mean value, the `value` after it, and a
        `detail` in words. `attrs["opening"]` is the old value.
    """
    before, after = inputs_of(old), inputs_of(new)
    if after.valuation.date < before.valuation.date:
        raise ValueError(
            f"The first valuation is on {dates.in_words(before.valuation.date)}, and the second "
            f"on {dates.in_words(after.valuation.date)}. Give the earlier one first."
        )
    opening, closing = (float(total_of(result).mean()) for result in (old, new))
    with progress.step("Explaining the change"):
        steps = list(_steps(before, after, *(_Means.of(result) for result in (old, new))))
    changed = [i for i, step in enumerate(steps) if step.value is not None]
    reached = steps[changed[-1]].value if changed else opening
    if changed and (np.isclose(closing, reached or 0, _ROUNDING, 0) or _share_paths(old, new)):
        steps[changed[-1]] = steps[changed[-1]]._replace(value=closing)
    elif reached != closing:
        steps.append(_Step("simulation", closing, "Other random paths or deaths."))
    table = pd.DataFrame(steps)
    values = pd.Series([opening, *table["value"]], dtype=float).ffill().to_numpy()
    table = table.assign(change=np.diff(values), value=values[1:])
    table.attrs["opening"] = opening
    return table[["step", "change", "value", "detail"]]


class _Means(NamedTuple):
    """Values a book on a few of a result's paths, and scales that to the mean of them all."""

    paths: int
    factor: float = 1.0

    @classmethod
    def of(cls, result: xr.Dataset) -> "_Means":
        inputs = inputs_of(result)
        surface = inputs.future.surface
        if surface.n_draws <= PATHS or _has_drawn_deaths(result):
            return cls(surface.n_draws)
        return cls(PATHS, float(total_of(result).mean()) / cls(PATHS)(inputs.valuation, surface))

    def __call__(self, valuation: Valuation, surface: Surface) -> float:
        return self.factor * float(valuation.present_values(thinned(surface, self.paths)).mean())


def _has_drawn_deaths(result: xr.Dataset) -> bool:
    return bool(result["variance"].sel(source="own deaths"))


def _share_paths(old: xr.Dataset, new: xr.Dataset) -> bool:
    """Whether no randomness lies between two results."""
    first, second = (inputs_of(result).future.paths for result in (old, new))
    return not (_has_drawn_deaths(old) or _has_drawn_deaths(new)) and _equal(first, second)


def _steps(before: Inputs, after: Inputs, mean: _Means, new_mean: _Means) -> Iterator[_Step]:
    old, new = before.valuation, after.valuation
    book = replace(_under_old_terms(old, new), interest=old.interest)
    future = before.future
    try:
        on_old_basis = mean(book, future.surface)
    except ShortHorizonError:
        future = future.recipe.reaching(
            future, new.date.year + new.ages.oldest - book.book.youngest
        )
        on_old_basis = mean(book, future.surface)
    except DataError as error:
        raise DataError(
            f"The old basis cannot value the new members, as a step must. {error}"
        ) from None
    yield from _time_and_members(before, book, future.surface, on_old_basis, mean)

    old_parts, new_parts = (one.future.recipe.parts(one.future) for one in (before, after))
    same_base, same_improvements = map(_equal, old_parts, new_parts)
    surface = future.surface
    rebased = on_new_basis = None
    if not (same_base or same_improvements):
        rebased = _on_new_base(book, future, after.future, mean)
    if not (same_base and same_improvements):
        surface, mean = after.future.surface, new_mean
        on_new_basis = mean(book, surface)
    # A table by year of birth may lack rates for that step. Its improvements are then its base.
    if not same_base and (rebased is None or np.isnan(rebased)):
        rebased = on_new_basis
    yield _Step("base table", rebased, _in_words(before, after, "Base table", "Adjustments"))
    improvements = _in_words(before, after, "Improvements", "Long-term rate", "Pandemic")
    yield _Step("improvements", None if same_improvements else on_new_basis, improvements)

    for name in ("interest", "inflation"):
        was, now = getattr(book, name), getattr(new, name)
        if was != now and (now is not None or name == "interest"):
            book = replace(book, **{name: now})
            yield _Step(name, mean(book, surface), f"From {was or 'none'} to {now}.")
        elif name == "interest":
            yield _Step(name, None)
    if book.terms != new.terms:
        names = [name for name, term in vars(new.terms).items() if term != vars(book.terms)[name]]
        yield _Step("benefit terms", mean(new, surface), f"Changed: {', '.join(names)}.")


def _under_old_terms(old: Valuation, new: Valuation) -> Valuation:
    """Return the new members under the old terms and inflation, as far as those can value them."""
    for terms, inflation in ((old.terms, old.inflation), (old.terms, new.inflation)):
        if (terms, inflation) == (new.terms, new.inflation):
            break
        with suppress(DataError):
            return new.under(terms, inflation)
    return new


def _time_and_members(
    before: Inputs, book: Valuation, surface: Surface, value: float, mean: _Means
) -> Iterator[_Step]:
    """Yield the steps to `value`, which is that of `book`: the new members on the old basis."""
    old = before.valuation
    counts = f"From {len(old.members.terms):,} members to {len(book.members.terms):,}."
    if book.date == old.date:
        members = book.members.within(before.future.surface.domain, old.ages)
        is_same = members.terms.equals(old.members.terms)
        yield from (
            _Step("time", None),
            _Step("members", *([None] if is_same else [value, counts])),
        )
        return
    period = f"From {dates.in_words(old.date)} to {dates.in_words(book.date)}"
    if _equal(dict(old.members.file.columns), dict(book.members.file.columns)):
        detail = f"{period}, with the same file of members, and so with no deaths or increases."
        yield from (_Step("time", value, detail), _Step("members", None))
        return
    elapsed = book.time - old.time
    expected, paid = (
        mean(replace(old, interest=_Weighting((), (), worth)), before.future.surface)
        for worth in _later_and_earlier(old, elapsed)
    )
    if book.inflation and (rolled := _rolled(book.inflation, elapsed)) != book.inflation:
        # The old payments rose along the old curve's later terms, and the new ones start it afresh.
        expected += value - mean(replace(book, inflation=rolled), surface)
    detail = (
        f"{period}: interest accrued, expected benefits of {paid:,.0f} were paid, and deaths and "
        "increases were as expected."
    )
    yield from (_Step("time", expected, detail), _Step("members", value, counts))


@dataclass(frozen=True)
class _Weighting(Curve):
    """A stand-in for the interest, which gives each payment any worth by its time."""

    worth: Callable[[np.ndarray], np.ndarray]

    def discount(self, times: Any) -> np.ndarray:
        return self.worth(times)


def _later_and_earlier(valuation: Valuation, elapsed: float) -> tuple[Callable, Callable]:
    """Return the worth of a payment `elapsed` years on, and the share of it that is past by then.

    A valuation's payments start on its own date. So both are interpolated between two such starts.
    """
    frequency = valuation.terms.frequency
    whole, fraction = divmod(elapsed * frequency, 1)
    first_due = int(valuation.terms.timing == "arrears")

    def later(times: np.ndarray, worth: Callable = valuation.interest.discount) -> np.ndarray:
        total = np.zeros(len(times))
        for passed, weight in ((whole, 1 - fraction), (whole + 1, fraction)):
            periods = np.rint(times * frequency) - passed
            total += weight * (periods >= first_due) * worth(np.maximum(periods, 0) / frequency)
        return total

    return later, lambda times: 1 - later(times, np.ones_like)


def _rolled(inflation: Inflation, elapsed: float) -> Inflation:
    """Return the spot rates that the curves imply for a start `elapsed` years on."""
    terms = np.arange(1.0, _LONGEST_TERM)

    def rolled(curve: Curve) -> Curve:
        if len(set(curve.rates)) == 1:
            return curve
        prices = curve.discount(np.array(elapsed)) / curve.discount(terms + elapsed)
        return Curve(tuple(terms), tuple(prices ** (1 / terms) - 1))

    return Inflation(tuple((index, rolled(curve)) for index, curve in inflation.curves))


def _on_new_base(book: Valuation, old: Forecast, new: Forecast, mean: _Means) -> float:
    """Return the book's value on the new base table, with the old improvements.

    If those cannot improve a named table, the base is the rates in the year of the valuation.
    """
    if isinstance(old.recipe, TableRecipe) and isinstance(new.recipe, TableRecipe):
        end = max(old.years[-1], new.years[-1]) - new.recipe.base_year
        horizon = old.recipe.horizon if isinstance(old.recipe.improvements, Forecast) else int(end)
        with suppress(DataError):
            rebased = new.recipe.changed(improvements=old.recipe.improvements, horizon=horizon)
            return mean(book, rebased.build().surface)
    first, second = (one.surface.domain.years for one in (old, new))
    old_period, new_period = (years[years <= book.date.year][-1] for years in (first, second))
    single = by_single_ages(new.surface)
    rates = median_rates(single, np.array([new_period])).assign_coords(year=[old_period])
    base = Surface.of_rates(rates, single.domain.widths, "", terminal=True)
    return mean(book, along_paths(base, relative_to(old.surface, old_period), old.surface))


def _in_words(before: Inputs, after: Inputs, *headings: str) -> str:
    """Say what each of these parts of the basis has become, if its words have changed."""
    was, now = (one.future.recipe.in_words() for one in (before, after))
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
