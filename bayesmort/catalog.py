"""Making a model from its name, and loading a saved fit."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from pkgutil import walk_packages

from bayesmort import terms
from bayesmort.errors import DataError, check_choice
from bayesmort.io.text import FilePath
from bayesmort.models import presets
from bayesmort.models.base import Model
from bayesmort.models.dynamic_trend import DynamicTrend
from bayesmort.models.graduation import Graduation
from bayesmort.models.relational.model import Relational
from bayesmort.papers.geometric.model import GeometricDifferences
from bayesmort.papers.mortality_change.model import MortalityChange
from bayesmort.papers.shape_invariant.model import ShapeInvariant
from bayesmort.results.fit import Fit
from bayesmort.results.saving import storage
from bayesmort.terms.field import Field

PRESETS: dict[str, Callable[..., Model]] = {
    "lee-carter": presets.LeeCarter,
    "lee-carter-2": partial(presets.LeeCarter, factors=2),
    "age-cohort": presets.AgeCohort,
    "renshaw-haberman": presets.RenshawHaberman,
    "renshaw-haberman-full": partial(presets.RenshawHaberman, cohort_loading=True),
    "age-period": presets.AgePeriod,
    "apc": presets.APC,
    "cbd": presets.CBD,
    "m6": presets.M6,
    "m7": presets.M7,
    "m8": presets.M8,
    "plat": presets.Plat,
    "plat-3": partial(presets.Plat, factors=3),
    "li-lee": presets.LiLee,
}
BY_NAME: dict[str, Callable[..., Model]] = {
    "dynamic-trend": DynamicTrend,
    **PRESETS,
    "apci": presets.APCI,
    "lee-carter-field": partial(presets.LeeCarter, field=Field()),
    "mortality-change": MortalityChange,
    "mortality-change-2": partial(MortalityChange, factors=2),
    "geometric-differences": GeometricDifferences,
    "shape-invariant": ShapeInvariant,
    "relational": Relational,
    "graduation": Graduation,
}


def by_name(name: str, **options: object) -> Model:
    """Return the model of that name, ignoring letter case, hyphens and underscores."""
    full_names = {_normalised(full): full for full in BY_NAME}
    name = full_names.get(_normalised(name), name)
    check_choice("model", name, BY_NAME)
    return BY_NAME[name](**options)


def load(path: FilePath) -> Fit:
    """Read a fit that `fit.save` wrote. No code from the file is run."""
    # A saved term is found by its class's name, so every module of terms must have been imported.
    for module in walk_packages(terms.__path__, f"{terms.__name__}."):
        if ".assembly" not in module.name:
            import_module(module.name)
    model, data, idata = storage.read(path)
    if not isinstance(model, Model):
        raise DataError(f"{path} does not describe a model. Copy the file again, or refit.")
    return Fit(model, data, idata)


def _normalised(name: str) -> str:
    return name.lower().replace("-", "").replace("_", "")
