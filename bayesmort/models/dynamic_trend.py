"""The recommended forecaster: a state-space model of the whole age profile."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.causes.counts import CAUSE, SELECTED
from bayesmort.data.mortality import MortalityData, with_all_years
from bayesmort.deferred import pm
from bayesmort.errors import DataError
from bayesmort.models.base import Priors
from bayesmort.models.causes.plan import CauseFits, joined, separated
from bayesmort.models.causes.shares import CauseShares
from bayesmort.models.fitting.plan import FitPlan
from bayesmort.models.fitting.separate import SeparateFits
from bayesmort.models.grammar.model import AgePeriodCohort
from bayesmort.models.shock_option import Shocks
from bayesmort.priors.dynamics.arima import ARIMA, RandomWalk
from bayesmort.results.forecaster import Predictor
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.field import Field
from bayesmort.terms.shocks.aftermath import Aftermath
from bayesmort.terms.smooth_age import SmoothAge
from bayesmort.terms.trends.breaks import Breaks
from bayesmort.terms.trends.drift import Drift
from bayesmort.terms.trends.local_trend import LocalTrend
from bayesmort.terms.trends.smooth_cohort import SmoothCohort
from bayesmort.terms.trends.transient import Transient
from bayesmort.words import listed

# The priors suit records of at most this many years.
_LONGEST_SUITED = 100


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class SmoothPreset(AgePeriodCohort):
    """The base of the presets that describe single ages by a fixed list of Gaussian terms."""

    pool: bool = True
    shocks: Shocks = None
    priors: Priors = ()

    # The grammar's other arguments, which such a preset does not take.
    terms: Any = dataclasses.field(default=(), init=False)
    likelihood: str = dataclasses.field(default="negative_binomial", init=False)
    index: ARIMA = dataclasses.field(default_factory=RandomWalk, init=False)
    field: Field | None = dataclasses.field(default=None, init=False)
    robust: bool = dataclasses.field(default=False, init=False)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class DynamicTrend(SmoothPreset):
    """Log rates whose level and slope change at random, smoothly over age, with cohort effects.

    It describes single ages up to 120, whatever the data's groups. To change or add a term, give
    its `terms` to `AgePeriodCohort`. On data with causes of death, it forecasts all causes together
    in the same way, and divides those rates among the causes.

    Args:
        pool: Whether several populations share a trend, each with a departure from it that does
            not grow for ever. Otherwise each is fitted separately.
        shocks: Years of temporary excess mortality, or `YearWeights`. "auto" allows for COVID-19
            and infers any others. A shock in the last year continues as an `Aftermath`.
        priors: Priors by parameter name; `print(model)` lists the names.
    """

    shocks: Shocks = "auto"
    name: str = dataclasses.field(default="Dynamic trend", init=False)
    shares: CauseShares = dataclasses.field(default_factory=CauseShares, init=False)

    def __post_init__(self) -> None:
        kinds = Drift, LocalTrend, Transient, SmoothCohort, Breaks
        self.set_fields(terms=(SmoothAge(), *(kind(pool=self.pool) for kind in kinds), Aftermath()))
        super().__post_init__()

    @property
    def takes_causes(self) -> bool:
        return True

    def compile(self, data: MortalityData) -> FitPlan:  # type: ignore[override]
        if not data.causes:
            return self._plan_of_total(data)
        data = with_all_years(data)
        total = self._plan_of_total(data.sum_causes())
        return CauseFits(data, total, self.shares.plan(data, total))

    def model_of_deaths(self, data: MortalityData) -> "pm.Model | None":
        return super().model_of_deaths(data.sum_causes())

    def cause_shares(self, draws: xr.Dataset) -> Predictor:
        total, shares = separated(draws)
        if "shock_source" in total:
            # A future shock repeats the shares of the fitted one that it repeats.
            shares = shares.reindex(shock_year=total["shock_year"].values, fill_value=0)
            shares["shock_source"] = total.variables["shock_source"]
        return self.shares.shares(shares, self.predictor(total))

    def without_shocks(self, draws: xr.Dataset) -> xr.Dataset:
        if CAUSE not in draws.dims:
            return super().without_shocks(draws)
        total, shares = separated(draws)
        return joined(super().without_shocks(total), self.shares.without_shocks(shares))

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        if CAUSE not in draws.dims:
            return super().extend(draws, request)
        total, shares = separated(draws)
        paths = super().extend(total, request)
        return joined(paths, self.shares.extend(shares, dataclasses.replace(request, shocks=False)))

    def _plan_of_total(self, data: MortalityData) -> SeparateFits:
        if SELECTED in data.deaths.coords:
            raise DataError(
                f"The data have only the deaths from {listed(np.unique(data.deaths[SELECTED]))}, "
                "but DynamicTrend assumes the age pattern and the long-run fall of all causes "
                "together. Fit the data with every cause. Then select from the cause_rates of the "
                "fit or its forecast, or remove causes with future.without()."
            )
        plan = super().compile(data)
        span = data.years[-1] - data.years[0]
        if span <= _LONGEST_SUITED:
            return plan
        warning = (
            f"The data span {span} years. DynamicTrend's priors describe recent decades, and so "
            "long a record can take many minutes for each population. Select the years from about "
            "1950."
        )
        return dataclasses.replace(plan, warning=warning)
