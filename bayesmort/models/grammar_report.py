"""What `AgePeriodCohort` and its presets add to a report."""

from collections.abc import Sequence
from types import UnionType
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.labels import GRID
from bayesmort.models.dynamic_trend import SmoothPreset
from bayesmort.models.graduation import Graduation
from bayesmort.models.grammar.model import AgePeriodCohort
from bayesmort.plotting.model_report import FieldCovariance, ModelReport, report_for
from bayesmort.results.fit import Fit
from bayesmort.terms.bilinear.cohort import Cohort
from bayesmort.terms.field import Field
from bayesmort.terms.trends.local_trend import LocalTrend
from bayesmort.terms.trends.smooth_cohort import SmoothCohort

# With fewer deaths than this, a cell's residual is nearly all counting noise.
_FEWEST_DEATHS = 20


@report_for.register(AgePeriodCohort)
class GrammarReport(ModelReport[AgePeriodCohort]):
    has_likelihood_option = True

    def remedies(self) -> list[str]:
        options = []
        if not self._has_term(LocalTrend):
            options.append("bm.DynamicTrend()")
        if self.field() is None:
            options.append("field=bm.Field()")
        if not self._has_term(Cohort | SmoothCohort):
            options.append("a model with a cohort term")
        return options

    def trend_terms(self) -> Sequence[Any]:
        return self.model.terms

    def field(self) -> Field | None:
        terms = (self.model.field, *self.model.terms)
        return next((term for term in terms if isinstance(term, Field)), None)

    def field_covariance(self) -> FieldCovariance | None:
        field = self.field()
        if field is None:
            return None
        return FieldCovariance(field, self.model.observation.link_name, self._residuals)

    def _has_term(self, kind: type | UnionType) -> bool:
        return any(isinstance(term, kind) for term in self.model.terms)

    def _residuals(self, fit: Fit, draws: xr.Dataset) -> xr.DataArray:
        """Return the observed rates on the link's scale less the trend; NaN with few deaths."""
        data = fit.data
        # A small population still keeps the half of its cells with the most deaths.
        fewest = data.deaths.median(GRID).clip(max=_FEWEST_DEATHS)
        with np.errstate(divide="ignore"):
            observed = self.model.observation.link(data.rates.where(data.deaths >= fewest))
        observed = observed.sel({dim: draws[dim] for dim in data.population_dims if dim in draws})
        return observed.where(np.isfinite(observed)) - self.model.trend(draws, data.years)


@report_for.register(SmoothPreset)
class SmoothPresetReport(GrammarReport):
    has_likelihood_option = False

    def remedies(self) -> list[str]:
        """Return no remedies: the preset has a local trend already, and takes no `field=`."""
        return []


@report_for.register(Graduation)
class GraduationReport(SmoothPresetReport):
    leads_with_life_table = True
