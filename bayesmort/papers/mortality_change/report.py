"""What `MortalityChange` adds to a report."""

from bayesmort.papers.mortality_change.model import MortalityChange
from bayesmort.plotting.model_report import ModelReport, report_for


@report_for.register(MortalityChange)
class MortalityChangeReport(ModelReport[MortalityChange]):
    has_likelihood_option = True
