"""The cautions about a forecast that a valuation on it repeats."""

from collections.abc import Iterator

from bayesmort.data.plausibility import count_warnings
from bayesmort.errors import ConvergenceWarning, DataWarning, JumpOffWarning, ShockWarning
from bayesmort.models.relational.model import Relational
from bayesmort.models.relational.reference import separate_reference
from bayesmort.results import excess
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.standards.projected import TableRecipe
from bayesmort.words import listed


def cautions(future: Forecast) -> Iterator[Warning]:
    """Yield each distinct caution about the fits behind a forecast."""
    on_a_table = isinstance(future.recipe, TableRecipe)
    found = (caution for source in future.sources for caution in _of_model(source, on_a_table))
    yield from {str(caution): caution for caution in found}.values()


def _of_model(future: Forecast, on_a_table: bool) -> Iterator[Warning]:
    model = future.model
    if future.fit and not future.fit.diagnostics.ok:
        yield ConvergenceWarning("The fit did not converge: see fit.diagnostics.")
    for message in count_warnings(future.data.deaths, future.data.exposure):
        yield DataWarning(f"In the fitted data, {message}")
    if future.doubt and on_a_table:
        # The table sets the level, so a jump-off from the observed rates would change nothing.
        yield JumpOffWarning(
            f"The model misses the observed rates of {future.data.years[-1]} at many ages, so it "
            "may misjudge the improvements since the table's base year. Take them from a model "
            "that fits better, such as bm.DynamicTrend()."
        )
    elif future.doubt:
        yield JumpOffWarning(future.doubt)
    if isinstance(model, Relational) and model.common is None:
        yield DataWarning(
            f"The fit's reference is a standard table, and {model.reference.improvement}. The "
            "value's interval leaves out the uncertainty of the general trend."
        )
        return
    trend = separate_reference(future) or future
    shocks = excess.shock_years(trend.paths, trend.known)
    if len(years := excess.pandemic_in_trend(trend.data, shocks)):
        yield ShockWarning(
            f"The forecast takes the COVID-19 pandemic in {listed(years)} for a part of its trend, "
            "which lowers the value. Fit the trend again with those years as shocks, or with "
            "bm.DynamicTrend()."
        )
