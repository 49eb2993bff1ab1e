"""What to try when a check fails: only what the model can take, and does not have yet."""

from typing import Any

from bayesmort.models.dynamic_trend import DynamicTrend
from bayesmort.models.grammar import AgePeriodCohort
from bayesmort.models.relational.model import Relational
from bayesmort.terms.bilinear.cohort import Cohort
from bayesmort.terms.field import Field
from bayesmort.terms.trends.local_trend import LocalTrend
from bayesmort.terms.trends.smooth_cohort import SmoothCohort

_LAST_RESORT = "Look for faults in the data on the map of residuals, and run a backtest."


def for_pattern(model: Any) -> str:
    return _advice(_richer(model))


def for_scatter(model: Any) -> str:
    has_choice = getattr(model, "likelihood", None) in ("poisson", "binomial")
    narrow = has_choice and model.observation.of_counts and not model.observation.parameters
    return _advice(['likelihood="negative_binomial"'] * narrow + _richer(model))


def _richer(model: Any) -> list[str]:
    if isinstance(model, Relational):
        return ["a reference that is more like these populations", "further terms in the ratio"]
    if not isinstance(model, AgePeriodCohort):
        return ["bm.DynamicTrend()"]
    terms, options = (*model.terms, model.field), []
    if not any(isinstance(term, LocalTrend) for term in terms):
        options.append("bm.DynamicTrend()")
    if not isinstance(model, DynamicTrend) and not any(isinstance(t, Field) for t in terms):
        options.append("field=bm.Field()")
    if not any(isinstance(term, Cohort | SmoothCohort) for term in terms):
        options.append("a model with a cohort term")
    return options


def _advice(options: list[str]) -> str:
    return f"Try {', or '.join(options)}." if options else _LAST_RESORT
