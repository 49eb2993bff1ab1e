"""`report_for`, with every kind of model registered. Importing a module registers its report."""

import bayesmort.models.relational.report
import bayesmort.papers.geometric.report
import bayesmort.papers.mortality_change.report
import bayesmort.papers.shape_invariant.report
import bayesmort.reporting.grammar_report  # noqa: F401
from bayesmort.plotting.model_report import report_for

__all__ = ["report_for"]
