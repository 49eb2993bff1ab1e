"""Bayesian mortality forecasting on PyMC."""

from importlib import import_module
from typing import Any

# Each name is imported at its first use, so that reading a file does not wait for PyMC.
_HOMES = {
    "errors": (
        "ConvergenceWarning DataError DataWarning JumpOffWarning PerformanceWarning ShockWarning"
    ),
    "progress": "quiet",
    "data.mortality": "MortalityData",
    "data.combine": "concat",
    "data.readers.hmd": "read_hmd",
    "data.readers.table": "read_table",
    "data.readers.rfiles": "read_r",
    "data.lives.reader": "read_records",
    "actuarial.tables": "kannisto life_table",
    "standards.table": "ImprovementScale MortalityTable",
    "standards.plain": "read_life_table",
    "standards.xtbml": "read_xtbml",
    "components.dynamics.arima": "AR ARIMA RandomWalk",
    "components.splines": "AgeCovariance",
    "components.terms.gaussian": "DynamicTerm StaticTerm",
    "components.terms.aftermath": "Aftermath",
    "components.terms.breaks": "Breaks",
    "components.terms.covariate": "Covariate",
    "components.terms.divergence": "Divergence",
    "components.terms.drift": "Drift",
    "components.terms.field": "Field",
    "components.terms.local_trend": "LocalTrend",
    "components.terms.neighbours": "Neighbours",
    "components.terms.nested": "Nested",
    "components.terms.ratio": "Ratio",
    "components.terms.random_effect": "RandomEffect",
    "components.terms.smooth_cohort": "SmoothCohort",
    "components.terms.transient": "Transient",
    "components.kernels": "Exponential Gneiting Matern Stable",
    "components.loadings": "Constant Free Linear Pivot Quadratic Shape Smooth Young",
    "components.dynamics.nig_distribution": "NormalInverseGaussian",
    "components.priors": "Prior",
    "components.terms.age": "Age",
    "components.terms.cohort": "Cohort",
    "components.terms.period": "Period",
    "results.estimate": "Estimate",
    "results.fit": "Fit",
    "results.forecast": "Forecast",
    "results.summary": "summarize",
    "models.geometric.model": "GeometricDifferences",
    "models.dynamic_trend": "DynamicTrend",
    "models.shape_invariant.model": "ShapeInvariant",
    "models.relational.model": "Relational",
    "models.shock_option": "YearWeights",
    "models.grammar": "AgePeriodCohort",
    "models.loading": "load",
    "models.mortality_change.model": "MortalityChange",
    "models.presets": (
        "APC APCI AgeCohort AgePeriod CBD LeeCarter LiLee M6 M7 M8 Plat RenshawHaberman"
    ),
    "evaluation.accuracy": "accuracy",
    "evaluation.experience": "experience ranks",
    "evaluation.criteria": "loo waic",
    "evaluation.comparison": "compare",
    "evaluation.backtesting": "Backtest backtest",
    "evaluation.stacking": "stack",
    "evaluation.batch": "fit_each",
    "valuation.value": "value",
    "valuation.capital": "Capital capital",
    "reporting.report": "report",
}
_MODULES = {"datasets": "data.datasets", "plot": "reporting.plot"}
_NAMES = {name: home for home, names in _HOMES.items() for name in names.split()}

__all__ = sorted([*_NAMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name in _NAMES:
        return getattr(import_module(f"{__name__}.{_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
