"""The forecast of the reference that lies within a relational forecast."""

from bayesmort.models.relational import layout, populations
from bayesmort.models.relational.given_fit import GivenFit
from bayesmort.models.relational.model import Relational
from bayesmort.results.forecast import Forecast


def reference_apart(future: Forecast) -> Forecast | None:
    """Return the reference's forecast on the same paths, if it was given as a separate fit.

    Otherwise return None: the reference is then a table, or is among the forecast's own data.
    """
    model = future.model
    paths = future.paths
    if not (isinstance(model, Relational) and isinstance(model.reference, GivenFit)):
        return None
    constant_data, group = populations.reference_in(future.known, layout.reference_widths(paths))
    reference_paths = model._of_reference(paths).drop_vars(
        populations.along(future.data), errors="ignore"
    )
    return Forecast(model._common, group, reference_paths, future.years, None, constant_data)
