"""Matplotlib figures. Each function returns its figure; those with one panel also take `ax`.

Where a function takes `**population`, labels such as `sex="male"` choose what it draws.
"""

from bayesmort.models.relational.plots import league, ratio
from bayesmort.papers.geometric.plots import cohort, differences, transform
from bayesmort.papers.shape_invariant.plots import alignment, curve, theta
from bayesmort.reporting.figures.age_curve import age_curve
from bayesmort.reporting.figures.backtest import calibration, skill
from bayesmort.reporting.figures.causes import cause_shares, decomposition
from bayesmort.reporting.figures.excess import excess
from bayesmort.reporting.figures.field import covariance, field
from bayesmort.reporting.figures.fit import fan, parameters, rates, residuals
from bayesmort.reporting.figures.improvement import improvement

__all__ = [
    "age_curve",
    "alignment",
    "calibration",
    "cause_shares",
    "cohort",
    "covariance",
    "curve",
    "decomposition",
    "differences",
    "excess",
    "fan",
    "field",
    "improvement",
    "league",
    "parameters",
    "rates",
    "ratio",
    "residuals",
    "skill",
    "theta",
    "transform",
]
