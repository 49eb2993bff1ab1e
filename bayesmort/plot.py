"""Matplotlib figures. Each function returns its figure, and one of a single panel takes `ax`.

Where a function takes `**population`, labels such as `sex="male"` choose what it draws.
"""

from bayesmort.papers.geometric.plots import cohort, differences, transform
from bayesmort.papers.shape_invariant.plots import alignment, curve, theta
from bayesmort.reporting.backtest_plots import calibration, skill
from bayesmort.reporting.field_plots import covariance, field
from bayesmort.reporting.fit_plots import fan, parameters, rates, residuals
from bayesmort.reporting.improvement_plots import improvement
from bayesmort.reporting.ratio_plots import league, ratio

__all__ = [
    "alignment",
    "calibration",
    "cohort",
    "covariance",
    "curve",
    "differences",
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
