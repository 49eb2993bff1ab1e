"""The reference's own paths within a relational forecast."""

from bayesmort.models.relational import layout, populations
from bayesmort.models.relational.given_fit import GivenFit
from bayesmort.models.relational.model import Relational
from bayesmort.results.forecast import Forecast


def reference_apart(future: Forecast) -> Forecast | None:
    """If the reference is a fit, whose deaths are not among the forecast's own data."""
    model, paths = future.model, future.paths
    if not (isinstance(model, Relational) and isinstance(model.reference, GivenFit)):
        return None
    known, group = populations.reference_in(future.known, layout.reference_widths(paths))
    own = model._of_reference(paths).drop_vars(populations.along(future.data), errors="ignore")
    return Forecast(model._common, group, own, future.years, None, known)
