"""`report_for`, with every kind of model registered. Importing a module registers its report."""

from bayesmort.models import grammar_report
from bayesmort.models.relational import report as relational
from bayesmort.papers.geometric import report as geometric
from bayesmort.papers.mortality_change import report as mortality_change
from bayesmort.papers.shape_invariant import report as shape_invariant
from bayesmort.plotting.model_report import report_for

__all__ = [
    "geometric",
    "grammar_report",
    "mortality_change",
    "relational",
    "report_for",
    "shape_invariant",
]
