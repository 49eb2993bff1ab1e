"""The forecast of the reference that lies within a relational forecast."""

from bayesmort.models.relational.given_fit import GivenFit
from bayesmort.models.relational.model import Relational
from bayesmort.results.forecasting.forecast import Forecast


def separate_reference(future: Forecast) -> Forecast | None:
    """Return the reference's forecast on the same paths, if it was given as a separate fit.

    Otherwise return None: the reference is then a table, or is among the forecast's own data.
    """
    model = future.model
    paths = future.paths
    if not (isinstance(model, Relational) and isinstance(model.reference, GivenFit)):
        return None
    data, constant_data = model.reference_data(paths, future.known, future.data.age_widths)
    draws = model.reference_draws(paths)
    return Forecast(model.reference_model, data, draws, future.years, None, constant_data)
