"""How a book's value changes with each of its assumptions."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from bayesmort import progress
from bayesmort.actuarial.assumptions.long_term import LongTermRate
from bayesmort.actuarial.assumptions.scale import ImprovementScale
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.actuarial.views import View, long_term_shift
from bayesmort.errors import check_between, check_choice, check_count
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.standards.projected import TableRecipe
from bayesmort.terms.shocks.aftermath import Aftermath
from bayesmort.valuation.analysis.few_paths import PATHS, in_memory
from bayesmort.valuation.inputs import Valuation, inputs_of
from bayesmort.valuation.result import total_of
from bayesmort.valuation.value import value

# The default size of each shift, and the largest that is not a mistyped percentage.
_SHIFTS = {
    "interest": (0.005, 0.05),
    "inflation": (0.005, 0.05),
    "base table": (0.05, 0.5),
    "long-term rate": (0.005, 0.05),
}
_PANDEMIC_VIEWS = Aftermath(half_life=0), Aftermath(lasting=1)


class _Variation(NamedTuple):
    """A change in one assumption, and the factor by which it multiplies the book's value."""

    assumption: str
    variation: str
    factor: float


def sensitivities(
    future: xr.Dataset | Forecast,
    *arguments: Any,
    shifts: Mapping[str, float] | None = None,
    paths: int = PATHS,
    **options: Any,
) -> pd.DataFrame:
    """Return a book's mean value with each assumption changed in turn, on the same paths.

    The assumptions are interest, inflation, the base table, the long-term rate and the pandemic's
    aftermath. One that the basis does not have is left out.

    Args:
        future: A result of `bm.value`; or its first argument, followed by all the others.
        shifts: How far to move each of "interest", "inflation" and "long-term rate" both ways, by
            default 0.005; and "base table", by default 0.05 of its rates.
        paths: The most paths on which the relative changes are measured.

    Returns:
        A first row for the basis itself, and one for each `assumption` and `variation`, with its
        `value`, its `change`, and that as a `percent`. `attrs["paths"]` is the number used.
    """
    sizes = _sizes(shifts or {})
    check_count("paths", paths, 100)
    if isinstance(future, xr.Dataset) and (arguments or options):
        raise TypeError("A result of bm.value has its members and terms already. Give it alone.")
    result = future if isinstance(future, xr.Dataset) else value(future, *arguments, **options)
    inputs = inputs_of(result)
    with progress.step("Varying the assumptions"):
        varied = list(_variations(inputs.future, inputs.valuation, sizes, paths))
    table = pd.DataFrame([_Variation("basis", "as valued", 1.0), *varied])
    mean = float(total_of(result).mean())
    factors = table.pop("factor")
    table = table.assign(
        value=mean * factors, change=mean * (factors - 1), percent=100 * (factors - 1)
    )
    table.attrs["paths"] = inputs.future.surface.thinned(paths).n_draws
    return table


def _sizes(shifts: Mapping[str, float]) -> dict[str, float]:
    for name, size in shifts.items():
        check_choice("assumption", name, _SHIFTS)
        usual, largest = _SHIFTS[name]
        check_between(f"The shift of {name}, a fraction such as {usual},", size, 0, largest)
    return {name: shifts.get(name, usual) for name, (usual, _) in _SHIFTS.items()}


def _variations(
    future: Forecast, valuation: Valuation, sizes: Mapping[str, float], paths: int
) -> Iterator[_Variation]:
    stored = in_memory(future.surface.thinned(paths), valuation.time)

    def mean(surface: Surface = stored, **changes: Any) -> float:
        changed = replace(valuation, **changes) if changes else valuation
        return float(changed.present_values(surface).mean())

    central = mean()

    def both_ways(assumption: str, value_at: Any, unit: str = "% a year") -> Iterator[_Variation]:
        for shift in (-sizes[assumption], sizes[assumption]):
            yield _Variation(assumption, f"{100 * shift:+g}{unit}", value_at(shift) / central)

    yield from both_ways("interest", lambda shift: mean(interest=valuation.interest.shifted(shift)))
    inflation = valuation.inflation
    if inflation and valuation.members.terms.filter(like="_follows").any(axis=None):
        yield from both_ways("inflation", lambda shift: mean(inflation=inflation.shifted(shift)))
    yield from both_ways(
        "base table",
        lambda shift: mean(_scaled(future, stored, 1 + shift, paths)),
        "% of the rates",
    )
    recipe = future.recipe
    if not (isinstance(recipe, TableRecipe) and recipe.improvements is None):
        year = valuation.date.year
        yield from both_ways(
            "long-term rate", lambda shift: mean(_faster(future, stored, shift, year))
        )
    has_aftermath = not isinstance(recipe, TableRecipe) or recipe.follows_aftermath(is_stated=True)
    if has_aftermath and any(_ends_in_a_shock(source) for source in future.sources):
        # A view of the aftermath needs new paths, so the basis is simulated again beside it.
        def simulated(**parts: Any) -> float:
            return mean(recipe.remade(future, parts, paths).surface.thinned(paths))

        unchanged = simulated()
        for view in _PANDEMIC_VIEWS:
            yield _Variation("pandemic", str(view), simulated(aftermath=view) / unchanged)


def _scaled(future: Forecast, stored: Surface, factor: float, paths: int) -> Surface:
    """Return the basis with its table's q, or else its rates in every year, multiplied."""
    recipe = future.recipe
    if isinstance(recipe, TableRecipe):
        return recipe.changed(table=recipe.table.scaled(factor)).build().surface.thinned(paths)
    factors = xr.DataArray([factor], {"year": future.surface.domain.years[:1]})
    return View("", factors, factors).apply(stored)


def _faster(future: Forecast, stored: Surface, shift: float, valuation_year: int) -> Surface:
    """Return the basis with an addition to its long-term rate, or to its long-run improvements."""
    recipe = future.recipe
    addition = LongTermRate.of(shift)
    start = future.surface.last_past_year
    scale = recipe.improvements if isinstance(recipe, TableRecipe) else None
    if isinstance(scale, ImprovementScale):
        if scale.convergence and scale.unconverged:
            rate = scale.convergence.long_term_rate + addition
            faster = scale.unconverged.converged_by(replace(scale.convergence, long_term_rate=rate))
            return recipe.changed(improvements=faster).build().surface
        start = scale.forecast.surface.last_past_year if future.sources else valuation_year - 1
    view = long_term_shift(future.surface, recipe.stated_rate, addition, start)
    return view.apply(stored)


def _ends_in_a_shock(source: Forecast) -> bool:
    """Whether a fit's forecast starts from a year with a shock, whose excess may linger."""
    paths = source.paths
    has_shocks = source.fit is not None and "shock" in paths
    return has_shocks and bool(paths["shock_year"][-1] == source.surface.last_past_year)
