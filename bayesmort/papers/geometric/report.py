"""What `GeometricDifferences` adds to a report."""

from collections.abc import Iterator, Sequence
from typing import Any

import xarray as xr

from bayesmort.data.mortality import MortalityData
from bayesmort.papers.geometric import plots
from bayesmort.papers.geometric.model import GeometricDifferences
from bayesmort.papers.geometric.priors import FIELD
from bayesmort.plotting.model_report import FieldCovariance, ModelReport, ReportInputs, report_for
from bayesmort.plotting.page import Element, picture
from bayesmort.results.fit import Fit


@report_for.register(GeometricDifferences)
class GeometricReport(ModelReport[GeometricDifferences]):
    def figures(self, inputs: ReportInputs) -> Iterator[Element]:
        caption = (
            "Differences from the group. They are observed up to the dashed line, and the "
            "forecast's mean after it."
        )
        yield picture(plots.differences(inputs.future, **inputs.show), caption)
        last_year = int(inputs.fit.data.years[-1])
        cohort = plots.cohort(inputs.future, inputs.age, last_year, **inputs.show)
        yield picture(cohort, "One cohort's difference from the group. Dots are observed.")
        caption = "Normal QQ plots of the residuals. On the right, dots should follow the line."
        yield picture(plots.transform(inputs.fit, **inputs.show), caption)

    def prior_sources(self, fit: Fit) -> list[tuple[Any, MortalityData]]:
        group = self.model.reference_data(fit.posterior, fit.constant_data, fit.data.age_widths)
        return [(self.model, fit.data), (self.model.common, group.data)]

    def trend_terms(self) -> Sequence[Any]:
        return report_for(self.model.common).trend_terms()

    def field_covariance(self) -> FieldCovariance:
        return FieldCovariance(FIELD, "transformed residuals", self._residuals)

    def _residuals(self, fit: Fit, draws: xr.Dataset) -> xr.DataArray:
        # Observed differences include counting noise, which swamps a small population's field.
        return self.model.field(draws, draws["difference"])
